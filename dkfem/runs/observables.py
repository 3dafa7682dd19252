"""Observables: what a study reads off a run, and when the rest of the run cannot change it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from dkfem.model import NONE, Model
from dkfem.results import Layout, Recorder
from dkfem.results.crossing import NEVER, has_share, steps_to_share, sudden_steps_of, times_at
from dkfem.results.probes import Sampler, SumArriving
from dkfem.results.selection import checked_share
from dkfem.runs.simulation import Batch
from dkfem.runs.steppers import StepperCache
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.errors import DkfemError, suggest

ALL = slice(None)


class Observable(ABC):
    """A quantity that is read off a recorder. It has no state, and can serve many runs."""

    needs_fields: ClassVar[bool] = False
    """Whether the recorder must keep snapshots."""

    def prepare(self, recorder: Recorder) -> None:  # noqa: B027
        """Give a new recorder a probe, if what it always records is not enough."""

    @abstractmethod
    def value(self, recorder: Recorder) -> Array:
        """By run, from the recorder of a whole mesh. A time that never comes is NaN."""

    def is_known(self, recorder: Recorder) -> bool:
        """Whether the recorder's one run may end here."""
        return False

    @property
    def is_scalar(self) -> bool:
        """Whether a run gives one number."""
        return False


@dataclass(frozen=True, eq=False)
class ByType(Observable):
    """A quantity of one type, or of `ALL`. An index that is a number removes its axis."""

    species: int | slice = ALL


class Totals(ByType):
    """The agents by time and type."""

    def value(self, recorder: Recorder) -> Array:
        return recorder.total_series[:, :, self.species]


class FinalTotal(ByType):
    """The agents of one type at the end."""

    is_scalar = True

    def value(self, recorder: Recorder) -> Array:
        return recorder.totals[:, self.species]


@dataclass(frozen=True, eq=False)
class RegionTotals(ByType):
    """The agents by time, region and type."""

    region: int | slice = ALL

    def value(self, recorder: Recorder) -> Array:
        return recorder.region_series[:, :, self.region, self.species]


@dataclass(frozen=True, eq=False)
class Arrival(ByType):
    """The arrival times by type and node."""

    nodes: int | Ints | slice = ALL

    def value(self, recorder: Recorder) -> Array:
        steps = recorder.arrival_steps(self.nodes)[:, self.species]
        return times_at(steps, recorder.layout.time.times)

    def is_known(self, recorder: Recorder) -> bool:
        steps = recorder.arrival_steps(self.nodes)[0]
        has_arrived = (steps.reshape(len(steps), -1) != NEVER).all(axis=1)
        return bool((has_arrived | _extinct(recorder))[self.species].all())

    @property
    def is_scalar(self) -> bool:
        return isinstance(self.species, int) and isinstance(self.nodes, int)


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeToShare(ByType):
    """When one type first makes up a share of all agents."""

    share: float
    is_scalar = True

    def value(self, recorder: Recorder) -> Array:
        steps = steps_to_share(recorder.total_series, self.share, sudden_steps_of(recorder.model))
        return times_at(steps[:, self.species], recorder.layout.time.times)

    def is_known(self, recorder: Recorder) -> bool:
        is_settled = has_share(recorder.totals[0], self.share) | _extinct(recorder)
        return bool(is_settled[self.species].all())


class Density(ByType):
    """The density by snapshot, type and node."""

    needs_fields = True

    def value(self, recorder: Recorder) -> Array:
        return recorder.snapshots[:, :, self.species] / recorder.layout.domain.node_measure


@dataclass(frozen=True, eq=False)
class OfSum(Observable):
    """A quantity of the agents of some `types`, taken together."""

    types: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ArrivalOfSum(OfSum):
    """The arrival times by node.

    A threshold under `[observe]` is for the sum. With none, the earliest of the types counts.
    """

    nodes: Ints | slice = ALL

    def prepare(self, recorder: Recorder) -> None:
        model, observe = recorder.model, recorder.layout.observe
        if len(self.types) > 1 and (observe.arrival_share or observe.arrival_density):
            nodes = np.arange(len(model.domain.points))[self.nodes]
            columns, runs = recorder.columns[nodes], len(recorder.runs)
            recorder.probes[self] = SumArriving(model, self.types, nodes, columns, runs)

    def _steps(self, recorder: Recorder) -> Floats:
        if self in recorder.probes:
            return recorder.probes[self].state
        return recorder.arrival_steps(self.nodes).take(self.types, axis=1).min(axis=1)

    def value(self, recorder: Recorder) -> Array:
        return times_at(self._steps(recorder), recorder.layout.time.times)

    def is_known(self, recorder: Recorder) -> bool:
        return NEVER not in self._steps(recorder) or _are_extinct(self.types, recorder)


