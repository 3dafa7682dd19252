"""Reasons to stop between two steps: a signal, or a failure in another group of ranks."""

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from types import FrameType

from mpi4py import MPI

from dkfem.support.ending import on_signals
from dkfem.support.errors import Interrupted
from dkfem.support.parallel import wait


class Signals:
    """Inside this context, signals only set `number`. A later Ctrl-C acts at once.

    That is so only if other ranks need telling (`shared`), or there is a `folder` to save in.
    """

    def __init__(self, shared: bool, folder: Path | None = None) -> None:
        self.number, self._since, self._folder = 0, 0.0, folder
        self._stack, self._active = ExitStack(), shared or folder is not None

    def interruption(self, number: int) -> Interrupted:
        """What to raise for a signal, once the work is saved."""
        message = "Interrupted."
        if self._folder is not None:
            message += (
                f" The work so far is saved in '{self._folder}'. To carry on, repeat the command "
                "with --resume (resume=True)."
            )
        return Interrupted(message, number)

    def __enter__(self) -> "Signals":
        if self._active:
            self._stack.enter_context(on_signals(self._note))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if not self.number:
            self.number, self._since = number, time.monotonic()
        # One Ctrl-C can arrive twice, from the terminal and from the launcher.
        elif number == signal.SIGINT and time.monotonic() > self._since + 1:
            raise KeyboardInterrupt


class Alarm:
    """Lets groups work at their own pace, yet stop soon after any one of them has to."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm

    def heard(self) -> bool:
        """Whether another rank has raised the alarm."""
        return self._comm.size > 1 and self._comm.Iprobe()

    def meet(self, raised: bool, meanwhile: Callable[[], None]) -> bool:
        """Raise the alarm or not, and wait for all ranks. Returns whether any raised it."""
        comm = self._comm
        others = [rank for rank in range(comm.size) if rank != comm.rank]
        sent = [comm.Isend(b"", rank) for rank in others if raised]
        barrier = comm.Ibarrier()
        while not wait(barrier, 0.1):
            meanwhile()
        alarms = comm.allreduce(int(raised))
        for _ in range(alarms - raised):
            comm.Recv(bytearray())
        MPI.Request.Waitall(sent)
        return alarms > 0
