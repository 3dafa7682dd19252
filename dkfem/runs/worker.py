"""Doing a unit of a job: some runs of one model, which can be saved and stopped between steps."""

import re
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from dkfem.methods.protocol import Stepper
from dkfem.model import Model
from dkfem.results import Layout, Recorder
from dkfem.runs.checkpoint import Checkpoints, JobError, State, parts_of, prefixed
from dkfem.runs.observables import Observable
from dkfem.runs.simulation import Batch
from dkfem.runs.steppers import StepperCache
from dkfem.support.ending import GRACE, Signals, end_all
from dkfem.support.errors import DkfemError, DkfemWarning, Interrupted
from dkfem.support.limits import out_of_memory
from dkfem.support.parallel import raise_together, together, wait

type CheckIn = Callable[[float], int]
"""Tells the scheduler how many runs' worth are done of the units at hand, and returns a reason to
stop: the number of a signal, FAILURE, or 0 for none."""

FAILURE = 1000
PAUSE_EVERY = 0.05  # seconds between two looks for a signal or a message
CHUNK_SECONDS = 0.25  # quick units are sent to a worker in chunks of about this much work
_BATCH_BYTES = 2**28  # what the recorder of one batch may take
_UNIT_FILE = re.compile(r"(.+)-runs(\d+)-(\d+)")


@dataclass(frozen=True)
class Unit:
    """Some `runs` of one point of a job. `name` is unique to the point, and names its checkpoints.

    A run's random numbers depend only on the `seed` and on its number, and not on its unit.
    """

    name: str
    point: Any
    seed: int
    runs: range
    is_saved: bool = False
    """Whether these runs have a checkpoint, from which they must go on together."""

    @property
    def file(self) -> str:
        return f"{self.name}-runs{self.runs.start}-{self.runs.stop}"


def saved_runs(checkpoints: Checkpoints) -> dict[str, list[range]]:
    """By the name of their point, the runs of the units that have a checkpoint."""
    found: dict[str, list[range]] = {}
    for match in filter(None, map(_UNIT_FILE.fullmatch, checkpoints.names())):
        found.setdefault(match[1], []).append(range(int(match[2]), int(match[3])))
    return found


@dataclass
class Plan:
    """How to run one point, with each of the model's steps cut into `substeps`."""

    model: Model
    layout: Layout
    method: str
    substeps: int = 1
    until: Callable[[Stepper, Recorder], bool] | None = None
    """Sees a run at its start and after each step, and says whether it has gone far enough."""
    read: Callable[[Recorder], State] | None = None
    """The output of finished runs. By default it is each rank's recorder, even after a failure."""
    observables: Sequence[Observable] = ()
    """Those that `until` and `read` use, for which the recorder is prepared."""


class Work(ABC):
    """What a job's points mean. Each MPI rank builds its own, and a pool gets a pickled one."""

    explores: ClassVar[bool] = False
    """Whether runs try out values: their warnings are dropped, and a "failure" is an output."""
    is_timed: ClassVar[bool] = False
    """Whether to load a method's compiled code with a trial step, which is not timed."""

    @abstractmethod
    def plan(self, point: Any, group: MPI.Intracomm) -> Plan:
        """The ranks of `group` share the mesh, and all of them make this call."""

    def label(self, point: Any) -> str:
        """The words that open a message about a point, like "With n = 2: "."""
        return ""


@dataclass
class Reply:
    """What came of a `unit`. That has only the first of the runs asked for, if a batch is fewer."""

    unit: Unit
    finished: bool = False
    output: State = field(default_factory=dict)
    seconds: float = 0.0
    """Processor time spent stepping, on one rank."""
    batch: int = 1
    """How many runs of this point are worth stepping together."""
    stop: int = 0
    """The reason, if it was stopped."""
    error: BaseException | None = None
    warnings: list[str] = field(default_factory=list)


