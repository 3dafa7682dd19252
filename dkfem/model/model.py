"""One validated model, which every method reads."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from dkfem import display
from dkfem.arrays import Array, Ints
from dkfem.domain import Domain
from dkfem.errors import DkfemError, blaming, suggest
from dkfem.limits import MAX_AGENTS
from dkfem.model import file, sites, summary, values
from dkfem.model.motion import Motion
from dkfem.model.options import GalerkinOptions, Observe, build
from dkfem.model.pair import PairPotential
from dkfem.model.regions import region_weights
from dkfem.model.rules import Reaction, Rule, conserved_sums, reaction, type_name
from dkfem.model.species import Species, start_of
from dkfem.model.starts import Start
from dkfem.model.time import Time
from dkfem.model.values import SettingError, naming
from dkfem.text import files_read, read_text


class Model:
    """Agents in a `domain` that move by dX = −∇V dt + σ dB and change type by `rules`.

    `potential` is V. Like every field, it may be a number, an expression, a function f(x) or
    f(x, t) with x of shape (dimension, points), nodal values, a UFL expression, a DOLFINx function
    or a raster's path. `places` and `regions` name the sites and areas to report on. `observe`
    and `galerkin` are dictionaries with the keys of those tables in the model file.
    A model cannot be changed: `replace` makes a new one.
    """

    domain: Domain
    names: tuple[str, ...]
    sigmas: Array
    starts: tuple[Start, ...]
    reactions: tuple[Reaction, ...]
    conserved: Ints
    pair: PairPotential | None
    changes_in_time: bool
    time: Time | None
    places: Mapping[str, Array]
    regions: Mapping[str, Array]
    observe: Observe
    galerkin: GalerkinOptions
    name: str | None
    source: str | None = None
    path: Path | None = None
    inputs: frozenset[str] = frozenset()
    """The files that it was made from."""

    _given: dict[str, Any]
    _entries: dict[str, dict[str, Any]]
    _motion: Motion

    def __init__(
        self,
        domain: Domain,
        *,
        sigma: float | None = None,
        potential: Any = 0,
        species: Mapping[str, Species],
        rules: Sequence[Rule] = (),
        pair: PairPotential | None = None,
        time: Time | None = None,
        places: Any = None,
        regions: Mapping[str, Any] | None = None,
        observe: Mapping[str, Any] | Observe | None = None,
        galerkin: Mapping[str, Any] | GalerkinOptions | None = None,
        name: str | None = None,
    ) -> None:
        given = {key: value for key, value in locals().items() if key != "self"}
        self._set(_given={}, _entries={})
        self._update(given)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> Self:
        """Read a model file. `overrides` replaces values by dotted key, like "rules.0.rate"."""
        with files_read() as inputs:
            source = read_text(path := os.path.expanduser(path))
            with blaming(path):
                model = cls(**file.arguments(source, Path(path), overrides or {}))
        model._set(source=source, path=Path(path), inputs=frozenset(inputs))
        return model

    def replace(self, **changes: Any) -> Self:
        """A model with other values for some arguments. What they do not affect is reused."""
        for key in changes.keys() - self._given.keys():
            raise DkfemError(f"A model has no argument '{key}'. {suggest(key, self._given)}")
        model = object.__new__(type(self))
        model._set(**vars(self) | {"_entries": dict(self._entries)})
        model._update(changes)
        return model

    def potential_at(self, species: int, t: float) -> Array:
        """Nodal values of V for the type with this index in `names`."""
        with blaming(self.path):
            return self._motion.potential_at(species, t)

    @property
    def description(self) -> dict[str, Any]:
        """All that affects results, as numbers, texts and digests under dotted keys."""
        return {key: value for part in self._entries.values() for key, value in part.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A model cannot be changed. Make a new one with model.replace(...).")

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._given), (), {"source": self.source, "path": self.path}

    def __repr__(self) -> str:
        title = f"Model {self.name!r}" if self.name else "Model"
        return display.as_text(title, summary.rows(self.domain, self.description))

    def _repr_html_(self) -> str:
        title = f"Model {self.name or ''}"
        return display.as_html(title, summary.rows(self.domain, self.description))

    def _set(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    def _update(self, changes: dict[str, Any]) -> None:
        """Work out each part again that depends on a changed argument, the quick ones first."""
        self._set(_given=self._given | changes)
        parts = {
            self._set_domain: {"domain"},
            self._set_names: {"species"},
            self._set_options: {"species", "observe", "galerkin", "pair", "name"},
            self._set_time: {"time"},
            self._set_rules: {"domain", "species", "rules"},
            self._set_motion: {"domain", "species", "sigma", "potential"},
            self._check_motion: {"domain", "species", "sigma", "potential", "time"},
            self._set_places: {"domain", "places"},
            self._set_regions: {"domain", "regions"},
            self._set_starts: {"domain", "species", "places"},
        }
        if "species" not in changes and any(
            s._at_equilibrium for s in self._given["species"].values()
        ):
            parts[self._set_starts] |= {"sigma", "potential", *["time"] * self.changes_in_time}
        with files_read() as inputs:
            for part, arguments in parts.items():
                if arguments & changes.keys():
                    self._entries[part.__name__] = part()
        self._set(inputs=self.inputs | inputs)

    def _set_domain(self) -> dict[str, Any]:
        domain = self._given["domain"]
        if not isinstance(domain, Domain):
            raise values.wrong("domain", domain, "a dkfem.Domain, like Domain.from_file(path)")
        self._set(domain=domain)
        return {"domain": domain.digest}

    def _set_names(self) -> dict[str, Any]:
        given = values.table("species", self._given["species"])
        species = {
            type_name(name): build(Species, f"species.{name}", each) for name, each in given.items()
        }
        if not species:
            raise SettingError("species is empty. Add a type of agent, with a count.")
        if len(species) < len(given):
            raise SettingError("species has two types whose names look the same. Rename one.")
        self._given["species"] = species
        self._set(names=tuple(species))
        return {"species": list(species)}

    def _set_options(self) -> dict[str, Any]:
        observe, galerkin, pair, name = map(
            self._given.get, ("observe", "galerkin", "pair", "name")
        )
        self._set(
            observe=build(Observe, "observe", {} if observe is None else observe),
            galerkin=build(GalerkinOptions, "galerkin", {} if galerkin is None else galerkin),
            name=None if name is None else values.label("name", name),
            pair=None,
        )
        if self.observe.species is not None:
            values.choice("observe.species", self.observe.species, self.names)
        entries = _under("observe", asdict(self.observe)) | _under(
            "galerkin", asdict(self.galerkin)
        )
        if pair is not None:
            pair = build(PairPotential, "motion.pair", pair, ("potential", "cutoff"))
            # No two agents are further apart than this, and u is tabulated up to the cut-off.
            reach = 1.01 * float(np.linalg.norm(np.ptp(self.domain.points, axis=0)))
            self._set(pair=PairPotential(pair.potential, reach) if pair.cutoff > reach else pair)
            entries |= _under(
                "motion.pair", {"potential": pair._description, "cutoff": pair.cutoff}
            )
        return entries

    def _set_time(self) -> dict[str, Any]:
        time = self._given["time"]
        self._set(time=None if time is None else build(Time, "time", time, ("end", "step")))
        return _under("time", asdict(self.time)) if self.time else {}

    def _set_rules(self) -> dict[str, Any]:
        rules = self._given["rules"]
        if not isinstance(rules, list | tuple):
            raise values.wrong("rules", rules, "a list; in a model file, put [[rules]] above each")
        self._given["rules"] = tuple(rules)
        reactions, entries = [], dict[str, Any]()
        for k, source in enumerate(rules):
            rule = build(Rule, f"rules.{k}", source, ("rule", "rate"))
            with naming(f"rules.{k}"):
                reactions.append(new := reaction(rule, self.names, self.domain))
            rate: Any = new.rate
            if new.rate_field is not None:
                rate = f"up to {rate!r} [{values.digest(new.rate_field)}]"
            entries |= _under(
                f"rules.{k}", {"rule": rule.rule, "rate": rate, "radius": rule.radius}
            )
        self._set(reactions=tuple(reactions), conserved=conserved_sums(reactions, len(self.names)))
        return entries

    def _set_motion(self) -> dict[str, Any]:
        given = self._given
        motion = Motion(self.domain, given["sigma"], given["potential"], given["species"])
        self._set(_motion=motion, sigmas=motion.sigmas, changes_in_time=motion.changes_in_time)
        return {}

    def _check_motion(self) -> dict[str, Any]:
        return self._motion.checked_entries(self.time)

    def _set_places(self) -> dict[str, Any]:
        places = sites.places(self._given["places"], self.domain)
        self._set(places=MappingProxyType(places))
        return _under("places", {name: point.tolist() for name, point in places.items()})

    def _set_regions(self) -> dict[str, Any]:
        regions = region_weights(self._given["regions"], self.domain)
        self._set(regions=MappingProxyType(regions))
        return _under("regions", {name: values.digest(each) for name, each in regions.items()})

    def _set_starts(self) -> dict[str, Any]:
        starts, entries = [], dict[str, Any]()
        for index, (name, species) in enumerate(self._given["species"].items()):
            settled = partial(self._motion.equilibrium, index, self.time.start if self.time else 0)
            with naming(f"species.{name}"):
                start, described = start_of(
                    name, species, self.names, self.domain, self.places, settled
                )
            starts.append(start)
            entries |= _under(f"species.{name}", {"count": start.count, **described})
        if (total := sum(start.count for start in starts)) > MAX_AGENTS:
            raise SettingError(
                f"species: The counts add up to {total:g}. The most is {MAX_AGENTS:g}."
            )
        self._set(starts=tuple(starts))
        return entries


def _under(key: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{key}.{name}": value for name, value in entries.items() if value is not None}
