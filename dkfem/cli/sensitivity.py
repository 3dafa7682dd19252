"""`dkfem sensitivity`: find which parameters an outcome depends on."""

import argparse
from pathlib import Path

from dkfem.cli import options
from dkfem.support.display import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_study_arguments(parser, "200, and 200 for each unknown")
    parser.add_argument(
        "--of",
        action="append",
        required=True,
        metavar="OUTCOME",
        help="total:TYPE, arrival:TYPE:PLACE or time:TYPE:SHARE; may be repeated",
    )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from mpi4py import MPI

    from dkfem import sensitivity

    table = sensitivity(options.model_in(args), args.of, **options.study_options(args))
    if MPI.COMM_WORLD.rank == 0 and not args.quiet:
        say(table.to_string(float_format="{:.3f}".format))
        say(f"The table and its figure are in {Path(args.out)}")
    return 0
