"""How each type moves: dX = −∇V dt + σ dB."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dkfem.arrays import Array, frozen
from dkfem.domain import Domain
from dkfem.model import values
from dkfem.model.field_sources import as_field
from dkfem.model.fields import Equilibrium, Field, Function
from dkfem.model.species import Species
from dkfem.model.time import Time
from dkfem.model.values import SettingError, naming

_CHECKED_TIMES = 9


class Motion:
    """σ and V for each type: its own, or else those that all share."""

    def __init__(
        self, domain: Domain, sigma: Any, potential: Any, species: Mapping[str, Species]
    ) -> None:
        if sigma is not None:
            sigma = values.number("motion.sigma", sigma, 0)
        self._domain = domain
        self._entries: dict[str, Any] = {} if sigma is None else {"motion.sigma": sigma}
        self._keys: list[str] = []
        sources = {"motion.potential": potential}
        for name, each in species.items():
            if each.sigma is not None:
                self._entries[f"species.{name}.sigma"] = each.sigma
            elif sigma is None:
                raise SettingError(
                    f"motion.sigma is missing, and '{name}' has no sigma of its own. "
                    "Give the strength of the random walk, or 0 for none."
                )
            key = "motion.potential" if each.potential is None else f"species.{name}.potential"
            sources.setdefault(key, each.potential)
            self._keys.append(key)
        sigmas = [sigma if each.sigma is None else each.sigma for each in species.values()]
        self.sigmas = frozen(np.array(sigmas))
        self._fields = {
            key: as_field(key, source, domain, may_change=True) for key, source in sources.items()
        }
        self._latest: dict[str, tuple[float, Array]] = {}
        self.changes_in_time = any(self._fields[key].changes_in_time for key in self._keys)

    def potential_at(self, species: int, t: float) -> Array:
        """Nodal values of V. Types that share a potential get the same array."""
        key = self._keys[species]
        t = float(t) if self._fields[key].changes_in_time else 0.0
        if key not in self._latest or self._latest[key][0] != t:
            with naming(key):
                self._latest[key] = t, self._fields[key].at_nodes(t)
        return self._latest[key][1]

    def checked_entries(self, time: Time | None) -> dict[str, Any]:
        """Its description. Each V is tried at a sample of times, so NaN doesn't wait for a run."""
        entries = dict(self._entries)
        times = np.linspace(time.start, time.end, _CHECKED_TIMES).tolist() if time else []
        for key in dict.fromkeys(self._keys):
            field, species = self._fields[key], self._keys.index(key)
            samples = [
                self.potential_at(species, t) for t in (times if field.changes_in_time else [0])
            ]
            opaque = isinstance(field, Function)
            entries[key] = values.digest(*samples) if opaque else field.description
        return entries

    def equilibrium(self, species: int, t: float) -> Field:
        """The density that the type would settle to, were V to stay as it is at `t`."""
        if not self.sigmas[species] > 1e-75:
            raise SettingError("density is 'equilibrium', but sigma is 0. Give another density.")
        return Equilibrium(self._domain, self.potential_at(species, t), self.sigmas[species])
