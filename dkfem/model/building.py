"""From a model's arguments to what the methods read. `parts.py` says how these functions work.

Those that end in a `Described` value also give their entries in the model's description.
"""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from dkfem.model import sites, values
from dkfem.model.field_sources import as_field
from dkfem.model.fields import Equilibrium, Field, Function
from dkfem.model.inputs import in_mesh_coordinates, opened
from dkfem.model.names import domain_of, entry, scope_of
from dkfem.model.options import GalerkinOptions, Observe, build
from dkfem.model.pair import PairForce, PairPotential
from dkfem.model.parts import Parts
from dkfem.model.regions import region_weights
from dkfem.model.rules import Reaction, Rule, conserved_sums, reaction, type_name
from dkfem.model.species import Species, start_around, start_at_positions, start_with_density
from dkfem.model.starts import Start, Uniform
from dkfem.model.time import Time
from dkfem.model.values import SettingError, naming
from dkfem.support.arrays import Array, Ints

type Entries = dict[str, Any]
type Described[T] = tuple[T, Entries]

_CHECKED_TIMES = 9


def _under(key: str, entries: Mapping[str, Any]) -> Entries:
    return {f"{key}.{name}": value for name, value in entries.items() if value is not None}


# The arguments, in the classes that Python's callers use


def given_species(parts: Parts) -> dict[str, Species]:
    given = values.table("species", parts.argument("species"))
    species = {type_name(n): build(Species, f"species.{n}", each) for n, each in given.items()}
    if not species:
        raise SettingError("species is empty. Add a type of agent, with a count.")
    if len(species) < len(given):
        raise SettingError("species has two types whose names look the same. Rename one.")
    return species


def given_rules(parts: Parts) -> dict[int, Rule]:
    rules = parts.argument("rules")
    if not isinstance(rules, list):
        raise values.wrong("rules", rules, "a list; in a model file, put [[rules]] above each")
    return {k: build(Rule, f"rules.{k}", each, ("rule", "rate")) for k, each in enumerate(rules)}


def given_pair(parts: Parts) -> PairPotential | None:
    pair, required = parts.argument("pair"), ("potential", "cutoff")
    return None if pair is None else build(PairPotential, "motion.pair", pair, required)


def given_time(parts: Parts) -> Time | None:
    time = parts.argument("time")
    return None if time is None else build(Time, "time", time, ("end",))


def _given_regions(parts: Parts) -> dict[str, Any]:
    regions = parts.argument("regions")
    regions = values.table("regions", {} if regions is None else regions)
    return {values.label("regions", name): source for name, source in regions.items()}


def _setting(parts: Parts, name: str, key: str) -> Any:
    return getattr(parts(given_species)[name], key)


def type_names(parts: Parts) -> tuple[str, ...]:
    return tuple(parts(given_species))


# Time, and what is recorded


def time(parts: Parts) -> Time | None:
    if (given := parts(given_time)) is None:
        return None
    with naming("time"):
        if str(given.step).lower() == "auto" and given.step not in scope_of(parts).parameters:
            raise SettingError("step is 'auto'. Leave it out, and dkfem chooses one.")
        return scope_of(parts).settings(given, "end", "step", "start", "save_every")


def time_entries(span: Time | None) -> Entries:
    return {} if span is None else _under("time", asdict(span))


def recording(parts: Parts) -> Described[Observe]:
    given = parts.argument("observe")
    observe = build(Observe, "observe", {} if given is None else given)
    with naming("observe"):
        observe = observe.evaluated(scope_of(parts))
    if observe.species is not None:
        values.choice("observe.species", observe.species, parts(type_names))
    return observe, _under("observe", asdict(observe))


def scheme(parts: Parts) -> Described[GalerkinOptions]:
    given = parts.argument("galerkin")
    options = build(GalerkinOptions, "galerkin", {} if given is None else given)
    return options, _under("galerkin", asdict(options))


def places(parts: Parts) -> Described[Mapping[str, Array]]:
    given = opened(parts.argument("places"))
    if isinstance(given, Mapping) and not sites.is_file(given):
        given = scope_of(parts).coordinates("places", given)
    found = {n: in_mesh_coordinates(p) for n, p in sites.places(given, parts(domain_of)).items()}
    return MappingProxyType(found), _under("places", {n: p.tolist() for n, p in found.items()})


def _region(parts: Parts, name: str) -> Array:
    return region_weights(name, opened(parts(entry, _given_regions, name)), scope_of(parts))


def regions(parts: Parts) -> Described[Mapping[str, Array]]:
    found = {name: parts(_region, name) for name in parts(_given_regions)}
    digests = {name: values.digest(weights) for name, weights in found.items()}
    return MappingProxyType(found), _under("regions", digests)


# Rules


def rule(parts: Parts, k: int) -> Described[Reaction]:
    with naming(f"rules.{k}"):
        new = reaction(opened(parts(entry, given_rules, k)), parts(type_names), scope_of(parts))
    rate: Any = new.rate
    if new.rate_field is not None:
        rate = f"up to {rate!r} [{values.digest(new.rate_field)}]"
    return new, _under(f"rules.{k}", {"rule": new.text, "rate": rate, "radius": new.radius or None})


