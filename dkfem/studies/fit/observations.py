"""What is fitted: the rows of all tables as one vector, and a run's value for each of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from dkfem.model import Model
from dkfem.model.observations import Observed, observations_of
from dkfem.results import Layout, Recorder
from dkfem.runs.observables import Arrival, CountsAt, Observable
from dkfem.studies.batches import PointRunner
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Array, Floats, Ints

type Wave = dict[str, Array]
"""One batch of runs: by run, the `points`, the `Runner`'s `outcomes`, and `failures` as messages.

A failed run's outcome is NaN, and any other run's message is empty. All waves but the validation
also have a `cloud`, which is a large sample of the distribution that their points came from.
"""

_SITES_REACHED, _COUNTS_REACHED = 0.25, 0.05  # the least shares for a non-degenerate run
_LARGE_MEAN = 100.0


@cache
def _poisson_table() -> tuple[Floats, Floats, Floats]:
    means, counts = np.linspace(0, _LARGE_MEAN**0.5, 400) ** 2, np.arange(250)[:, None]
    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    first, second = (np.sum(chances * np.log1p(counts) ** power, axis=0) for power in (1, 2))
    return means, first, second - first**2


def poisson_log_moments(mean: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of log(1 + count): from a table, or by the delta method."""
    means, log_means, log_variances = _poisson_table()
    delta, large = mean / (1 + mean) ** 2, mean > _LARGE_MEAN
    return (
        np.where(large, np.log1p(mean) - delta / 2, np.interp(mean, means, log_means)),
        np.where(large, delta, np.interp(mean, means, log_variances)),
    )


@dataclass(frozen=True, eq=False)
class Table:
    """One of the user's tables, and the `rows` of the vector that hold what it did not skip."""

    source: Observed
    rows: Ints

    @property
    def is_dated(self) -> bool:
        return self.source.kind == "arrival"

    @property
    def where(self) -> Floats:
        """By row: a site's coordinates, or a count's time and the index of its region or −1."""
        return self.source.where[self.source.kept]

    def observable(self, model: Model) -> Observable:
        """What to read off a run, to compare with these rows."""
        if self.is_dated:
            return Arrival(self.source.species, model.domain.nearest_node(self.where))
        times, regions = self.where.T
        return CountsAt(self.source.species, times=times, regions=regions.astype(int))


class Observations:
    """The `values` of all tables. One that is not `known` is only to be predicted.

    The likelihood is normal on a *transformed* scale: a date is itself, a count is log(1 + count).
    """

    def __init__(self, sources: list[Observed]) -> None:
        ends = np.cumsum([0, *(source.kept.sum() for source in sources)])
        self.tables = [Table(each, np.arange(*ends[k : k + 2])) for k, each in enumerate(sources)]
        self.values = np.concatenate([source.values[source.kept] for source in sources])
        self.dating_errors = np.concatenate([source.errors[source.kept] for source in sources])
        self.dated = np.concatenate([[table.is_dated] * len(table.rows) for table in self.tables])
        self.known = np.isfinite(self.values)
        self.transformed = np.log1p(self.values, out=self.values.copy(), where=~self.dated)

    def __len__(self) -> int:
        return len(self.values)

    def untransform(self, transformed: Floats) -> Floats:
        return np.where(self.dated, transformed, np.expm1(transformed.clip(0, 700)))

    def simulated(self, outcomes: Floats) -> Floats:
        """The runs' values by (run, row). A site that is not reached gets the run's end."""
        values, ends = outcomes[:, : len(self)], outcomes[:, [len(self)]]
        return np.minimum(values, np.where(self.dated, ends, np.inf))

    def expected(self, outcomes: Floats) -> Floats:
        """The same on the transformed scale, where a count is averaged over Poisson noise."""
        found = self.simulated(outcomes)
        found[:, ~self.dated] = poisson_log_moments(found[:, ~self.dated])[0]
        return found

    def reach(self, outcomes: Floats) -> Floats:
        """The share of sites or counts that each run reaches in its worst table, over the least
        that is allowed. It is below 1 for a degenerate run, and NaN for a failed one.
        """
        shares = []
        for table in self.tables:
            rows = table.rows[self.known[table.rows]]
            if table.is_dated:
                shares.append(np.isfinite(outcomes[:, rows]).mean(axis=1) / _SITES_REACHED)
            else:
                least = _COUNTS_REACHED * self.values[rows].sum()
                shares.append((outcomes[:, rows].sum(axis=1) + 1) / (least + 1))
        return np.where(np.isnan(outcomes[:, len(self)]), np.nan, np.min(shares, axis=0))

    def non_degenerate(self, wave: Wave) -> tuple[Floats, Floats]:
        """Those runs' points and outcomes. If there are none, all runs that did not fail count."""
        reach = self.reach(wave["outcomes"])
        chosen = reach >= 1 if (reach >= 1).any() else np.isfinite(reach)
        return wave["points"][chosen], wave["outcomes"][chosen]


class Problem:
    """A model with its unknowns and its observations, and the method that runs it."""

    def __init__(self, model: Model, method: str) -> None:
        self.model, self.method = model, method
        self.unknowns = Unknowns.of(model)
        self.observations = Observations(observations_of(model))
        self.usual_budget = 100 + 50 * len(self.unknowns)
        self.least_budget = 15 + 5 * len(self.unknowns)

    def model_at(self, point: Floats) -> Model:
        return self.model.replace(parameters=self.unknowns.named(point))


class Runner(PointRunner):
    """Says what to read off the run at a point.

    An *outcome* has a number for each row, which is infinite for a site that is never reached, and
    then the model's end. With `mapped`, the first table of sites adds its arrival at every node.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.model, problem.method, problem.unknowns)
        tables = problem.observations.tables
        self._observables = [table.observable(problem.model) for table in tables]
        self._map = [Arrival(table.source.species) for table in tables if table.is_dated][:1]
        self._rows = len(problem.observations)

    def width(self, mapped: bool) -> int:
        """The length of an outcome."""
        return self._rows + 1 + (len(self._model.domain.points) if mapped and self._map else 0)

    def observables(self, layout: Layout, mapped: bool) -> Sequence[Observable]:
        return [*self._observables, *(self._map if mapped else ())]

    def outcome(self, observables: Sequence[Observable], recorder: Recorder) -> Floats:
        values = super().outcome(observables, recorder)
        return np.insert(values, self._rows, recorder.layout.time.times[-1])
