"""Compiling UFL forms, safely when processes share a cache and when a compile was cut short.

FFCx compiles in the cache itself, and marks that by a file which outlives a killed process. Here
each process compiles in a folder of its own, and a finished form enters the cache by one rename.
That needs no lock, which many shared file systems lack.
"""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import logging
import os
import shlex
import shutil
import sysconfig
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import cffi
import ffcx.naming
import ufl
from dolfinx import fem, jit

from dkfem.support.errors import DkfemError
from dkfem.support.surroundings import own_jit_options


def compile_form(form: ufl.Form) -> fem.Form:
    """`dolfinx.fem.form`, with a `DkfemError` on all ranks of the mesh if any cannot compile."""
    with own_jit_options(), ExitStack() as stack:
        problem, folder = "", _entry(form)
        try:
            if not _loads(form, folder):
                entry, folder = folder, _scratch(folder.parent, stack)
                _compile(form, folder)
                _keep(folder, entry, stack)
        except (cffi.VerificationError, ImportError, OSError) as error:
            problem = _explain(error, folder.parent)
        for message in form.ufl_domain().ufl_cargo().comm.allgather(problem):
            if message:
                raise DkfemError(message)
        return fem.form(form, jit_options={"cache_dir": folder}, jit_comm=MPI.COMM_SELF)


def _entry(form: ufl.Form) -> Path:
    """The folder in the cache for this form, compiled by this Python with these options."""
    options = jit.get_options()
    cache = options.pop("cache_dir") / "dkfem"
    settings = options, ffcx.get_options(), sysconfig.get_config_vars("CFLAGS", "SOABI")
    return cache / ffcx.naming.compute_signature([form], repr(settings))


def _compile(form: ufl.Form, folder: Path) -> None:
    handlers = logging.root.handlers.copy()  # FFCx swaps them, and back only on success
    try:
        fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": folder})
    finally:
        logging.root.handlers = handlers


def _loads(form: ufl.Form, entry: Path) -> bool:
    """Whether the cache has the form. A damaged entry is removed."""
    if not os.path.isdir(entry):
        return False
    with suppress(ImportError, OSError):
        if any(entry.glob("*.c.cached")):
            _compile(form, entry)
            return True
    shutil.rmtree(entry, ignore_errors=True)
    return False


def _scratch(cache: Path, stack: ExitStack) -> Path:
    """A folder for this process alone. Elsewhere than in the cache, it may not allow libraries."""
    try:
        cache.mkdir(parents=True, exist_ok=True)
        folder = TemporaryDirectory(prefix="partial-", dir=cache, ignore_cleanup_errors=True)
    except OSError:
        folder = TemporaryDirectory(ignore_cleanup_errors=True)
    return Path(stack.enter_context(folder))


def _keep(compiled: Path, entry: Path, stack: ExitStack) -> None:
    """Put a copy in the cache, unless there is no room or another process was quicker."""
    with suppress(OSError):
        copy = shutil.copytree(compiled, _scratch(entry.parent, stack) / "copy")
        for path in copy.glob("*.so"):
            with path.open("rb") as library:
                os.fsync(library.fileno())
        copy.rename(entry)


def _explain(error: Exception, cache: Path) -> str:
    command = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    compiler = shlex.split(command)[0]
    if shutil.which(compiler) is None:
        return (
            f"FEniCSx needs a C compiler for its forms, and '{compiler}' was not found. Install "
            "one (on Debian or Ubuntu: sudo apt install gcc libc6-dev), or name yours in CC."
        )
    if not (Path(sysconfig.get_path("include")) / "Python.h").exists():
        package = f"python{sysconfig.get_python_version()}-dev"
        return (
            "FEniCSx needs Python's C headers for its forms, and Python.h was not found. Install "
            f"them (on Debian or Ubuntu: sudo apt install {package})."
        )
    return (
        f"FEniCSx could not compile a form with '{compiler}' in {cache} ({error}). Check that the "
        "compiler works and the disk has room, or name another in CC or XDG_CACHE_HOME."
    )