def _changes(parts: Parts) -> list[list[int]]:
    reactions, types = (parts(rule, k)[0] for k in parts(given_rules)), len(parts(type_names))
    return [each.change(types).tolist() for each in reactions if each.rate > 0]


def conserved(parts: Parts) -> Ints:
    return conserved_sums(parts(_changes), len(parts(type_names)))


# Motion


def shared_sigma(parts: Parts) -> Described[float | None]:
    if (given := parts.argument("sigma")) is None:
        return None, {}
    shared = values.number("motion.sigma", scope_of(parts).number("motion.sigma", given), 0)
    return shared, {"motion.sigma": shared}


def sigma(parts: Parts, name: str) -> Described[float]:
    key = f"species.{name}.sigma"
    if (given := parts(_setting, name, "sigma")) is not None:
        own = values.number(key, scope_of(parts).number(key, given), 0)
        return own, {key: own}
    if (shared := parts(shared_sigma)[0]) is None:
        raise SettingError(
            f"motion.sigma is missing, and '{name}' has no sigma of its own. "
            "Give the strength of the random walk, or 0 for none."
        )
    return shared, {}


def potential_owner(parts: Parts, name: str) -> str | None:
    """The type itself if it has a potential of its own, and None for the shared one."""
    return None if parts(_setting, name, "potential") is None else name


def potential(parts: Parts, owner: str | None) -> Field:
    given = parts(_setting, owner, "potential") if owner else parts.argument("potential")
    key = potential_key(owner)
    return as_field(key, opened(given), scope_of(parts), may_change=True, potential=True)


def potential_key(owner: str | None) -> str:
    return f"species.{owner}.potential" if owner else "motion.potential"


def checked_potential(parts: Parts, owner: str | None) -> Described[Field]:
    """It is tried at a sample of times, so that NaN does not wait for a run."""
    field, times = parts(potential, owner), [0.0]
    if field.changes_in_time:
        span = parts(time)
        times = np.linspace(span.start, span.end, _CHECKED_TIMES).tolist() if span else []
    with naming(key := potential_key(owner)):
        samples = [field.at_nodes(t) for t in times]
    return field, {
        key: values.digest(*samples) if isinstance(field, Function) else field.description
    }


def pair_force(parts: Parts) -> Described[PairForce | None]:
    if (given := parts(given_pair)) is None:
        return None, {}
    with naming("motion.pair"):
        force = PairForce.of(given, scope_of(parts))
    return force, _under("motion.pair", {"potential": force.description, "cutoff": force.asked})


# Where the agents start


def _count(parts: Parts, name: str) -> int | None:
    count = scope_of(parts).number("count", parts(_setting, name, "count"), whole=True)
    return None if count is None else Species(count).count  # type: ignore[return-value]


def _is_empty(parts: Parts, name: str) -> bool:
    return parts(_count, name) == 0


def _place(parts: Parts, name: str) -> Array | None:
    return parts(places)[0].get(name)


def _centre(parts: Parts, near: Any) -> Array:
    scope = scope_of(parts)
    if isinstance(near, str):
        if (place := parts(_place, values.label("near", near))) is not None:
            return place
        if scope.domain.dimension > 1 or (near.isidentifier() and near not in scope.parameters):
            values.choice("near", near, parts(places)[0])
    point = scope.coordinates("near", near)
    with naming("near"):
        return sites.site(point, scope.domain)


def _equilibrium(parts: Parts, name: str) -> Field:
    """The density that the type would settle to, were V to stay as it is at the start."""
    if not (strength := parts(sigma, name)[0]) > 1e-75:
        raise SettingError("density is 'equilibrium', but sigma is 0. Give another density.")
    field = parts(potential, parts(potential_owner, name))
    span = parts(time) if field.changes_in_time else None
    return Equilibrium(field.domain, field.at_nodes(span.start if span else 0.0), strength)


def _placement(parts: Parts, name: str) -> Described[Start]:
    """Where a type's agents begin. Unless each has its position, this is for any number."""
    scope, setting = scope_of(parts), partial(parts, _setting, name)
    if (positions := opened(setting("positions"))) is not None:
        return start_at_positions(positions, name, parts(type_names), scope)
    if (near := setting("near")) is not None:
        centre = _centre(parts, near)
        spread = values.number("spread", scope.number("spread", setting("spread") or 0.0), 0)
        with naming("spread"):
            empty = parts(_is_empty, name)
            where = Uniform(scope.domain) if empty else start_around(scope.domain, centre, spread)
        return where, {"near": centre.tolist(), "spread": spread}
    density = opened(setting("density"))
    if isinstance(density, str) and density == "equilibrium":
        field = _equilibrium(parts, name)
    else:
        field = as_field("density", 1 if density is None else density, scope)
    return start_with_density(field, parts(_is_empty, name))


def start(parts: Parts, name: str) -> Described[Start]:
    with naming(f"species.{name}"):
        count, (where, entries) = parts(_count, name), parts(_placement, name)
        if "positions" in entries and count not in (None, where.count):
            raise SettingError(
                f"count is {count}, but there are {where.count} positions. Remove it."
            )
    counted = where if count is None or "positions" in entries else where.with_count(count)
    return counted, _under(f"species.{name}", {"count": counted.count, **entries})
