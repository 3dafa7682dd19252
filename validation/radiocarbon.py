"""Calibrated radiocarbon ages, against those of the R package rcarbon.

The references are the dates that Crema, Stevens and Shoda (2022) published, and ten ages on three
curves by rcarbon 1.5.2. They are not part of this repository. Without their folder, the table that
was last measured is printed again.
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from _tables import header, row, run_parts

from dkfem import Domain, Model, Species, Time
from dkfem.model.observations import Dates, observations_of

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared/field-data/radiocarbon"
LEVEL = 0.954


def as_read(ages: pd.DataFrame) -> Dates:
    """The ages as a fit gets them from a user's table."""
    with TemporaryDirectory() as folder:
        ages.assign(x=0.5).to_csv(path := Path(folder, "ages.csv"), index=False)
        model = Model(
            Domain.interval(0, 1, 0.5),
            sigma=1,
            species={"a": Species(1)},
            time=Time(2000, 1000, -54000, unit="calendar year"),
            observations=[{"arrival": "a", "file": path}],
        )
        return observations_of(model)[0][1]


def years_in(ranges: str) -> np.ndarray:
    """The years of "92BC-76BC|54BC-125AD", or of "306-257" in cal BP. rcarbon has no year 0."""

    def year(number: str, era: str) -> int:
        return {"BC": 1 - int(number), "AD": int(number), "": 1950 - int(number)}[era]

    ends = re.findall(r"(\d+)(BC|AD|)-(\d+)(BC|AD|)", ranges)
    return np.concatenate([np.arange(year(*each[:2]), year(*each[2:]) + 1) for each in ends])


def compare(name: str, dates: Dates, medians: pd.Series, ranges: pd.Series) -> None:
    held, overlaps, ends = [], [], []
    for k, theirs in enumerate(map(years_in, ranges)):
        times, probabilities = dates.calibrated[k]
        years = np.arange(np.ceil(times[0]), times[-1])
        density = np.interp(years, times, probabilities)
        density /= density.sum()
        order = np.argsort(-density)
        ours = years[order[: np.searchsorted(density[order].cumsum(), LEVEL) + 1]]
        held.append(density[np.isin(years, theirs)].sum())
        overlaps.append(len(np.intersect1d(ours, theirs)) / len(np.union1d(ours, theirs)))
        ends += [abs(ours.min() - theirs.min()), abs(ours.max() - theirs.max())]
    gaps = np.abs(1950 - dates.values - medians)
    row(
        name,
        len(gaps),
        f"{gaps.mean():.1f}; {gaps.max():.1f}",
        f"{min(held):.1%} to {max(held):.1%}",
        f"{np.mean(overlaps):.1%}; {min(overlaps):.1%}",
        f"{np.median(ends):.0f}; {np.quantile(ends, 0.95):.0f}; {max(ends):.0f}",
    )


def against_rcarbon() -> None:
    """Calibrated ages against rcarbon's. Ranges are of the highest density, at 95.4%."""
    header(
        "Ages",
        "Number",
        "Years between the medians: mean; most",
        "dkfem's probability of rcarbon's range",
        "Share of years that are in both ranges: mean; least",
        "Years between the outer ends: median; 95th percentile; most",
    )
    table = pd.read_csv(DATA / "published.csv")
    dates = as_read(table[["C14Age", "C14AgeError"]])
    compare("Crema et al. (2022)", dates, table["median_bp"], table["Two-Sigma Range"])
    table = pd.read_csv(DATA / "three_curves.csv")
    dates = as_read(table[["age", "sd", "curve", "dr", "dre"]].rename(columns={"age": "c14_age"}))
    compare("On three curves", dates, table["median"], table["hpd954"])


if __name__ == "__main__":
    if DATA.exists():
        run_parts(against_rcarbon)
    else:
        print((ROOT / "docs/measured/radiocarbon.md").read_text(), end="")
