"""Runs of one or more models, spread over groups of MPI ranks."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from mpi4py import MPI
from mpi4py.util import pkl5

from dkfem.results import Layout, Statistics
from dkfem.runs.checkpoint import Checkpoints
from dkfem.runs.progress import Progress
from dkfem.runs.sharing import deal
from dkfem.runs.simulator import Simulator, one_thread
from dkfem.runs.stopping import Alarm, Signals
from dkfem.runs.task import State, Task, within
from dkfem.support.ending import GRACE
from dkfem.support.errors import DkfemError, Interrupted, warn
from dkfem.support.limits import out_of_memory
from dkfem.support.parallel import raise_together, together, wait, warnings_once


@dataclass
class Outcome:
    """What came of some runs. Only rank 0 has the statistics and times, by model."""

    statistics: dict[int, State] = field(default_factory=dict)
    seconds: dict[int, float] = field(default_factory=dict)
    """Time spent stepping, summed over the ranks."""
    error: DkfemError | Interrupted | None = None
    """What stopped the runs early, the same on all ranks."""


class Ensemble:
    """Hands each group of `split` ranks its tasks, saves them, and gathers what came of them.

    On one rank, the tasks are simply all the `runs` of each model in turn.
    """

    def __init__(
        self,
        method: str,
        layouts: Sequence[Layout],
        runs: range,
        comm: MPI.Intracomm,
        split: int,
        signals: Signals,
        checkpoints: Checkpoints | None = None,
        line: Progress | None = None,
    ) -> None:
        self._layouts, self._signals, self._line = layouts, signals, line
        self._comm, self._checkpoints = comm.Dup(), checkpoints
        self.group = MPI.Intracomm(comm.Split(comm.rank // split)) if split > 1 else MPI.COMM_SELF
        self._failures, self._alarm = self.group.Dup(), Alarm(self._comm)
        self.simulator = Simulator(method, self.group)
        self.outcome = Outcome()
        self._shares = dict(deal(len(layouts), runs, comm.size // split, comm.rank // split))
        self._total, self._before = sum(map(len, self._shares.values())), 0
        self._states: dict[int, State] = {}  # by model, on the group's rank 0
        self._unsaved: list[int] = []  # the models whose tasks have ended since the last save
        self._task: Task | None = None
        self._saved_work, self._stopped = 0.0, False

    @contextmanager
    def working(self, label: Callable[[int], str]) -> Iterator["Ensemble"]:
        """The block that runs the `tasks`. A `DkfemError` in it stops all groups, for `outcome`.

        `label` gives the words that open an error at one of the models.
        """
        with ExitStack() as stack:
            for comm in (self._comm, self._failures, self.group):
                if comm != MPI.COMM_SELF:
                    stack.callback(comm.Free)
            fetch_warnings = stack.enter_context(warnings_once(self._comm))
            stack.enter_context(one_thread())
            if self._line is not None:
                stack.callback(self._line.close)
            with together(self._comm):
                if self._checkpoints is not None and self.group.rank == 0:
                    self._states = self._checkpoints.load()
            fetch_warnings()
            failure: Exception | None = None
            try:
                yield self
            except Exception as error:
                if not wait(self._failures.Ibarrier(), 2 * GRACE):
                    raise  # the rest of the group is waiting for this rank; only ending frees it
                failure = out_of_memory(error) if isinstance(error, MemoryError) else error
                if isinstance(failure, DkfemError) and self._task and label(self._task.point):
                    failure = DkfemError(f"{label(self._task.point)}{failure}")
            self.outcome.error = self._finish(failure)
            if self._line is not None and self.outcome.error is None:
                self._line.show(1.0)
            fetch_warnings()
            if not isinstance(self.outcome.error, Interrupted):
                self._collect()
            self.simulator.release()

    def tasks(self) -> Iterator[Task]:
        """This group's unfinished tasks, until there is a reason to stop."""
        for point, runs in self._shares.items():
            self._task = task = Task(self._layouts[point], runs, self.group, point)
            task.restore(self._states.get(point, {}))
            self._saved_work = task.work
            if not task.finished:
                if self.pause():
                    return
                yield task
                if self._stopped:
                    return
                self._states[point] = task.state()
                self._unsaved.append(point)
            self._task, self._before = None, self._before + len(runs)

    def pause(self) -> bool:
        """Show progress, and save if it is time to. Returns whether to stop."""
        if self._line is not None and (work := self._before + self._work):
            self._line.show(min(work / self._total, 0.999))
        stop = bool(self._signals.number) or self._alarm.heard()
        flags = self.group.allreduce(stop + 2 * self._is_due, MPI.BOR)
        self._stopped = bool(flags & 1)
        if flags == 2:
            self._save(under_way=True)
        return self._stopped

    @property
    def _work(self) -> float:
        return self._task.work if self._task else 0.0

    @property
    def _is_due(self) -> bool:
        return self._checkpoints is not None and time.monotonic() >= self._checkpoints.due

    def _save(self, under_way: bool) -> None:
        """Write the tasks that have ended. With the one `under_way` too, it is collective."""
        if self._checkpoints is None:
            return
        moved = under_way and self._task is not None and self._work > self._saved_work
        current = {self._task.point: self._task.state()} if moved and self._task else {}
        error = None
        try:
            ended = {point: self._states[point] for point in self._unsaved}
            self._checkpoints.save(*((ended, current) if self.group.rank == 0 else ({}, {})))
        except DkfemError as full:
            error = full
        if under_way:
            raise_together(self.group, error)
        elif error is not None:
            raise error
        self._unsaved, self._saved_work = [], self._work if moved else self._saved_work

    def _idle(self) -> None:
        """While other groups finish, see that this one's tasks get saved."""
        try:
            if self._is_due:
                self._save(under_way=False)
        except DkfemError as error:
            warn(str(error))

    def _finish(self, failure: Exception | None) -> DkfemError | Interrupted | None:
        """Wait for the other groups, save if any stopped early, and agree on the reason."""
        error: BaseException | None = failure
        early = self._alarm.meet(failure is not None or self._stopped, self._idle)
        number = self._comm.allreduce(self._signals.number, MPI.MAX)
        if early or number:
            try:
                self._save(under_way=failure is None)
            except DkfemError as full:
                error = error or full
        if number and not self._comm.allreduce(error is not None, MPI.LOR):
            error = self._signals.interruption(number)
        try:
            raise_together(self._comm, error)
        except (DkfemError, Interrupted) as agreed:
            return agreed
        return None

    def _collect(self) -> None:
        """Merge the groups' statistics on rank 0, one at a time and in the order of their runs."""
        comm, states, outcome = pkl5.Intracomm(self._comm), self._states, self.outcome
        if self._task is not None:
            self._task.close_batch()
            states[self._task.point] = self._task.state()
        held = [point for point in sorted(states) if "statistics.runs" in states[point]]
        everyones = comm.gather([(point, self._shares[point].start, comm.rank) for point in held])
        if everyones is None:
            for point in held:
                comm.send(states.pop(point), 0)
            return
        for point, _, rank in sorted(share for shares in everyones for share in shares):
            state = comm.recv(source=rank) if rank else states.pop(point)
            part, seconds = within("statistics", state), float(state["seconds"]) * self.group.size
            if point in outcome.statistics:
                statistics = Statistics(self._layouts[point])
                statistics.restore(outcome.statistics[point])
                statistics.merge(part)
                part = statistics.state()
            outcome.statistics[point] = part
            outcome.seconds[point] = outcome.seconds.get(point, 0.0) + seconds
