"""Showing a run to a user's function while it goes on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from dkfem.methods.protocol import Stepper
from dkfem.model import Model
from dkfem.results import Recorder
from dkfem.results.selection import checked_choice
from dkfem.runs.simulator import Until
from dkfem.support.arrays import Array, Floats, Ints, frozen
from dkfem.support.parallel import together


@dataclass(frozen=True, eq=False, repr=False)
class RunState:
    """One `run` after `step` steps, at `time`. It stays as it is when the run goes on."""

    run: int
    step: int
    time: float
    _model: Model
    _nodes: Ints
    _counts: Array

    def __repr__(self) -> str:
        return f"<Run {self.run} at time {self.time:g}: {self.totals}>"

    @cached_property
    def totals(self) -> dict[str, float]:
        """The agents of each type."""
        return dict(zip(self._model.names, self._counts.sum(axis=1).tolist(), strict=True))

    @cached_property
    def counts(self) -> Array:
        """The agents by (species, node), in the order of `model.names` and `domain.points`."""
        counts = np.empty_like(self._counts)
        counts[:, self._nodes] = self._counts
        return frozen(counts)

    def density(self, species: str) -> Floats:
        """The agents of one type at each node, over the node's measure."""
        names = self._model.names
        checked_choice("type", species, names)
        return self.counts[names.index(species)] / self._model.domain.node_measure


def shown_to(watch: Callable[[RunState], object], model: Model, group: MPI.Intracomm) -> Until:
    """Call `watch` with the whole of each run on every rank, and stop if it says so on any."""

    def until(stepper: Stepper, recorder: Recorder) -> bool:
        nodes, counts = stepper.nodes, np.array(stepper.counts())
        if group.size > 1:
            nodes = np.concatenate(group.allgather(nodes))
            counts = np.concatenate(group.allgather(counts), axis=-1)
        states = [
            RunState(int(run), recorder.index, recorder.time, model, nodes, own)
            for run, own in zip(recorder.runs, counts, strict=True)
        ]
        if group.size == 1:
            return _all_stop(watch, states)
        with together(group):
            stop = _all_stop(watch, states)
        return bool(group.allreduce(stop, MPI.LOR))

    return until


def _all_stop(watch: Callable[[RunState], object], states: list[RunState]) -> bool:
    """Only True stops a run, and not whatever else a function's last call happens to return."""
    return all([answer is True or answer is np.True_ for answer in map(watch, states)])
