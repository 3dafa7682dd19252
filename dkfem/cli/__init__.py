"""The `dkfem` command.

A command has two functions: `declare_NAME(parser)` adds its arguments, and `NAME(args)` runs it.
Only the second loads the rest of dkfem, so that help comes at once.
"""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from dkfem import __version__
from dkfem.cli import doctor, example, jobs, mesh
from dkfem.support import launcher
from dkfem.support.errors import DkfemError

COMMANDS = {
    "run": (jobs, "simulate a model file"),
    "compare": (jobs, "test the density methods against particles on a model file"),
    "sweep": (jobs, "simulate a model file at many values of its keys"),
    "fit": (jobs, "find the parameters that match dated sites or counts"),
    "rank": (jobs, "find which of several fits predicts the same data best"),
    "sensitivity": (jobs, "find which parameters an outcome depends on"),
    "mesh": (mesh, "report on, convert or draw a mesh or an outline"),
    "example": (example, "copy an example model and its data into a folder"),
    "doctor": (doctor, "check the installation"),
}


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks there are."""

    def error(self, message: str) -> NoReturn:
        raise DkfemError(f"{message[:1].upper()}{message[1:]}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if launcher.rank() == 0:
            super()._print_message(message, file)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dkfem",
        description="Simulate agents that wander and interact, as stochastic densities.",
        epilog="Every command also works under mpirun. Start with: dkfem example double-well demo",
    )
    parser.add_argument("--version", action="version", version=f"dkfem {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (module, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        getattr(module, f"declare_{name}")(command)
    return parser


def _guarded(args: argparse.Namespace | DkfemError) -> int:
    """Run a command, or report a mistake in its arguments, with one message for all ranks."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, os.environ.get("OMP_NUM_THREADS", "1"))
    gc.set_threshold(20_000)  # or a tenth of the start goes on searching new modules for garbage
    try:
        launcher.check_or_exit()  # before MPI starts, since under the wrong launcher it may abort
        from dkfem.support.ending import one_message
    except KeyboardInterrupt:
        return 130

    with one_message():
        if isinstance(args, DkfemError):
            raise args
        getattr(COMMANDS[args.command][0], args.command)(args)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line. A user's mistake exits with status 2."""
    parser = _parser()
    words = list(sys.argv[1:] if argv is None else argv)
    while "--petsc" in words[:-1]:  # or argparse takes a lone -ksp_view for one of our options
        at = words.index("--petsc")
        words[at : at + 2] = [f"--petsc={words[at + 1]}"]
    try:
        args = parser.parse_args(words)
    except DkfemError as mistake:
        return _guarded(mistake)
    if args.command is None:
        parser.print_help()
        return 0
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a name that the locale lacks is no reason to fail
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    if args.command == "doctor":  # it has to work where MPI does not
        return doctor.doctor(args)
    return _guarded(args)
