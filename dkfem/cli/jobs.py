"""The commands that run a model file (run, sweep, compare, fit and sensitivity), and rank."""

import argparse
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dkfem
from dkfem import methods
from dkfem.support.display import say
from dkfem.support.errors import DkfemError
from dkfem.support.text import typed_value

_UNKNOWNS = "the model file; parameters with a prior are unknown"
_PASSED_ON = (
    "method", "methods", "runs", "seed", "out", "resume", "overwrite", "checkpoint_every", "split",
    "folds", "until", "cal_bp", "species", "share", "mean_tolerance", "spread_tolerance",
    "minutes",
)  # fmt: skip


def _whole(text: str) -> int:
    """A whole number, which may be written like 1e4."""
    try:
        return int(float(text)) if float(text) % 1 == 0 and "e" in text.lower() else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a whole number") from None


def _assignments(flag: str, texts: Iterable[str], example: str) -> dict[str, str]:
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


def _add_shared(parser: argparse.ArgumentParser, runs: str, model: str = "the model file") -> None:
    """What every job takes. `runs` and `model` are the help for those two."""
    add = parser.add_argument
    add("model", metavar="MODEL.toml", help=model)
    add("--out", required=True, metavar="DIR", help="the folder for the results")
    add("--runs", type=_whole, metavar="R", help=runs)
    add("--seed", type=_whole, metavar="S", help="the random seed (default: a new one)")
    add("--resume", action="store_true", help="carry on with the job in DIR, if there is one")
    add("--overwrite", action="store_true", help="replace the results in DIR")
    add("--quiet", action="store_true", help="print only warnings, errors and verdicts")


