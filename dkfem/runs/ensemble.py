"""Runs of one or more models, spread over groups of MPI ranks."""

import gc
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from mpi4py import MPI
from mpi4py.util import pkl5
from threadpoolctl import threadpool_limits

from dkfem import methods
from dkfem.errors import DkfemError
from dkfem.limits import out_of_memory
from dkfem.methods.protocol import Stepper
from dkfem.model import Model
from dkfem.parallel import GRACE, Interrupted, raise_together, together, wait, warnings_once
from dkfem.results import Statistics
from dkfem.runs.folder import Folder
from dkfem.runs.layout import Share, deal
from dkfem.runs.loop import TimeLoop
from dkfem.runs.progress import Progress
from dkfem.runs.shift import Shift
from dkfem.runs.stopping import Alarm, Signals, interruption


@dataclass
class Outcome:
    """What came of some runs. Only rank 0 has the statistics and times, one for each model."""

    statistics: list[Statistics]
    seconds: list[float]
    """Time spent stepping, summed over the ranks."""
    error: DkfemError | Interrupted | None
    """What stopped the runs early, the same on all ranks."""


class Ensemble:
    """Steps runs of `models` on groups of `split` ranks. Collective over `comm`; a context manager.

    The set-up of a model is kept from one `run` to the next, until another model needs its place.
    `labels` tell the models apart in error messages.
    """

    def __init__(
        self,
        models: Sequence[Model],
        method: str,
        seed: int,
        comm: MPI.Intracomm,
        split: int = 1,
        labels: Sequence[str] = (),
    ) -> None:
        self._labels = labels
        self._models, self._kind, self._seed = models, methods.stepper(method), seed
        self._comm = comm.Dup()
        self._group = MPI.Intracomm(comm.Split(comm.rank // split)) if split > 1 else MPI.COMM_SELF
        self._failures = self._group.Dup()
        self._ready: tuple[int, Stepper] | None = None

    def __enter__(self) -> "Ensemble":
        return self

    def __exit__(self, *error: object) -> None:
        self._release(error[0] is None)
        for comm in (self._comm, self._failures, self._group):
            if comm != MPI.COMM_SELF:
                comm.Free()

    def _release(self, in_step: bool) -> None:
        """Drop the set-up. PETSc frees parallel objects only when all their ranks ask it to."""
        self._ready = None
        if in_step and self._group.size > 1:
            from petsc4py import PETSc

            gc.collect()
            PETSc.garbage_cleanup(self._group)

    def _stepper(self, point: int) -> Stepper:
        if self._ready is None or self._ready[0] != point:
            self._release(True)
            self._ready = point, self._kind(self._models[point], self._seed, self._group)
        return self._ready[1]

    def run(
        self,
        runs: range,
        progress: str | None = None,
        folder: Folder | None = None,
        checkpoint_every: float = float("inf"),
        signals: Signals | None = None,
    ) -> Outcome:
        """Do these runs of every model, carrying on from the checkpoints in `folder`, if any.

        `progress` is the label of a progress line, or None for silence. A caller that has to
        hold off signals for longer than the runs passes its own `signals`.
        """
        comm, group = self._comm, self._group
        shares = deal(len(self._models), runs, comm.size // group.size)
        loops = {
            share: TimeLoop(self._models[share.point], share.runs, group)
            for share in shares
            if share.group == comm.rank // group.size
        }
        with ExitStack() as stack:
            fetch_warnings = stack.enter_context(warnings_once(comm))
            if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
                stack.enter_context(threadpool_limits(1))
            if folder is not None:
                with together(comm):
                    states = {share: folder.load(share) for share in loops if group.rank == 0}
                for share, loop in loops.items():
                    loop.restore(states.pop(share, {}))
                fetch_warnings()
            signals = signals or stack.enter_context(Signals(comm.size > 1))
            shift = Shift(loops, group, signals, Alarm(comm), folder, checkpoint_every)
            line = Progress(progress) if progress and comm.rank == 0 else None
            if line is not None:
                stack.callback(line.close)
            error = self._finish(shift, self._work(shift, line))
            if line is not None and error is None:
                line.show(1.0)
            fetch_warnings()
        return self._collect(loops, error)

    def _work(self, shift: Shift, line: Progress | None) -> Exception | None:
        """Step this group's shares until they are done, or there is a reason to stop."""
        total = sum(len(share.runs) for share in shift.loops)
        before = 0

        def stops(work: float) -> bool:
            if line is not None and work:
                line.show(min(work / total, 0.999))
            return shift.pause()

        try:
            for share, loop in shift.loops.items():
                if not loop.finished:
                    if stops(before + loop.work):
                        return None
                    for _ in loop.advance(self._stepper(share.point)):
                        if stops(before + loop.work):
                            return None
                before += len(share.runs)
        except Exception as error:
            if not wait(self._failures.Ibarrier(), 2 * GRACE):
                raise  # the rest of the group is waiting for this rank, and only ending frees it
            failure = out_of_memory(error) if isinstance(error, MemoryError) else error
            if isinstance(failure, DkfemError) and self._labels:
                return DkfemError(f"With {self._labels[share.point]}: {failure}")
            return failure
        return None

    def _finish(self, shift: Shift, failure: Exception | None) -> DkfemError | Interrupted | None:
        """Wait for the other groups, save if any stopped early, and agree on the reason."""
        error: BaseException | None = failure
        early = shift.alarm.meet(failure is not None or shift.stopped, shift.idle)
        number = self._comm.allreduce(shift.signals.number, MPI.MAX)
        if early or number:
            try:
                shift.save(unfinished=failure is None)
            except DkfemError as full:
                error = error or full
        if number and not self._comm.allreduce(error is not None, MPI.LOR):
            error = interruption(number, shift.folder)
        try:
            raise_together(self._comm, error)
        except (DkfemError, Interrupted) as agreed:
            return agreed
        return None

    def _collect(
        self, loops: dict[Share, TimeLoop], error: DkfemError | Interrupted | None
    ) -> Outcome:
        """Merge the shares on rank 0, one at a time and in the order of their runs."""
        comm = pkl5.Intracomm(self._comm)
        outcome = Outcome([], [], error)
        if isinstance(error, Interrupted):
            return outcome
        for loop in loops.values():
            loop.close_batch()
        held = [share for share, loop in loops.items() if self._group.rank == 0 and loop.work]
        everyones = comm.gather(held)
        if everyones is None:
            for share in held:
                comm.send((loops[share].statistics.state(), loops[share].seconds), 0)
            return outcome
        outcome.statistics = [Statistics(model) for model in self._models]
        outcome.seconds = [0.0] * len(self._models)
        shares = (share for held in everyones for share in held)
        for share in sorted(shares, key=lambda share: (share.point, share.runs.start)):
            if share.group == 0:
                loop = loops.pop(share)
                part, seconds = loop.statistics, loop.seconds
            else:
                state, seconds = comm.recv(source=share.group * self._group.size)
                part = Statistics(self._models[share.point])
                part.restore(state)
            if outcome.statistics[share.point].runs:
                outcome.statistics[share.point].merge(part)
            else:
                outcome.statistics[share.point] = part
            outcome.seconds[share.point] += seconds * self._group.size
        return outcome