@dataclass(frozen=True, eq=False, kw_only=True)
class CountsAt(OfSum):
    """The agents at pairs of a time and a region, linear between steps.

    Region −1, or the number of regions, is the whole map.
    """

    times: Floats
    regions: Ints

    def value(self, recorder: Recorder) -> Array:
        everywhere = recorder.total_series[:, :, None]
        by_type = np.concatenate([recorder.region_series, everywhere], axis=2)
        series = by_type[..., self.types].sum(axis=-1)
        recorded = np.arange(recorder.index + 1)
        steps = np.interp(self.times, recorder.layout.time.times[recorded], recorded)
        before = steps.astype(int)
        after = np.minimum(before + 1, recorder.index)
        first, last = series[:, before, self.regions], series[:, after, self.regions]
        return np.maximum(first + (last - first) * (steps - before), 0.0)

    def is_known(self, recorder: Recorder) -> bool:
        return bool(recorder.time >= self.times.max()) or _are_extinct(self.types, recorder)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharesAt(OfSum):
    """The agents over those of the types in `of`, at pairs of a time and a node.

    Both are linear between steps. The share is NaN where `of` has no agents.
    """

    of: tuple[int, ...]
    times: Floats
    nodes: Ints

    def prepare(self, recorder: Recorder) -> None:
        columns, runs = recorder.columns[self.nodes], len(recorder.runs)
        recorder.probes[self] = Sampler(recorder.model, self.times, columns, runs)

    def _sampler(self, recorder: Recorder) -> Sampler:
        return cast(Sampler, recorder.probes[self])

    def value(self, recorder: Recorder) -> Array:
        sampler = self._sampler(recorder)
        part, whole = sampler.agents(self.types), sampler.agents(self.of)
        return np.divide(part, whole, out=np.full_like(part, np.nan), where=whole > 0)

    def is_known(self, recorder: Recorder) -> bool:
        is_past = recorder.index >= self._sampler(recorder).last_step
        return is_past or _are_extinct(self.types + self.of, recorder)


def _are_extinct(types: tuple[int, ...], recorder: Recorder) -> bool:
    return bool(_extinct(recorder).take(types).all())


def _extinct(recorder: Recorder) -> Array:
    """Whether each type has no agents now, and no rule or event to come could make one."""
    model, totals = recorder.model, recorder.totals[0]
    if totals.all():
        return np.zeros(len(totals), bool)
    coming = [event for event in model.built.events if event.at > recorder.time]
    rules = [*model.built.rules, *(event.rule for event in coming if event.rule)]
    possible = {NONE, *np.flatnonzero(totals).tolist(), *(s for e in coming for s, _ in e.added)}
    for _ in range(len(totals) + 1 - len(possible)):
        for rule in rules:
            if rule.rate > 0 and possible >= {rule.actor, *rule.triggers}:
                possible |= {rule.becomes, rule.partner_becomes, *rule.born}
    return np.array([species not in possible for species in range(len(totals))])


def are_known(observables: Sequence[Observable], recorder: Recorder) -> bool:
    """Whether the recorder's one run has gone far enough for all of them."""
    return all(each.is_known(recorder) for each in observables)


def observe(
    steppers: StepperCache, model: Model, seed: int, observables: Sequence[Observable]
) -> list[Array]:
    """Do the first run of a seed, as far as the observables need it, and give the value of each."""
    stepper = steppers.get(model, seed)
    layout = Layout.of(model, fields=any(each.needs_fields for each in observables))
    recorder = Recorder(model, stepper.nodes, [0], layout)
    for each in observables:
        each.prepare(recorder)
    stepper.start([0])
    recorder.record(0, stepper.counts(), stepper.visits)
    batch = Batch(model, stepper, [0], recorder=recorder)
    batch.advance(layout.time.steps, lambda: are_known(observables, recorder))
    return [each.value(recorder)[0] for each in observables]


def position(name: object, kind: str, names: Collection[str]) -> int:
    """Where a name is among the model's types, places, regions or parameters."""
    if name not in names:
        raise DkfemError(f"The model has no {kind} {name!r}. {suggest(str(name), names)}")
    return list(names).index(str(name))


_FORMS = {
    "totals": "totals[:TYPE]",
    "total": "total:TYPE",
    "regions": "regions[:TYPE[:REGION]]",
    "arrival": "arrival[:TYPE[:PLACE]]",
    "time": "time:TYPE:SHARE",
    "density": "density[:TYPE]",
    "arrival_map": "arrival_map[:TYPE]",
}


def parse(text: object, layout: Layout) -> Observable:
    """The observable that a text like "arrival:wool:Susa" names."""
    kind, _, rest = (piece.strip() for piece in str(text).partition(":"))
    if not isinstance(text, str) or kind not in _FORMS:
        raise DkfemError(f"{text!r} is not an observable. Give {', '.join(_FORMS.values())}.")
    sites = {"arrival": ("place", layout.places), "regions": ("region", layout.regions)}
    if kind in sites and not sites[kind][1]:
        raise DkfemError(f"'{text}' needs {sites[kind][0]}s, and the model has none. Add some.")
    # A name may have colons of its own.
    fitting = [name for name in layout.names if f"{rest}:".startswith(f"{name}:")]
    name = max(fitting, key=len, default=rest.partition(":")[0])
    last = rest[len(name) + 1 :].strip()
    lacks_type = not name and (rest or "[" not in _FORMS[kind])
    if lacks_type or (kind == "time" and not last) or (last and kind not in (*sites, "time")):
        raise DkfemError(f"'{text}' is not complete, or has a part too many. Give {_FORMS[kind]}.")
    species = position(name, "type", layout.names) if name else ALL
    site = position(last, *sites[kind]) if last and kind in sites else ALL
    if kind == "time":
        is_number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", last)
        share = checked_share("share", float(last) if is_number else last)
        return TimeToShare(species, share=share)
    if kind == "arrival":
        nodes = layout.place_nodes[site]
        return Arrival(species, int(nodes) if last else nodes)
    if kind == "regions":
        return RegionTotals(species, site)
    kinds = {"totals": Totals, "total": FinalTotal, "density": Density, "arrival_map": Arrival}
    return kinds[kind](species)  # type: ignore[abstract]
