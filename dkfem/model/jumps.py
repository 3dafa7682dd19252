"""Long moves: by a kernel, over water from coast to coast, or along routes between regions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from dkfem.domain.geometry import ball_measure
from dkfem.io.tables.settings import table_file
from dkfem.model.arguments import entry, listed, scope_of, setting_in, time_unit
from dkfem.model.description import Described, under
from dkfem.model.fields import Field, call_radial
from dkfem.model.inputs import opened
from dkfem.model.memo import Memo
from dkfem.model.rates import Law, rate_entry, read_rate
from dkfem.model.regions import given_regions, named_region
from dkfem.model.species import type_names
from dkfem.support import values
from dkfem.support.arrays import Array, Ints, frozen
from dkfem.support.errors import DkfemError, warn
from dkfem.support.values import SettingError, naming, show

# The radii of the quadrature's shells, as shares of the cut-off: geometric near 0, then even
_EDGES = np.unique(np.r_[np.geomspace(1e-9, 1, 3000), np.linspace(0, 1, 4097)])
_CORE, _MOST_IN_CORE = 1e-8, 0.02
_MOST_IN_A_STEP = 100
_COAST = 1 / 20  # the default width of the coast, as a share of the cut-off
_KERNEL_KEYS = ("kernel", "cutoff", "outside", "over", "coast")
_JUMP_KEYS = ("species", "rate", *_KERNEL_KEYS, "from", "to", "routes")


@dataclass(frozen=True, eq=False)
class Dispersal:
    """A dispersal kernel. `beyond` is the survival function of a jump's length, at the `radii`.

    One that would land off the domain is `lethal`, or else does not happen.
    """

    radii: Array
    beyond: Array
    lethal: bool
    leaving: ClassVar[float] = 1.0

    def mean(self, function: Callable[[Array], Array]) -> float:
        """The expectation of a function of the length."""
        return float(-np.diff(self.beyond) @ function((self.radii[1:] + self.radii[:-1]) / 2))

    def lengths(self, uniform: Array) -> Array:
        """A length for each uniform random number."""
        return np.interp(uniform, self.beyond[::-1], self.radii[::-1])

    def density(self, r: Array, blur: float, dimension: int) -> Array:
        """The density of the landing point, averaged over the shell from r − blur to r + blur."""
        inner, outer = np.maximum(r - blur, 0.0), r + blur
        mass = np.interp(inner, self.radii, self.beyond) - np.interp(outer, self.radii, self.beyond)
        return mass / (ball_measure(dimension, 1) * (outer**dimension - inner**dimension))


def _beyond(density: Array, r: Array, shells: Array) -> Array:
    for k in np.flatnonzero(~((density >= 0) & (density < values.LARGEST)))[-1:]:
        raise DkfemError(
            f"It is {density[k]:g} at r = {r[k]:g}. Make it finite and not negative for every r "
            "above 0, up to the cutoff."
        )
    beyond = np.append(np.cumsum((density * shells)[::-1])[::-1], 0.0)
    if not beyond[0] > 0:
        raise DkfemError("It is zero up to the cutoff. Check the units of both.")
    if np.interp(_CORE, _EDGES, beyond) < (1 - _MOST_IN_CORE) * beyond[0]:
        raise DkfemError(
            "It is so steep at r = 0 that jumps have no length beside the cutoff. Shorten the "
            'cutoff, or level the kernel off, like "(1 + r/10)^-3".'
        )
    return beyond / beyond[0]


@dataclass(frozen=True, eq=False)
class Voyages:
    """Jumps over water. An agent draws a direction, and a range from the `dispersal` kernel.

    It puts to sea if the water begins within the distance `coast` in that direction. It keeps its
    course, and lands on the first shore if the crossing is within its range. A voyage that finds
    no land is lethal or does not happen, as the kernel says. None of this depends on the mesh.

    `chances` has the outcomes by (origin, destination), for agents spread evenly over the region of
    a node. Its last column, which is no node, is for those that are lost at sea.
    """

    dispersal: Dispersal
    coast: float
    chances: scipy.sparse.csr_array

    @cached_property
    def leaving(self) -> Array:
        """The share of its jumps in which an agent at each node lands or is lost."""
        return np.asarray(self.chances.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Network:
    """Routes from the regions `origins` to the regions `ends`, each with a rate for one agent.

    Those are indices into `shapes`, and into `weights`, which has each node's share in a region.
    """

    origins: Ints
    ends: Ints
    rates: Array
    shapes: tuple[Field, ...]
    weights: tuple[Array, ...]

    @property
    def outflows(self) -> Array:
        """The rate of all routes from each region."""
        return np.bincount(self.origins, self.rates, len(self.shapes))

    @cached_property
    def leaving(self) -> Array:
        """The rate at which an agent at each node takes any route."""
        return np.asarray(sum(map(np.multiply, self.outflows, self.weights)))


@dataclass(frozen=True, eq=False)
class Jump:
    """Agents of these `species` jump at a rate as in a `Reaction`, and land by the `way`.

    The rates of a network's routes are factors of that rate.
    """

    key: str
    species: tuple[int, ...]
    rate: float
    rate_field: Array | None
    law: Law | None
    way: Dispersal | Voyages | Network

    def local_rate(self, start: float, end: float) -> Array | float:
        """Over a span of time, at the nodes, or one number if it is the same at all."""
        if self.law is not None:
            return self.law.at_nodes(start, end)
        return self.rate if self.rate_field is None else self.rate * self.rate_field

    def check_pace(self, each: float) -> None:
        """Refuse a rate at which `each` agent jumps so often in a step that a run would not end."""
        if each > _MOST_IN_A_STEP:
            raise DkfemError(
                f"{self.key}: An agent would jump {each:.3g} times in a step, and the most is "
                f"{_MOST_IN_A_STEP}. Check the units of the rate, or shorten the step."
            )


def _kind_of(given: Mapping[str, Any]) -> str:
    """Whether a jump's settings are those of a "kernel", one route "to" a region, or "routes"."""
    keys = {"kernel": _KERNEL_KEYS, "to": ("from", "to"), "routes": ("routes",)}
    found = {kind: [key for key in own if key in given] for kind, own in keys.items()}
    found = {kind: own for kind, own in found.items() if own}
    if "over" in given and found.keys() - {"kernel"}:
        raise SettingError(
            "over goes with kernel and cutoff. A route joins its regions whatever lies between "
            "them, so leave over out."
        )
    if len(found) > 1:
        first, second = (own[0] for own in [*found.values()][:2])
        raise SettingError(f"{first} and {second} belong to different jumps. Give each its own.")
    if not found:
        raise DkfemError("It lacks an end. Give kernel and cutoff, from and to, or routes.")
    (kind,) = found
    needed = {"kernel": ("kernel", "cutoff", "rate"), "to": ("from", "to", "rate"), "routes": ()}
    values.table("", given, required=needed[kind])
    return kind


