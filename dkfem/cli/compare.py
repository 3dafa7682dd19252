"""`dkfem compare`: test the density methods against particles on a model file."""

import argparse
from pathlib import Path

from dkfem.cli import options
from dkfem.support.display import say

_PASSED_ON = (
    "methods", "runs", "seed", "species", "share", "mean_tolerance", "spread_tolerance",
    "minutes", "out", "overwrite",
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add, whole = parser.add_argument, options.whole
    add("model", metavar="MODEL.toml", help="the model file")
    add("--out", required=True, metavar="DIR", help="the folder for the report")
    add("--methods", "--method", metavar="A,B", help="default: hybrid,galerkin,pde")
    add("--runs", type=whole, metavar="R", help="of each method (default: until it has a verdict)")
    add("--minutes", type=float, help="without --runs, the processor time allowed (default: 5)")
    add("--seed", type=whole, metavar="S", help="the random seed (default: a new one)")
    add("--species", metavar="NAME", help="the type to time (default: the one that gains most)")
    add("--share", type=float, help="the share of the agents that it must reach (default: 0.75)")
    add("--mean-tolerance", type=float, metavar="T", help="for means and chances (default: 0.05)")
    add("--spread-tolerance", type=float, metavar="T", help="for spreads (default: 0.15)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="as for dkfem run")
    add("--overwrite", action="store_true", help="replace the comparison in DIR")
    add("--quiet", action="store_true", help="print only the verdicts, warnings and errors")


def run(args: argparse.Namespace) -> int:
    """Run the command. The status is 0 whatever the verdicts are."""
    from mpi4py import MPI

    from dkfem import compare

    model = options.model_in(args)
    given = {name: getattr(args, name) for name in _PASSED_ON if getattr(args, name) is not None}
    comparison = compare(model, progress=not args.quiet, **given)
    if MPI.COMM_WORLD.rank > 0:
        return 0
    if args.quiet:
        say("\n".join(f"{name}: {verdict}" for name, verdict in comparison.verdicts.items()))
    else:
        say(f"{comparison}\nThe report is in {Path(args.out) / 'comparison.html'}")
    return 0
