"""Is the spread of an outbreak's timing the same in `hybrid` as in `particles`?

Outbreaks from one case take off at very uneven times, so a standard deviation takes thousands of
runs to pin down. Particles stop once half the flock has been infected, or nobody is sick.
"""

import argparse
from pathlib import Path

import numpy as np
from _tables import difference, header, mean_of, row, spread_of

import dkfem

MODEL = Path(dkfem.__file__).parent / "examples" / "sir.toml"
SHARES = (0.25, 0.5)


def takeoffs(model: dkfem.Model, method: str, runs: int, seed: int) -> np.ndarray:
    """By (share, run), when that share had ever been infected, between two steps; or NaN."""

    def is_over(state) -> bool:
        totals = state.totals
        return totals["I"] == 0 or totals["S"] <= (1 - max(SHARES)) * sum(totals.values())

    watch = is_over if method == "particles" else None  # hybrid is quicker in whole batches
    totals = dkfem.simulate(model, method=method, runs=runs, seed=seed, watch=watch).totals()
    infected = (1 - totals.sel(species="S") / totals.sum("species")).values
    times = totals["time"].values
    known = [np.isfinite(run) for run in infected]
    curves = [(run[k], times[k]) for run, k in zip(infected, known, strict=True)]
    return np.array([np.interp(SHARES, *curve, right=np.nan) for curve in curves]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3000, help="of particles (default: 3000)")
    runs = parser.parse_args().runs
    model = dkfem.Model.from_file(MODEL)
    ours, theirs = takeoffs(model, "hybrid", 3 * runs, 1), takeoffs(model, "particles", runs, 2)
    header("Observable", "hybrid", "particles", "Difference")
    both = [mean_of(np.isnan(times[-1]).astype(float)) for times in (ours, theirs)]
    gap = f"{both[0][0] - both[1][0]:+.1%} ± {np.hypot(both[0][1], both[1][1]):.1%}"
    row("Chance of dying out", *(f"{chance:.1%}" for chance, _ in both), gap)
    for share, *times in zip(SHARES, ours, theirs, strict=True):
        for name, measure in ("mean", mean_of), ("standard deviation", spread_of):
            a, b = (measure(each[np.isfinite(each)]) for each in times)
            row(f"Days to {share:.0%}, {name}", f"{a[0]:.2f}", f"{b[0]:.2f}", difference(a, b))


if __name__ == "__main__":
    main()