def given_jumps(memo: Memo) -> dict[int, dict[str, Any]]:
    jumps = memo(listed, "jumps")
    return {k: values.table(f"jumps.{k}", each, _JUMP_KEYS) for k, each in jumps.items()}


def _dispersal(memo: Memo, k: int) -> Described[Dispersal]:
    """The kernel is a density by area or volume, so in 2D lengths have the density r × kernel."""
    scope, given = scope_of(memo), partial(memo, setting_in, given_jumps, k)
    kernel, cutoff, outside = map(given, ("kernel", "cutoff", "outside"))
    cutoff = values.positive("cutoff", scope.number("cutoff", cutoff))
    outside = values.choice("outside", "stay" if outside is None else outside, ("stay", "die"))
    radii = cutoff * _EDGES
    r = (radii[1:] + radii[:-1]) / 2
    with naming("kernel"):
        if callable(kernel):
            density = call_radial(kernel, r)
        elif isinstance(kernel, str) or values.is_number(kernel):
            density = scope.parse(str(kernel), own=["r"])({"r": r}, len(r))
        else:
            raise DkfemError(f'{show(kernel)} is no kernel. Give an expression like "exp(-r)".')
        beyond = _beyond(values.non_negative(density), r, np.diff(_EDGES**scope.domain.dimension))
    text = f"{'function' if callable(kernel) else kernel} [{values.digest(beyond)}]"
    used = np.count_nonzero(beyond > 1e-20)
    radii, beyond = frozen(radii[: used + 1]), frozen(np.append(beyond[:used], 0.0))
    way = Dispersal(radii, beyond, lethal=outside == "die")
    return way, {"kernel": text, "cutoff": cutoff, "outside": outside}


