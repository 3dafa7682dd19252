"""Probes: what a recorder follows at chosen nodes, only if a study asks for it.

`types` is a tuple of indices of types, whose agents are summed. `columns` are positions along the
last axis of a stepper's counts.
"""

from typing import Protocol

import numpy as np

from dkfem.model import Model
from dkfem.results.crossing import Arriving
from dkfem.results.layout import time_of
from dkfem.support.arrays import Array, Floats, Ints

_DIGITS = 9  # a time that is a step's end to so many decimals of a step counts as that end


class Probe(Protocol):
    """Sees the counts of a batch of runs after each step."""

    state: Array
    """What a checkpoint keeps. To resume, it is filled in, and the last step is shown again."""

    def update(self, index: int, counts: Array, visits: Floats | None) -> None:
        """Note a step, as `Recorder.record` is given it. Neither array may be changed."""


class SumArriving:
    """When a sum of types reaches the threshold of arrival, as if it were a single type.

    It needs no visits of its own. Where one agent would make the sum arrive, none of its types is
    there yet and one agent would do for each, so the stepper already looks for them.
    """

    def __init__(
        self, model: Model, types: tuple[int, ...], nodes: Ints, columns: Ints, runs: int
    ) -> None:
        self._types, self._columns = list(types), columns
        # Two types stand in for the model's: the sum, and all other agents.
        self._arriving = Arriving(model, nodes, runs, types=2)
        self._visits = np.full_like(self._arriving.steps, np.nan)
        self.state = self._arriving.steps[:, 0]
        """The step of arrival by (run, node), or `NEVER`."""

    def update(self, index: int, counts: Array, visits: Floats | None) -> None:
        here = counts.take(self._columns, axis=2)
        summed = here[:, self._types].sum(axis=1)
        others = here.sum(axis=1) - summed
        if visits is not None:
            self._visits[:, 0] = visits[:, self._types].take(self._columns, axis=2).min(axis=1)
        self._arriving.update(index, np.stack([summed, others], axis=1), self._visits)


class Sampler:
    """The agents of each type at *rows*, each of which is a time and a node.

    A row keeps only the two steps on either side of its time.
    """

    def __init__(self, model: Model, times: Floats, columns: Ints, runs: int) -> None:
        time = time_of(model)
        steps = np.interp(times, time.times, np.arange(time.steps + 1)).round(_DIGITS)
        self._ends = np.array([np.floor(steps), np.ceil(steps)], int)
        self._fraction, self._columns = steps % 1, columns
        self.last_step = int(self._ends.max(initial=0))
        self.state = np.zeros((runs, len(model.names), *self._ends.shape))
        """The agents by (run, species, step before or after, row). Steps to come have none."""

    def update(self, index: int, counts: Array, visits: Floats | None) -> None:
        ends, rows = np.nonzero(self._ends == index)
        self.state[:, :, ends, rows] = counts[:, :, self._columns[rows]]

    def agents(self, types: tuple[int, ...]) -> Floats:
        """The sum of these types by (run, row), linear between steps."""
        before, after = self.state[:, types, 0], self.state[:, types, 1]
        between = before + (after - before) * self._fraction
        return np.maximum(between, 0.0).sum(axis=1)  # the densities of galerkin can dip below 0
