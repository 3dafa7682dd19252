"""`dkfem fit`: find the parameters that match dated sites or counts."""

import argparse
from pathlib import Path

from dkfem.cli import options
from dkfem.support.display import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_study_arguments(parser, "100, and 50 for each unknown")
    parser.add_argument(
        "--folds", type=options.whole, metavar="K", help="also cross-validate, in K parts"
    )


def run(args: argparse.Namespace) -> int:
    """Run the command. The status is 0 whatever the fit's warnings are."""
    from mpi4py import MPI

    from dkfem import fit

    found = fit(options.model_in(args), folds=args.folds, **options.study_options(args))
    if MPI.COMM_WORLD.rank == 0 and not args.quiet:
        say(f"{found}\nThe report is in {Path(args.out) / 'fit.html'}")
    return 0