def _voyages(memo: Memo, k: int) -> Described[Voyages]:
    """The crossings are kept with the domain, so a new kernel only weighs them anew."""
    from dkfem.domain.sea import crossings_of, shores_of

    scope, given = scope_of(memo), partial(memo, setting_in, given_jumps, k)
    domain, nodes = scope.domain, len(scope.domain.points)
    values.choice("over", given("over"), ("water",))
    if domain.dimension == 3:
        raise SettingError("over needs a map or a line, and this domain is in 3D. Leave it out.")
    dispersal, entries = memo(_dispersal, k)
    coast = _COAST * entries["cutoff"] if given("coast") is None else given("coast")
    coast = values.positive("coast", scope.number("coast", coast))
    origins, landings, lengths, shares = crossings_of(domain, coast)
    in_range = np.interp(lengths, dispersal.radii, dispersal.beyond)
    if not in_range.any():
        _warn_of_no_crossing(f"jumps.{k}", float(lengths.min(initial=np.inf)))
    lands = in_range > 0
    outcomes = (shares * in_range)[lands], (origins[lands], landings[lands])
    landed = scipy.sparse.csr_array(outcomes, (nodes, nodes))
    lost = np.bincount(origins, shares * (1 - in_range), nodes) * dispersal.lethal
    chances = scipy.sparse.hstack([landed, scipy.sparse.csr_array(lost[:, None])], "csr")
    over = f"water [{values.digest(shores_of(domain).starts)}]"
    return Voyages(dispersal, coast, chances), entries | {"over": over, "coast": coast}


def _warn_of_no_crossing(key: str, shortest: float) -> None:
    if shortest < np.inf:
        warn(
            f"{key}: No voyage can land, since the shortest crossing of water is {shortest:.3g} "
            "long. Lengthen the cutoff and the kernel, or check their units."
        )
    else:
        warn(
            f"{key}: No voyage can land, since no two coasts of this map face each other across "
            "water. Keep its islands, or leave out over for jumps that may cross land."
        )


def _has_rate(memo: Memo, k: int) -> bool:
    rate = memo(given_jumps)[k].get("rate", 1)
    return not (values.is_number(rate) and rate == 1)


def _network(memo: Memo, k: int) -> Described[Network]:
    regions, given = memo(given_regions), partial(memo, setting_in, given_jumps, k)
    if not regions:
        raise DkfemError("Routes run between regions, and there are none. Add them to [regions].")
    if (table := opened(given("routes"))) is None:
        ends = {end: values.choice(end, given(end), regions) for end in ("from", "to")}
        routes, entries = [(ends["from"], ends["to"], 1.0)], ends
    else:
        from dkfem.io.tables.regional import routes_in

        with naming("routes"):
            if (file := table_file(table)) is None:
                raise DkfemError(f'{show(table)} is not a file. Give a table, like "links.csv".')
            routes = routes_in(file, [*regions], memo(time_unit), memo(_has_rate, k))
        text = np.frombuffer(repr(routes).encode(), np.uint8)
        entries = {"routes": f"{len(routes)} [{values.digest(text)}]"}
    names = {name: n for n, name in enumerate({name: 0 for route in routes for name in route[:2]})}
    starts, stops = (np.array([names[route[end]] for route in routes]) for end in (0, 1))  # type: ignore[index]
    linked = [memo(named_region, name) for name in names]
    shapes, weights = tuple(r.shape for r in linked), tuple(r.weights for r in linked)
    return Network(starts, stops, np.array([r[2] for r in routes]), shapes, weights), entries


def built_jump(memo: Memo, k: int) -> Described[Jump]:
    given, types = opened(memo(entry, given_jumps, k)), memo(type_names)
    with naming(key := f"jumps.{k}"):
        query: Any = _dispersal if _kind_of(given) == "kernel" else _network
        if "over" in given:
            query = _voyages
        elif "coast" in given:
            raise SettingError('coast is only for voyages. Add over = "water", or leave it out.')
        way, entries = memo(query, k)
        named = given.get("species", types)
        named = list(named) if values.is_list(named) and len(named) else [named]
        names = list(dict.fromkeys(values.choice("species", name, types) for name in named))
        rate, field, law, text = read_rate(given.get("rate", 1), scope_of(memo), key)
    entries = {"species": names, "rate": rate_entry(memo, law, text), **entries}
    return Jump(key, tuple(map(types.index, names)), rate, field, law, way), under(key, entries)
