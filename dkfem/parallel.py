"""Errors and warnings under MPI: every rank ends, and the user reads each message once."""

import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType, TracebackType
from typing import Any, NoReturn

from mpi4py import MPI
from mpi4py.util import pkl5

from dkfem.display import say
from dkfem.errors import DkfemError, DkfemWarning
from dkfem.limits import out_of_memory

GRACE = 5.0  # seconds for which a rank that has failed waits to see whether the others do
_FAILED, _TOLD = 32749, 32750  # tags on COMM_WORLD, sent only by a process that is ending


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a job, after it had saved what it could."""

    def __init__(self, message: str, number: int) -> None:
        super().__init__(message, number)

    def __str__(self) -> str:
        return str(self.args[0])


@contextmanager
def on_signals(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Inside, Ctrl-C, SIGTERM and a hang-up go to `handler`. Under nohup a hang-up does not."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, signal.SIG_DFL if before is None else before)


def wait(request: MPI.Request, seconds: float = float("inf")) -> bool:
    """Whether a request completes in time. Unlike MPI's own wait, this leaves the core free."""
    begun = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - begun
        if waited > seconds:
            return False
        time.sleep(min(waited / 10, 0.01))
    return True


def raise_together(comm: MPI.Intracomm, error: BaseException | None) -> None:
    """If any rank has an error, raise one on all of them: the lowest rank's, bugs first."""
    portable = error
    if error is not None and not isinstance(error, DkfemError | Interrupted):
        text = "".join(traceback.format_exception(error))
        portable = RuntimeError(f"Rank {comm.rank} failed.\n{text}")
    wait(comm.Ibarrier())
    errors = [other for other in comm.allgather(portable) if other is not None]
    if errors:
        first = min(errors, key=lambda e: (type(e) is not RuntimeError, type(e) is Interrupted))
        raise error if error is not None and str(first) == str(portable) else first


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what a block raises on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    raise_together(comm, error)


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Do something on rank 0 alone. Every rank gets its value or its error."""
    with together(comm):
        value = work() if comm.rank == 0 else None
    return value if comm.size == 1 else pkl5.Intracomm(comm).bcast(value)  # type: ignore[return-value]


@contextmanager
def warnings_once(comm: MPI.Intracomm) -> Iterator[Callable[[], None]]:
    """Show each `DkfemWarning` once, on rank 0. Yields a collective that fetches the others'."""
    seen: dict[str, None] = {}
    previous = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, DkfemWarning):
            previous(message, category, *where, **more)
        elif str(message) not in seen:
            seen[str(message)] = None
            if comm.rank == 0:
                previous(message, category, *where, **more)

    def fetch() -> None:
        for messages in (comm.gather(list(seen)) or [])[1:]:
            for message in messages:
                show(DkfemWarning(message), DkfemWarning, __file__, 0)

    warnings.showwarning = show
    try:
        yield fetch
    finally:
        warnings.showwarning = previous


def _describe(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for an error."""
    if isinstance(error, DkfemError):
        return f"error: {error}", 2
    if isinstance(error, MemoryError):
        return f"error: {out_of_memory(error)}", 2
    if isinstance(error, Interrupted):
        return str(error), 128 + error.args[1]
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", 130
    if isinstance(error, BrokenPipeError):
        return "Stopped, as nothing reads the output any more.", 141
    return "".join(traceback.format_exception(error)).rstrip(), 1


def _end(error: BaseException) -> NoReturn:
    """Print one message for all the ranks that have failed, and end the job."""
    message, status = _describe(error)
    world = MPI.COMM_WORLD
    others = [rank for rank in range(world.size) if rank != world.rank]
    heard: dict[int, set[int]] = {_FAILED: set(), _TOLD: set()}

    def announce(tag: int) -> None:
        for rank in others:
            world.Isend(b"", rank, tag).Free()

    def listen(seconds: float, enough: Callable[[], bool]) -> None:
        deadline, source = time.monotonic() + seconds, MPI.Status()
        while not enough() and time.monotonic() < deadline:
            time.sleep(0.005)
            for tag, ranks in heard.items():
                while world.Iprobe(MPI.ANY_SOURCE, tag, source):
                    world.Recv(bytearray(), source.Get_source(), tag)
                    ranks.add(source.Get_source())

    say("", end="")
    announce(_FAILED)
    listen(GRACE, lambda: len(heard[_FAILED]) == len(others))
    if any(rank < world.rank for rank in heard[_FAILED]):
        listen(2 * GRACE, lambda: bool(heard[_TOLD]))
    if not heard[_TOLD]:
        say(message, sys.stderr)
        announce(_TOLD)
    if len(heard[_FAILED]) < len(others):
        # The rest may be waiting for this rank, and only the launcher can end them. Told this
        # way it reports our status, not the signal that it ends them with. It gets a moment to
        # pass on the message, and MPI's own line is left out.
        time.sleep(0.2)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        world.Abort(status)
    raise SystemExit(status)


def guard_script() -> None:
    """Under MPI, make an error that nothing catches end all ranks with one message."""

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        _end(error)

    if MPI.COMM_WORLD.size > 1 and sys.excepthook is sys.__excepthook__:
        sys.excepthook = hook


@contextmanager
def one_message() -> Iterator[None]:
    """Report as the `dkfem` command does. Wrap a script in it, or decorate its main function.

    Warnings print once, without a source line. A `DkfemError` on any rank prints once, without a
    traceback, and ends all ranks with status 2. A signal ends them with 128 plus its number.
    """
    previous = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if MPI.COMM_WORLD.rank > 0:
            return
        if issubclass(category, DkfemWarning):
            say(f"warning: {message}", sys.stderr)
        else:
            previous(message, category, *where, **more)

    def stop(number: int, frame: FrameType | None) -> None:
        # One signal can arrive twice, from the terminal or the scheduler and from the launcher.
        if not stops or time.monotonic() > stops[-1][1] + 1:
            stops.append((Interrupted("Interrupted.", number), time.monotonic()))
            raise stops[-1][0]

    stops: list[tuple[Interrupted, float]] = []
    warnings.showwarning = show
    try:
        with on_signals(stop):
            try:
                yield
            except (Exception, KeyboardInterrupt) as error:
                # A library that is being loaded turns an interruption into an error of its own.
                _end(stops[0][0] if stops else error)
    finally:
        warnings.showwarning = previous
