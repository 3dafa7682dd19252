"""Arguments that several commands share."""

import argparse
import os
from collections.abc import Iterable
from typing import Any

from dkfem import methods
from dkfem.support.errors import DkfemError
from dkfem.support.text import typed_value


def whole(text: str) -> int:
    """A whole number, which may be written like 1e4."""
    try:
        return int(float(text)) if float(text) % 1 == 0 and "e" in text.lower() else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number") from None


def assignments(flag: str, texts: Iterable[str], example: str) -> dict[str, str]:
    """The two sides of each KEY=TEXT."""
    sides: dict[str, str] = {}
    for text in texts:
        key, _, right = (part.strip() for part in text.partition("="))
        if not (key and right):
            raise DkfemError(f"{flag} is '{text}'. Write it like {flag} {example}.")
        if key in sides:
            raise DkfemError(f"{flag} names '{key}' twice. Give each key once.")
        sides[key] = right
    return sides


def add_job_arguments(parser: argparse.ArgumentParser) -> None:
    """The model file, and the options of `simulate`."""
    add = parser.add_argument
    add("model", metavar="MODEL.toml", help="the model file")
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--method", default="hybrid", help=f"{', '.join(methods.NAMES)} (default: hybrid)")
    add("--runs", type=whole, default=1, metavar="R", help="how many realisations (default: 1)")
    add("--seed", type=whole, metavar="S", help="the random seed (default: a new one)")
    add("--resume", action="store_true", help="carry on with the job in DIR, if there is one")
    add("--overwrite", action="store_true", help="replace the results in DIR")
    add(
        "--checkpoint-every",
        type=float,
        metavar="SECONDS",
        help="the time between checkpoints (default: 60)",
    )
    add("--split", type=whole, metavar="RANKS", help="MPI ranks that share the mesh of each run")
    add("--petsc", metavar="OPTIONS", help='PETSc options, like --petsc "-ksp_type cg"')
    add("--no-pictures", action="store_true", help="write only the netCDF file")
    add("--quiet", action="store_true", help="print only warnings and errors")


def job_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for `simulate` or `sweep`. Call it before anything starts PETSc."""
    if args.petsc:
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {args.petsc}"
    names = ("method", "runs", "seed", "out", "resume", "overwrite", "checkpoint_every", "split")
    given = {name: getattr(args, name) for name in names if getattr(args, name) is not None}
    return given | {"report": not args.no_pictures, "progress": not args.quiet}


def add_study_arguments(parser: argparse.ArgumentParser, budget: str) -> None:
    """The model file, and the options that `fit` and `sensitivity` share."""
    add = parser.add_argument
    add("model", metavar="MODEL.toml", help="the model file; parameters with a prior are unknown")
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--runs", type=whole, metavar="BUDGET", help=f"how many simulations (default: {budget})")
    add("--method", default="hybrid", help=f"{', '.join(methods.NAMES)} (default: hybrid)")
    add("--seed", type=whole, metavar="S", help="the random seed (default: a new one)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="as for dkfem run")
    add("--resume", action="store_true", help="carry on with the runs in DIR, if there are any")
    add("--overwrite", action="store_true", help="replace the results in DIR")
    add("--quiet", action="store_true", help="print only warnings and errors")


def study_options(args: argparse.Namespace) -> dict[str, Any]:
    """Those options, as arguments."""
    names = ("runs", "method", "seed", "out", "resume", "overwrite")
    return {name: getattr(args, name) for name in names} | {"progress": not args.quiet}


def model_in(args: argparse.Namespace, example: str = "time.step=0.5") -> Any:
    """The model of the file, with the values of --set."""
    from mpi4py import MPI

    from dkfem.support.parallel import together

    texts = assignments("--set", args.set, example)
    with together(MPI.COMM_WORLD):
        from dkfem import Model

        return Model.from_file(args.model, {key: typed_value(v) for key, v in texts.items()})
