"""Compiling UFL forms, safely when processes share a cache and when a compile was cut short.

FFCx marks a compile in progress by a file that outlives a killed process, and whoever finds that
file waits and then gives up. Here a lock that dies with its process takes over that role.
"""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import fcntl
import logging
import os
import shlex
import shutil
import sysconfig
import tempfile
from contextlib import ExitStack
from pathlib import Path

import cffi
import ufl
from dolfinx import fem, jit

from dkfem.errors import DkfemError


def compile_form(form: ufl.Form) -> fem.Form:
    """`dolfinx.fem.form`, with a `DkfemError` on all ranks of the mesh if any cannot compile."""
    problem = ""
    with ExitStack() as lock, ExitStack() as scratch:
        cache = _lock_cache(lock) or Path(scratch.enter_context(tempfile.TemporaryDirectory()))
        try:
            try:
                _compile(form, cache)
            except ImportError:  # a damaged library in the cache
                _discard(cache, finished=True)
                _compile(form, cache)
        except (cffi.VerificationError, ImportError, OSError) as error:
            problem = _explain(error, cache)
        lock.close()  # the rest is collective, and other ranks may be waiting for the lock
        for message in form.ufl_domain().ufl_cargo().comm.allgather(problem):
            if message:
                raise DkfemError(message)
        return fem.form(form, jit_options={"cache_dir": cache}, jit_comm=MPI.COMM_SELF)


def _compile(form: ufl.Form, cache: Path) -> None:
    _discard(cache, finished=False)
    handlers = logging.root.handlers.copy()  # FFCx swaps them, and back only on success
    try:
        fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": cache})
    finally:
        logging.root.handlers = handlers


def _lock_cache(lock: ExitStack) -> Path | None:
    """The cache folder, for this process alone until `lock` closes. None if that cannot be had."""
    cache = jit.get_options()["cache_dir"] / "dkfem"
    try:
        cache.mkdir(parents=True, exist_ok=True)
        fcntl.flock(lock.enter_context((cache / "lock").open("a")), fcntl.LOCK_EX)
    except OSError:
        return None
    return cache


def _discard(cache: Path, *, finished: bool) -> None:
    """Remove what unfinished compiles left behind, and on request the finished ones too."""
    names = set(os.listdir(cache))
    for name in names:
        module = name.partition(".")[0]
        complete = {f"{module}.c", f"{module}.c.cached"} <= names
        if name.startswith("libffcx") and (finished or not complete):
            (cache / name).unlink(missing_ok=True)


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
