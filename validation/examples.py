"""Hybrid against particles on the examples: a Markdown table, with standard errors."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from _tables import header, row

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"
SEED = 1

# For each example, the runs of `compare` and its main observable.
MAIN = {
    "sir": (100, "time to 50% R"),
    "settlements": (160, "clusters"),
    "predator-prey": (40, "total of lynx"),
    "yeast": (40, "time to 50% active"),
}

type Row = tuple[str, ...]


def compared(name: str, model: dkfem.Model, effort: float) -> Iterator[Row]:
    """What `dkfem compare` finds for the main observable, and for all its checks together."""
    runs, quantity = round(effort * MAIN[name][0]), MAIN[name][1]
    comparison = dkfem.compare(model, methods="hybrid", runs=runs, seed=SEED)
    checks = comparison.table.loc["hybrid"]
    main = checks.loc[quantity, "mean"]
    values = ("", "")
    gap = f"{main['difference']:.1%}"  # of a curve, in the l2 norm
    if math.isfinite(main["value"]):
        values = f"{main['value']:.2f}", f"{main['particles']:.2f}"
        gap = f"{main['difference']:+.1%}"
    yield quantity, str(runs), *values, f"{gap} ± {main['error']:.1%}", "5%", main["verdict"]
    tally = ", ".join(f"{n} {verdict}" for verdict, n in checks["verdict"].value_counts().items())
    yield "all checks", str(runs), "", "", "", "", tally


def main() -> None:
    """Measure the examples that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {', '.join(MAIN)}")
    parser.add_argument("--effort", type=float, default=1, help="multiplies the numbers of runs")
    args = parser.parse_args()
    if unknown := set(args.names) - set(MAIN):
        parser.error(f"there is no example {unknown.pop()!r}; choose from {', '.join(MAIN)}")
    header("Example", "Observable", "Runs", "hybrid", "particles", "Difference", "Limit", "Verdict")
    for name in args.names or MAIN:
        model = dkfem.Model.from_file(EXAMPLES / f"{name}.toml")
        for cells in compared(name, model, args.effort):
            row(name, *cells)


if __name__ == "__main__":
    main()
