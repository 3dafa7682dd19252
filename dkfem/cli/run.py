"""`dkfem run`: simulate a model file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from dkfem.cli import options
from dkfem.support.display import say

if TYPE_CHECKING:
    from dkfem import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_job_arguments(parser)
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="use another value for a key of the model file; may be repeated",
    )


def _summary(result: "Result") -> str:
    """How many agents of each type there were at the start and at the end."""
    data = result.dataset
    runs, times, names = data.sizes["run"], data["time"].values, data["species"].values
    lines = [
        f"{data.attrs['method']}, {runs} run{'s' * (runs > 1)}, seed {data.attrs['seed']}, "
        f"{data.attrs['seconds']:.3g} s of stepping",
        f"Agents at times {times[0]:g} and {times[-1]:g}{' (mean ± s.d.)' * (runs > 1)}:",
    ]
    for name, totals in zip(names, data["totals"].values.transpose(2, 1, 0), strict=True):
        spread = f" ± {totals[-1].std(ddof=1):.3g}" if runs > 1 else ""
        lines.append(
            f"  {name:{max(map(len, names))}}  {totals[0].mean():>12.8g}  "
            f"{totals[-1].mean():>12.8g}{spread}"
        )
    return "\n".join(lines)


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    from mpi4py import MPI

    job = options.job_options(args)
    speaks = MPI.COMM_WORLD.rank == 0 and not args.quiet
    model = options.model_in(args, "rules.0.rate=0.2")
    if speaks:
        domain = model.domain
        say(f"{args.model}: {len(domain.points)} nodes, {len(domain.cells)} cells")
        for note in domain.notes:
            say(f"note: {note}")

    from dkfem import simulate

    result = simulate(model, **job)
    if speaks:
        say(f"{_summary(result)}\nThe results are in {Path(args.out) / 'result.nc'}")
    return 0
