"""Reasons to stop between two steps: a signal, or a failure in another group of ranks."""

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from types import FrameType

from mpi4py import MPI

from dkfem.parallel import Interrupted, on_signals, wait
from dkfem.runs.folder import Folder


def interruption(number: int, folder: Folder | None) -> Interrupted:
    """What to raise for a signal, once the work is saved in `folder`."""
    message = "Interrupted."
    if folder is not None:
        message += (
            f" The work so far is saved in '{folder.path}'. To carry on, repeat the command with "
            "--resume (resume=True)."
        )
    return Interrupted(message, number)


class Signals:
    """Inside this context, signals only set `number`. A later Ctrl-C acts at once."""

    def __init__(self, active: bool) -> None:
        self.number = 0
        self._since = 0.0
        self._stack, self._active = ExitStack(), active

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