def _add_method(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", help=f"{', '.join(methods.NAMES)} (default: hybrid)")


def _add_set(parser: argparse.ArgumentParser) -> None:
    text = "use another value for a key of the model file; may be repeated"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def _add_ensemble(parser: argparse.ArgumentParser) -> None:
    """What `run` and `sweep` take."""
    _add_shared(parser, "how many realisations (default: 1)")
    _add_method(parser)
    add = parser.add_argument
    add("--checkpoint-every", type=float, metavar="SECONDS", help="between saves (default: 60)")
    add("--split", type=_whole, metavar="RANKS", help="MPI ranks that share the mesh of each run")
    add("--petsc", metavar="OPTIONS", help='PETSc options, like --petsc "-ksp_type cg"')
    add("--no-pictures", action="store_true", help="write only the netCDF file")


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments for the job's function. Call it before anything starts PETSc."""
    if getattr(args, "petsc", None):
        os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {args.petsc}"
    given = {name: value for name in _PASSED_ON if (value := getattr(args, name, None)) is not None}
    return given | {"progress": not args.quiet}


def _model(args: argparse.Namespace) -> "dkfem.Model":
    """The model of the file, with the values of --set."""
    from mpi4py import MPI

    from dkfem.support.parallel import together

    texts = _assignments("--set", args.set, "rules.0.rate=0.2")
    with together(MPI.COMM_WORLD):
        return dkfem.Model.from_file(args.model, {k: typed_value(v) for k, v in texts.items()})


def _tell(args: argparse.Namespace, *lines: object, always: bool = False) -> None:
    """Print on rank 0, unless the command is to be quiet."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0 and (always or not args.quiet):
        say("\n".join(map(str, lines)))


def declare_run(parser: argparse.ArgumentParser) -> None:
    _add_ensemble(parser)
    _add_set(parser)


def run(args: argparse.Namespace) -> None:
    options, model = _options(args), _model(args)
    size = f"{args.model}: {len(model.domain.points)} nodes, {len(model.domain.cells)} cells"
    _tell(args, size, *(f"note: {note}" for note in model.domain.notes))
    result = dkfem.simulate(model, report=not args.no_pictures, **options)
    _tell(args, _summary(result), f"The results are in {Path(args.out, 'result.nc')}")


def _summary(result: "dkfem.Result") -> str:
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


def declare_sweep(parser: argparse.ArgumentParser) -> None:
    _add_ensemble(parser)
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


def sweep(args: argparse.Namespace) -> None:
    options = _options(args)
    options.update(report=not args.no_pictures, fields=not args.no_fields)
    texts = _assignments("--vary", args.vary, "rules.0.rate=0.1,0.2")
    vary = {key: _values(key, text) for key, text in texts.items()}
    data = dkfem.sweep(args.model, vary or args.points, **options)
    final = data["final_totals"].mean("run")
    means = final.to_series().unstack("species", sort=False)
    if args.points:
        means.index = final["point"].to_dataframe().set_index([*json.loads(data.varied)]).index
    title = f"{data.attrs['method']}, seed {data.attrs['seed']}. Mean agents at the end:"
    table = means.to_string(max_rows=40, float_format="{:.8g}".format)
    _tell(args, title, table, f"The results are in {Path(args.out, 'sweep.nc')}")


def declare_compare(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser, "of each method (default: until it has a verdict)")
    _add_set(parser)
    add = parser.add_argument
    add("--methods", "--method", metavar="A,B", help="default: hybrid,galerkin,pde")
    add("--minutes", type=float, help="without --runs, the processor time allowed (default: 5)")
    add("--species", metavar="NAME", help="the type to time (default: the one that gains most)")
    add("--share", type=float, help="the share of the agents that it must reach (default: 0.75)")
    add("--mean-tolerance", type=float, metavar="T", help="for means and chances (default: 0.05)")
    add("--spread-tolerance", type=float, metavar="T", help="for spreads (default: 0.15)")


def compare(args: argparse.Namespace) -> None:
    comparison = dkfem.compare(_model(args), **_options(args))
    _tell(args, comparison, f"The report is in {Path(args.out, 'comparison.html')}")
    if args.quiet:
        _tell(args, *(f"{name}: {word}" for name, word in comparison.verdicts.items()), always=True)


def declare_fit(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser, "how many simulations (default: 100, and 50 for each unknown)", _UNKNOWNS)
    _add_method(parser)
    _add_set(parser)
    add = parser.add_argument
    add("--folds", type=_whole, metavar="K", help="also cross-validate, in K parts")
    add("--until", type=float, metavar="T", help="fit what was known at T, and predict the rest")
    text = "hold a parameter at its value, or at another; also like lag=0; may be repeated"
    add("--fix", action="append", default=[], metavar="NAME[=VALUE]", help=text)
    add("--cal-bp", action="store_true", help="show dates in calibrated years before 1950")


def fit(args: argparse.Namespace) -> None:
    valued = _assignments("--fix", [text for text in args.fix if "=" in text], "growth=0.02")
    fix = dict.fromkeys(text.strip() for text in args.fix if "=" not in text)
    fix |= {name: typed_value(text) for name, text in valued.items()}
    found = dkfem.fit(_model(args), fix=fix, **_options(args))
    _tell(args, found, f"The report is in {Path(args.out, 'fit.html')}")


def declare_rank(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fits", nargs="+", metavar="FIT", help="the folders of two or more fits to the same data")
    add("--out", metavar="DIR", help="a folder for rank.csv, rank.html and rank.png")
    add("--overwrite", action="store_true", help="replace the ranking in DIR")
    parser.set_defaults(quiet=False)


def rank(args: argparse.Namespace) -> None:
    table = dkfem.rank(args.fits, out=args.out, overwrite=args.overwrite)
    _tell(args, table.attrs["report"])
    if args.out:
        _tell(args, f"The report is in {Path(args.out, 'rank.html')}")


def declare_sensitivity(parser: argparse.ArgumentParser) -> None:
    _add_shared(parser, "how many simulations (default: 200, and 200 for each unknown)", _UNKNOWNS)
    _add_method(parser)
    _add_set(parser)
    text = "total:TYPE, arrival:TYPE:PLACE or time:TYPE:SHARE; may be repeated"
    parser.add_argument("--of", action="append", required=True, metavar="OUTCOME", help=text)


def sensitivity(args: argparse.Namespace) -> None:
    table = dkfem.sensitivity(_model(args), args.of, **_options(args))
    text = table.to_string(float_format="{:.3f}".format)
    _tell(args, text, f"The table and its figure are in {Path(args.out)}")
