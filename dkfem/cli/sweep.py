"""`dkfem sweep`: simulate a model file over a grid of values."""

import argparse
import re
from pathlib import Path
from typing import Any

from dkfem.cli import options
from dkfem.display import say
from dkfem.errors import DkfemError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_job_arguments(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=V1,V2,...",
        help="a key of the model file and its values, like rules.0.rate=0.1,0.2; may be repeated",
    )


def _values(key: str, text: str) -> list[Any]:
    """Split at the commas that are outside brackets and quotes."""
    pieces, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += token
    if not all(piece.strip() for piece in pieces):
        raise DkfemError(f"--vary {key}={text} has an empty value. Remove the extra comma.")
    return [options.value(piece) for piece in pieces]


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    job = options.job_options(args)
    texts = options.assignments("--vary", args.vary, "rules.0.rate=0.1,0.2")
    vary = {key: _values(key, text) for key, text in texts.items()}

    from mpi4py import MPI

    from dkfem import sweep

    data = sweep(args.model, vary, **job)
    if MPI.COMM_WORLD.rank == 0 and not args.quiet:
        means = data["final_totals"].mean("run").to_series().unstack("species", sort=False)
        say(f"{data.attrs['method']}, seed {data.attrs['seed']}. Mean agents at the end:")
        say(means.to_string(max_rows=40, float_format="{:.8g}".format))
        say(f"The results are in {Path(args.out) / 'sweep.nc'}")
    return 0
