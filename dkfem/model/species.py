"""A type of agent: how many there are, where they begin, and how they move."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dkfem.arrays import Array
from dkfem.domain import Domain
from dkfem.errors import DkfemError
from dkfem.limits import MAX_AGENTS
from dkfem.model import sites, values
from dkfem.model.field_sources import as_field
from dkfem.model.fields import AXES, Field, Formula, Function
from dkfem.model.starts import Cluster, Density, Positions, Start, Uniform
from dkfem.model.values import SettingError, naming


@dataclass(frozen=True, eq=False)
class Species:
    """`count` agents, spread uniformly unless one of these says where they begin:

    - `density`: a field of any non-negative shape, or "equilibrium" for exp(−V/D);
    - `near`: a site or a place's name, with a normal `spread` around it (default 0);
    - `positions`: an array (agent, axis) or a table's file, which also gives the count.

    `sigma` and `potential` replace those of the model for this type.
    """

    count: float | None = None
    density: Any = None
    _: KW_ONLY
    near: Any = None
    spread: float | None = None
    positions: Any = None
    sigma: float | None = None
    potential: Any = None

    def __post_init__(self) -> None:
        if self.count is None and self.positions is None:
            raise SettingError("count is missing. Give the number of agents at the start, or 0.")
        values.settle(self, lambda k, v: values.whole(k, v, 0, MAX_AGENTS), "count", optional=True)
        values.settle(self, lambda k, v: values.number(k, v, 0), "spread", "sigma", optional=True)
        given = [key for key in ("density", "near", "positions") if getattr(self, key) is not None]
        if len(given) > 1:
            raise SettingError(f"{given[0]} and {given[1]} both say where agents begin. Keep one.")
        if self.spread is not None and self.near is None:
            raise SettingError("spread needs a centre. Add near, or remove spread.")

    @property
    def _at_equilibrium(self) -> bool:
        return isinstance(self.density, str) and self.density == "equilibrium"


def start_of(
    name: str,
    species: Species,
    names: Sequence[str],
    domain: Domain,
    places: Mapping[str, Array],
    equilibrium: Callable[[], Field],
) -> tuple[Start, dict[str, Any]]:
    """The start of a type, and the entries that describe it."""
    count = int(species.count or 0)
    if species.positions is not None:
        with naming("positions"):
            points, counts = sites.agent_positions(species.positions, name, names, domain)
        if species.count not in (None, total := int(counts.sum())):
            raise SettingError(f"count is {count}, but there are {total} positions. Remove it.")
        start: Start = Positions(domain, points, counts) if total else Uniform(domain, 0)
        arrays = [points] if total == len(points) else [points, counts]
        return start, {"positions": values.digest(*arrays)}
    if species.near is not None:
        if isinstance(species.near, str):
            centre = places[values.choice("near", species.near, places)]
        else:
            with naming("near"):
                centre = sites.site(species.near, domain)
        spread = species.spread or 0.0
        with naming("spread"):
            return _around(domain, count, centre, spread), {
                "near": centre.tolist(),
                "spread": spread,
            }
    if species._at_equilibrium:
        field = equilibrium()
    else:
        field = as_field("density", 1 if species.density is None else species.density, domain)
    with naming("density"):
        if field.constant is not None and not 0 <= field.constant < np.inf:
            raise DkfemError(f"It is {field.constant:g}. Make it finite, and not negative.")
        start = (
            Density(domain, count, field)
            if count and not field.constant
            else Uniform(domain, count)
        )
    opaque = isinstance(field, Function)
    return start, {"density": values.digest(start.loads) if opaque else field.description}


def _around(domain: Domain, count: int, centre: Array, spread: float) -> Start:
    if count == 0:
        return Uniform(domain, 0)
    if spread == 0:
        return Positions(domain, centre[None], np.array([count]))
    if spread < domain.cell_size[domain.locate(centre[None])[0][0]] / 2:
        return Cluster(domain, count, centre, spread)
    square = " + ".join(f"({x} - {c!r})^2" for x, c in zip(AXES, centre.tolist(), strict=False))
    return Density(domain, count, Formula(domain, f"exp(-({square})/{2 * spread**2!r})"))
