"""Keep the working folder and the libraries' start-up from changing what dkfem does.

PETSc, DOLFINx, FFCx, UCX, numba and matplotlib each obey a file of settings in the working folder.
That folder may have come from anyone, and some of the settings run commands.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from functools import cache
from importlib import import_module
from types import ModuleType

# Those that PETSc answers with MPI_Abort, and that are no sign of a crash.
_TAKEN_SIGNALS = ("SIGHUP", "SIGPIPE", "SIGQUIT", "SIGTERM", "SIGURG")


def import_elsewhere(name: str) -> ModuleType:
    """Import a library that would otherwise read its settings from the working folder."""
    if name in sys.modules:
        return sys.modules[name]
    with chdir(os.sep):
        return import_module(name)


def _restore_signals() -> None:
    """Python still remembers the handlers that a library has replaced."""
    if threading.current_thread() is threading.main_thread():
        for number in (signal.Signals[name] for name in _TAKEN_SIGNALS):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


@cache
def load_mpi() -> ModuleType:
    """`mpi4py.MPI`. Its UCX would read ucx.conf, and answer a hang-up with a flood of logs."""
    module = import_elsewhere("mpi4py.MPI")
    _restore_signals()
    return module


@cache
def start_petsc() -> bool:
    """Start PETSc without its files of options or its signal handlers.

    Returns whether the caller's program had started it already, with such a file at hand.
    """
    load_mpi()
    if "petsc4py.PETSc" in sys.modules:
        _restore_signals()
        return os.path.isfile(".petscrc") or os.path.isfile("petscrc")
    import_module("petsc4py").init(["dkfem", "-skip_petscrc", "-no_signal_handler"])
    options = import_module("petsc4py.PETSc").Options()
    del options["skip_petscrc"], options["no_signal_handler"]
    return False


@contextmanager
def own_petsc_options() -> Iterator[dict[str, str]]:
    """Inside, PETSc has just the options that it yields: none from the working folder."""
    tainted = start_petsc()
    options = import_module("petsc4py.PETSc").Options()
    hidden = options.getAll() if tainted else {}
    for name in hidden:
        del options[name]
    try:
        if tainted:
            options.insertString(os.environ.get("PETSC_OPTIONS", ""))
        yield options.getAll()
    finally:
        for name, value in hidden.items():
            options[name] = value or None


def petsc_options() -> str:
    """The PETSc options that dkfem's solvers obey, as they would be typed."""
    with own_petsc_options() as options:
        return " ".join(f"-{name} {value or ''}".strip() for name, value in options.items())


@contextmanager
def own_jit_options() -> Iterator[None]:
    """Inside, DOLFINx and FFCx compile with the user's own settings, not the working folder's."""
    readers = [import_module(name)._load_options for name in ("dolfinx.jit", "ffcx.options")]
    try:
        with chdir(os.sep):
            for reader in readers:
                reader.cache_clear()
                reader()
        yield
    finally:
        for reader in readers:
            reader.cache_clear()