class Worker:
    """Does one unit after another, and keeps their set-up.

    The ranks of `group` share the mesh. The first calls `run`, while the others `follow`.
    """

    def __init__(
        self,
        work: Work,
        checkpoints: Checkpoints | None,
        signals: Signals,
        group: MPI.Intracomm = MPI.COMM_SELF,
    ) -> None:
        self._work, self._checkpoints, self.signals, self.group = work, checkpoints, signals, group
        self._failures = group.Dup() if group.size > 1 else group
        self._steppers: dict[tuple[str, int], StepperCache] = {}
        self._batch: Batch | None = None
        self._runs_done = 0

    def close(self) -> None:
        """Let the followers go, and free the set-up together with them."""
        if self.group.rank == 0:
            self._shared([])
        for steppers in self._steppers.values():
            steppers.release()
        if self.group.size > 1:
            self._failures.Free()

    def follow(self) -> None:
        while units := self._shared([]):
            self._run(units, lambda done: 0)

    def run(self, units: list[Unit], check_in: CheckIn) -> list[Reply]:
        """Do the units in turn. If they take far longer than a chunk should, leave the rest."""
        return self._run(self._shared(units), check_in)

    def _shared(self, units: list[Unit]) -> list[Unit]:
        if self.group.size == 1:
            return units
        wait(self.group.Ibarrier())
        return list(self.group.bcast(units))

    def _run(self, units: list[Unit], check_in: CheckIn) -> list[Reply]:
        replies, deadline, self._runs_done = [], time.monotonic() + 2 * CHUNK_SECONDS, 0
        for unit in units:
            replies.append(reply := self._attempt(unit, check_in))
            self._runs_done += len(reply.unit.runs)
            if not reply.finished or self._most(time.monotonic() > deadline):
                break
        return replies

    def _most(self, mine: int) -> int:
        """The greatest of the ranks' values, so that all take the same decision."""
        return int(self.group.allreduce(mine, MPI.MAX) if self.group.size > 1 else mine)

    def _attempt(self, unit: Unit, check_in: CheckIn) -> Reply:
        """An error does not leave this method, but goes into the reply."""
        reply = Reply(unit)
        try:
            self._do(reply, check_in)
        except Interrupted as interruption:
            reply.finished, reply.stop = False, interruption.args[1]
        except Exception as error:
            is_the_models = isinstance(error, DkfemError) and not isinstance(error, JobError)
            if is_the_models and self._work.explores:
                return Reply(reply.unit, True, {"failure": np.array(str(error))})
            reply.finished, reply.error = False, self._agreed(error)
            if isinstance(reply.error, DkfemError):
                reply.output = self._recorded()
                if not isinstance(reply.error, JobError) and (
                    label := self._work.label(unit.point)
                ):
                    reply.error = DkfemError(f"{label}{reply.error}")
        finally:
            self._batch = None
        return reply

    def _agreed(self, error: Exception) -> Exception:
        """The error that the whole group reports."""
        error = out_of_memory(error) if isinstance(error, MemoryError) else error
        if self.group.size > 1:
            if not wait(self._failures.Ibarrier(), 2 * GRACE):
                end_all(error)  # the others are waiting for this rank in mid-step
            try:
                raise_together(self._failures, error)
            except Exception as agreed:
                return agreed
        return error

    def _do(self, reply: Reply, check_in: CheckIn) -> None:
        unit, checkpoints = reply.unit, self._checkpoints
        if self._must_stop(reply, check_in, 0.0):
            return
        # The set-up and the first step may have code to compile, and have nothing to save.
        with self.signals.immediate(self.group.size == 1), self._filtered_warnings():
            self._plan = plan = self._work.plan(unit.point, self.group)
            stepper = self._stepper(plan, unit.seed)
            fitting = _BATCH_BYTES // Recorder.bytes_per_run(plan.layout)
            reply.batch = 1 if plan.until else max(1, -self._most(-min(stepper.batch, fitting)))
            if not unit.is_saved:
                reply.unit = unit = replace(unit, runs=unit.runs[: reply.batch])
            if not unit.runs:
                reply.finished = True
                return
            batch = self._begin(plan, stepper, reply)
            self._advance(batch, reply, -1.0)
        saved_at = time.monotonic()
        while not reply.finished:
            stop = self._must_stop(reply, check_in, len(unit.runs) * batch.index / self._steps)
            if checkpoints and self._most(stop or time.monotonic() >= saved_at + checkpoints.every):
                reply.unit = replace(unit, is_saved=True)
                self._save(checkpoints, batch, reply)
                saved_at = time.monotonic()
            if stop:
                reply.output = self._recorded() if reply.stop == FAILURE else {}
                return
            with self._filtered_warnings():
                self._advance(batch, reply, PAUSE_EVERY)
        assert batch.recorder
        reply.output = plan.read(batch.recorder) if plan.read else self._recorded()

    def _must_stop(self, reply: Reply, check_in: CheckIn, done: float) -> bool:
        reply.stop = self._most(max(check_in(self._runs_done + done), self.signals.number))
        return reply.stop > 0

    def _filtered_warnings(self) -> AbstractContextManager[object]:
        if self._work.explores:
            return warnings.catch_warnings(action="ignore", category=DkfemWarning)
        return nullcontext()

    def _stepper(self, plan: Plan, seed: int) -> Stepper:
        key = plan.method, plan.substeps
        is_first = key not in self._steppers
        if is_first:
            self._steppers[key] = StepperCache(plan.method, self.group, plan.substeps)
        stepper = self._steppers[key].get(plan.model, seed)
        if is_first and self._work.is_timed:
            stepper.start([0])
            stepper.step(0)
        return stepper

    def _begin(self, plan: Plan, stepper: Stepper, reply: Reply) -> Batch:
        """Start the unit's runs, or take them up from their checkpoint."""
        unit, layout, saved = reply.unit, plan.layout, {}
        if unit.is_saved and self._checkpoints:
            with together(self.group):
                saved = parts_of(self._checkpoints.load(unit.file))
        recorder = Recorder(plan.model, stepper.nodes, unit.runs, layout)
        for observable in plan.observables:
            observable.prepare(recorder)
        if layout.fields and layout.observe.positions and unit.runs[0] == 0:
            recorder.positions = getattr(stepper, "positions", None)
        if saved:
            mine = parts_of(saved[f"rank{self.group.rank}"])
            stepper.restore(unit.runs, mine["stepper"])
            recorder.restore(mine["recorder"], stepper.counts(), stepper.visits)
            reply.seconds = float(saved["seconds"][""])
        else:
            stepper.start(unit.runs)
            recorder.record(0, stepper.counts(), stepper.visits)
        arguments = unit.runs, recorder.index, recorder, self.group, plan.substeps
        self._batch = Batch(plan.model, stepper, *arguments)
        return self._batch

    def _advance(self, batch: Batch, reply: Reply, seconds: float) -> None:
        """Take at least one step, and go on for about so many seconds."""
        assert batch.recorder
        until = self._plan.until and partial(self._plan.until, batch.stepper, batch.recorder)
        begun = time.thread_time()
        reply.finished = batch.advance(self._steps, until, seconds)
        reply.seconds += time.thread_time() - begun

    @property
    def _steps(self) -> int:
        return self._plan.layout.time.steps

    def _gathered(self, mine: State) -> State:
        """On the group's first rank, a state with the part of each rank."""
        parts = [mine] if self.group.size == 1 else pkl5.Intracomm(self.group).gather(mine)
        state: State = {}
        for rank, part in enumerate(parts or []):
            state |= prefixed(f"rank{rank}", part)
        return state

    def _recorded(self) -> State:
        if self._batch is None or self._batch.recorder is None or self._plan.read:
            return {}
        return self._gathered(self._batch.recorder.state())

    def _save(self, checkpoints: Checkpoints, batch: Batch, reply: Reply) -> None:
        assert batch.recorder
        mine = prefixed("stepper", batch.stepper.state())
        state = self._gathered(mine | prefixed("recorder", batch.recorder.state()))
        with together(self.group):
            if self.group.rank == 0:
                checkpoints.save(reply.unit.file, state | {"seconds": np.array(reply.seconds)})
