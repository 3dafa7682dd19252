"""What is fitted: the data of all tables as one vector, and a run's value for each of them."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, Self
from warnings import catch_warnings

import numpy as np

from dkfem.model import Model
from dkfem.model.observations import Observed
from dkfem.model.options import Observation
from dkfem.results import Layout, Recorder
from dkfem.runs.observables import ArrivalOfSum, Observable
from dkfem.studies.batches import PointRunner
from dkfem.studies.fit.kinds import KINDS, DatedSites, Kind
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError

type Wave = dict[str, Array]
"""One batch of runs: by run, the `points`, the `Runner`'s `outcomes`, and `failures` as messages.

A failed run's outcome is NaN, and any other run's message is empty. All waves but the validation
also have a `cloud`, which is a large sample of the distribution that their points came from.
"""

type Sources = Sequence[tuple[Observation, Observed]]


class Table(NamedTuple):
    """A table's `kind`, and where its `rows` and its `data` are among those of all tables."""

    kind: Kind
    rows: slice
    data: slice


class Observations:
    """All tables as they were known at the time `until`, with the `hidden` rows left empty."""

    def __init__(
        self, sources: Sources, model: Model, until: float = np.inf, hidden: Array | None = None
    ) -> None:
        self.sources, self.until, self.tables = sources, until, list[Table]()
        self.rows = size = 0
        for settings, table in sources:
            rows = slice(self.rows, self.rows + int(table.kept.sum()))
            own = np.zeros(rows.stop - rows.start, bool) if hidden is None else hidden[rows]
            kind = KINDS[settings.kind](settings, table, model, until, own)
            self.tables.append(Table(kind, rows, slice(size, size + len(kind))))
            self.rows, size = rows.stop, size + len(kind)
        self.known = np.concatenate([table.kind.known for table in self.tables])
        self.datum = np.concatenate([each.kind.datum + each.data.start for each in self.tables])
        """The datum that each row belongs to."""
        self.is_later = np.concatenate([table.kind.is_later for table in self.tables])

    def __len__(self) -> int:
        return len(self.known)

    def dated(self) -> Iterator[tuple[DatedSites, slice, slice]]:
        """The tables of dated sites."""
        for kind, rows, data in self.tables:
            if isinstance(kind, DatedSites):
                yield kind, rows, data

    def latent(self, outcomes: Floats) -> Floats:
        """By (run, datum)."""
        ends = outcomes[:, self.rows]
        return np.hstack([kind.latent(outcomes[:, rows], ends) for kind, rows, _ in self.tables])

    def reach(self, outcomes: Floats) -> Floats:
        """That of each run in its worst table: below 1 if it is degenerate, NaN if it failed."""
        shares = [kind.reach(outcomes[:, rows]) for kind, rows, _ in self.tables]
        return np.where(np.isnan(outcomes[:, self.rows]), np.nan, np.min(shares, axis=0))

    def non_degenerate(self, wave: Wave) -> tuple[Floats, Floats]:
        """Those runs' points and outcomes. If there are none, all runs that did not fail count."""
        reach = self.reach(wave["outcomes"])
        chosen = reach >= 1 if (reach >= 1).any() else np.isfinite(reach)
        return wave["points"][chosen], wave["outcomes"][chosen]


class Problem:
    """A model with its unknowns and its observations, and the method that runs it.

    `fixed` has values for parameters and hyperparameters that would otherwise be unknown.
    """

    def __init__(
        self, model: Model, method: str, observations: Observations, fixed: Mapping[str, float]
    ) -> None:
        self.model, self.method, self.observations, self.fixed = model, method, observations, fixed
        self.unknowns = Unknowns.of(model, fixed)
        self.usual_budget = 100 + 50 * len(self.unknowns)
        self.least_budget = 15 + 5 * len(self.unknowns)
        self._is_valid: dict[bytes, bool] = {}

    def without(self, rows: Array) -> Self:
        """The same problem, with some rows left empty."""
        other, own = copy.copy(self), self.observations
        other.observations = Observations(own.sources, self.model, own.until, rows)
        return other

    def model_at(self, point: Floats) -> Model:
        return self.model.replace(parameters=self.unknowns.named(point))

    def are_valid(self, points: Floats) -> Array:
        """Whether there is a model at each point. There is none with a negative rate, say."""
        for point in points:
            if (key := point.tobytes()) not in self._is_valid:
                self._is_valid[key] = False
                with suppress(DkfemError), catch_warnings(action="ignore"):
                    self.model_at(point)
                    self._is_valid[key] = True
        return np.array([self._is_valid[point.tobytes()] for point in points], dtype=bool)


class Runner(PointRunner):
    """Says what to read off the run at a point.

    An *outcome* has a number for each row, which is infinite for a site that is never reached, and
    then the model's end. With `mapped`, the first table of sites adds its arrival at every node.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model, problem.method, problem.unknowns)
        observations = problem.observations
        self._observables = [table.kind.observable() for table in observations.tables]
        dated = [kind for kind, _, _ in observations.dated()]
        self._map = [ArrivalOfSum(types=kind.settings.species) for kind in dated[:1]]
        self._rows = observations.rows

    def width(self, mapped: bool) -> int:
        """The length of an outcome."""
        return self._rows + 1 + (len(self._model.domain.points) if mapped and self._map else 0)

    def observables(self, layout: Layout, mapped: bool) -> Sequence[Observable]:
        return [*self._observables, *(self._map if mapped else ())]

    def outcome(self, observables: Sequence[Observable], recorder: Recorder) -> Floats:
        values = super().outcome(observables, recorder)
        return np.insert(values, self._rows, recorder.layout.time.times[-1])
