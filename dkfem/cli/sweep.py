"""`dkfem sweep`: simulate a model file at many values of its keys."""

import argparse
import json
import re
from pathlib import Path
from typing import Any

from dkfem.cli import options
from dkfem.support.display import say
from dkfem.support.errors import DkfemError
from dkfem.support.text import typed_value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_job_arguments(parser)
    points = parser.add_mutually_exclusive_group(required=True)
    points.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=V1,V2,...",
        help="a key of the model file and its values, like rules.0.rate=0.1,0.2; may be repeated",
    )
    points.add_argument(
        "--points", metavar="TABLE", help="a row for each point, a column for each key"
    )
    parser.add_argument("--no-fields", action="store_true", help="keep no densities or maps")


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
    return [typed_value(piece) for piece in pieces]


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    job = options.job_options(args)
    texts = options.assignments("--vary", args.vary, "rules.0.rate=0.1,0.2")
    vary = {key: _values(key, text) for key, text in texts.items()}

    from mpi4py import MPI

    from dkfem import sweep

    data = sweep(args.model, vary or args.points, fields=not args.no_fields, **job)
    if MPI.COMM_WORLD.rank == 0 and not args.quiet:
        final = data["final_totals"].mean("run")
        means = final.to_series().unstack("species", sort=False)
        if args.points:
            means.index = final["point"].to_dataframe().set_index([*json.loads(data.varied)]).index
        say(f"{data.attrs['method']}, seed {data.attrs['seed']}. Mean agents at the end:")
        say(means.to_string(max_rows=40, float_format="{:.8g}".format))
        say(f"The results are in {Path(args.out) / 'sweep.nc'}")
    return 0
