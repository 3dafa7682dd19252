"""Keeping MPI ranks in step: each gets an error that any has, and a warning shows once."""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

from dkfem.support.errors import DkfemError, DkfemWarning, Interrupted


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
    """Do something on MPI rank 0 alone, such as writing a file.

    Args:
        comm: the ranks, all of which make this call.
        work: a function without arguments.

    Returns:
        What `work` returns, on every rank. If it raises an error, every rank does.

    Examples:
        >>> import dkfem
        >>> from mpi4py import MPI
        >>> dkfem.on_root(MPI.COMM_WORLD, lambda: print("once, however many ranks there are"))
        once, however many ranks there are
    """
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
