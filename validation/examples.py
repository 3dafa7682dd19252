"""Hybrid against particles on the examples: a Markdown table, with standard errors."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

from _tables import header, mean_of, row, spread_of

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
OUTBREAKS = {"hybrid": 1200, "particles": 450}
MINOR = 0.05  # an outbreak that ends below this share of the flock has died out

type Estimate = tuple[float, float]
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


def outbreaks(model: dkfem.Model, method: str, runs: int, seed: int) -> dict[str, Estimate]:
    """The chance of dying out, and the other runs' times to shares of the flock ever infected."""
    totals = dkfem.simulate(model, method=method, runs=runs, seed=seed).totals()
    infected = 1 - totals.sel(species="S") / totals.sum("species")
    died = (infected.isel(time=-1) < MINOR).values
    found = {"chance of dying out": mean_of(died.astype(float))}
    for share in 0.25, 0.5, 0.75:
        reached = infected >= share
        times = reached.idxmax("time")[reached.any("time")].values
        found[f"time to {share:.0%} ever infected"] = mean_of(times)
        found[f"spread of the time to {share:.0%}"] = spread_of(times)
    return found


def outbreak_rows(model: dkfem.Model, effort: float) -> Iterator[Row]:
    """A gap is "within" its limit unless it passes it by more than two standard errors."""
    runs = {method: round(effort * count) for method, count in OUTBREAKS.items()}
    ours, theirs = (outbreaks(model, m, runs[m], SEED + 1 + k) for k, m in enumerate(runs))
    for quantity, (a, a_error) in ours.items():
        b, b_error = theirs[quantity]
        limit = {"chance": 0.0, "time": 0.03, "spread": 0.15}[quantity.split()[0]]
        gap, error = a - b, math.hypot(a_error, b_error)
        if limit:
            gap, error = gap / b, math.hypot(a_error, b_error * a / b) / b
        yield (
            quantity,
            " and ".join(map(str, runs.values())),
            f"{a:.3f} ± {a_error:.3f}",
            f"{b:.3f} ± {b_error:.3f}",
            f"{gap:+.1%} ± {error:.1%}" if limit else f"{gap:+.3f} ± {error:.3f}",
            f"{limit:.0%}" if limit else "0",
            "within" if abs(gap) <= limit + 2 * error else "BEYOND",
        )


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
        for cells in outbreak_rows(model, args.effort) if name == "sir" else ():
            row(name, *cells)


if __name__ == "__main__":
    main()
