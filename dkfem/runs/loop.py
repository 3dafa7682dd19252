"""The time loop, for every method."""

import time
from collections.abc import Iterator, Mapping

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from dkfem.arrays import Array
from dkfem.errors import DkfemError
from dkfem.limits import MAX_AGENTS
from dkfem.methods.protocol import Stepper
from dkfem.model import Model
from dkfem.results import Recorder, Statistics

type State = dict[str, Array]

_BATCH_BYTES = 2**28  # what the recorder of one batch may take
_PAUSE = 0.05  # seconds between pauses
_TOO_MANY = MAX_AGENTS * (1 + 1e-6)  # a density that starts at the limit may round above it


def _prefixed(prefix: str, state: Mapping[str, Array]) -> State:
    return {f"{prefix}.{key}": value for key, value in state.items()}


def _within(prefix: str, state: Mapping[str, Array]) -> State:
    start = f"{prefix}."
    return {key.removeprefix(start): state[key] for key in state if key.startswith(start)}


class TimeLoop:
    """Takes a range of runs through time, batch by batch, on the ranks that share a mesh.

    All methods are collective over `group`, and its rank 0 holds the `statistics`.
    """

    def __init__(self, model: Model, runs: range, group: MPI.Intracomm) -> None:
        assert model.time is not None
        self.model, self.runs = model, runs
        self.statistics = Statistics(model)
        self.seconds = 0.0
        self._time = model.time
        self._group = pkl5.Intracomm(group)
        self._done = 0  # runs
        self._batch = runs[:0]
        self._index = 0  # steps that the batch has taken
        self._live: tuple[Stepper, Recorder] | None = None
        self._stored: State = {}  # this rank's part of a restored batch, until it is taken up

    @property
    def finished(self) -> bool:
        """Whether every run has reached the end."""
        return self._done == len(self.runs)

    @property
    def work(self) -> float:
        """The runs done, with the fraction of those under way."""
        return self._done + len(self._batch) * self._index / self._time.steps

    def advance(self, stepper: Stepper) -> Iterator[None]:
        """Do the runs. All ranks pause together, some times a second, where `state` is valid."""
        clock, steps, split = time.perf_counter, self._time.steps, self._group.size > 1
        resumed = clock()
        while not self.finished:
            recorder = self._begin(stepper)
            shared = np.zeros(len(self._batch) * len(self.model.names) + 1)
            for index in range(self._index, steps):
                stepper.step(index)
                totals = recorder.record(index + 1, stepper.counts())
                self._index = index + 1
                pause = clock() > resumed + _PAUSE
                if split:  # the one collective that the loop adds to a step
                    shared[:-1], shared[-1] = totals.ravel(), pause
                    self._group.Allreduce(MPI.IN_PLACE, shared)
                    totals, pause = shared[:-1], shared[-1] > 0
                if not np.abs(totals).max() <= _TOO_MANY:
                    raise self._runaway(totals)
                if pause:
                    self.seconds += clock() - resumed
                    yield
                    resumed = clock()
            self.close_batch()
        self.seconds += clock() - resumed

    def _begin(self, stepper: Stepper) -> Recorder:
        """Start the next batch, or take up the restored one."""
        if not self._stored:
            left = self.runs[self._done :]
            most = max(1, min(stepper.batch, _BATCH_BYTES // Recorder.bytes_per_run(self.model)))
            self._batch = left[: self._group.allreduce(int(most), MPI.MIN)]
        recorder = Recorder(self.model, stepper.nodes, self._batch)
        dots = self.model.observe.positions and hasattr(stepper, "positions")
        if dots and self._batch[0] == 0:
            recorder = _DotRecorder(self.model, stepper, self._batch)
        if self._stored:
            stepper.restore(self._batch, _within("stepper", self._stored))
            recorder.restore(_within("recorder", self._stored))
            self._stored = {}
        else:
            stepper.start(self._batch)
            recorder.record(0, stepper.counts())
        self._live = stepper, recorder
        return recorder

    def close_batch(self) -> None:
        """Add the batch to the statistics, as far as it has come."""
        if self._live is None:
            return
        states = self._group.gather(self._live[1].state())
        if states is not None:
            self.statistics.add(states)
        self._done += len(self._batch)
        self._batch, self._index, self._live = self.runs[:0], 0, None

    def _runaway(self, totals: Array) -> DkfemError:
        table = np.reshape(totals, (len(self._batch), -1))
        run, species = np.argwhere(~(np.abs(table) <= _TOO_MANY))[0]
        return DkfemError(
            f"Runaway growth: at time {self._time.times[self._index]:g}, run {self._batch[run]} "
            f"has {table[run, species]:.3g} agents of type '{self.model.names[species]}', and the "
            f"limit is {MAX_AGENTS:.0e}. Lower the rates of births and sources, add a rule that "
            "checks the growth, or end earlier."
        )

    def state(self) -> State:
        """On rank 0, all that the group needs to carry on. Local once `finished`."""
        mine = self._stored
        if self._live is not None:
            stepper, recorder = self._live
            mine = _prefixed("stepper", stepper.state()) | _prefixed("recorder", recorder.state())
        parts = [] if self.finished else self._group.gather(mine)
        if parts is None or self._group.rank > 0:
            return {}
        state = _prefixed("statistics", self.statistics.state())
        state["position"] = np.array([self._done, len(self._batch), self._index])
        state["seconds"] = np.array(self.seconds)
        for rank, part in enumerate(parts):
            state |= _prefixed(f"rank{rank}", part)
        return state

    def restore(self, state: State) -> None:
        """Carry on from a `state` that rank 0 holds. An empty one means the beginning."""
        position = self._group.bcast(state.get("position"))
        if position is None:
            return
        self._done, size, self._index = map(int, position)
        self._batch = self.runs[self._done : self._done + size]
        parts = None
        if self._group.rank == 0:
            self.statistics.restore(_within("statistics", state))
            self.seconds = float(state["seconds"])
            parts = [_within(f"rank{rank}", state) for rank in range(self._group.size)]
        self._stored = self._group.scatter(parts)


class _DotRecorder(Recorder):
    """Also keeps where the agents of the batch's first run are, at each snapshot."""

    def __init__(self, model: Model, stepper: Stepper, runs: range) -> None:
        assert model.time is not None
        super().__init__(model, stepper.nodes, runs)
        self._dots_at = set(map(int, model.time.snapshots))
        self._dots = stepper.positions  # type: ignore[attr-defined]

    def record(self, index: int, counts: Array) -> Array:
        totals = super().record(index, counts)
        if index in self._dots_at:
            self.add_positions(index, *self._dots(0))
        return totals
