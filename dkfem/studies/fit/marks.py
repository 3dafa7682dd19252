"""How the rows of a fit's tables appear in its pictures: which, with what marks, on what scale."""

from collections.abc import Iterator

import dkfem.results.pictures  # noqa: F401  # isort: skip  (it loads matplotlib)

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

BLUE, ORANGE, _GREEN, _GREY = "#2b6cb0", "#dd6b20", "#2f855a", "0.55"
_MOST_ROWS = 2000  # more would only hide each other, and take long to draw


def thinned(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A random choice of the rows if they are too many, and then a sentence for the caption."""
    if len(rows) <= _MOST_ROWS:
        return rows, ""
    note = f" Of {len(rows):,} marks, {_MOST_ROWS:,} were chosen at random."
    return rows.sample(_MOST_ROWS, random_state=0), note


def with_values(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows that say anything, with the `value` to draw and its `gap` from the modelled one.

    A row with bounds is drawn at its bound, or between the two. It has no gap if they hold.
    """
    bounds = rows[["after", "before"]].mean(axis=1)
    nearest = rows["observed"].fillna(rows["modelled"].clip(rows["after"], rows["before"]))
    rows = rows.assign(value=rows["observed"].fillna(bounds), gap=nearest - rows["modelled"])
    return rows.dropna(subset="value")


def by_marker(rows: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """For each sort of row that there is: its marker, its label, and those rows."""
    after, before = rows["after"].notna(), rows["before"].notna()
    is_plain, is_later = ~after & ~before, rows["later"] > 0
    for marker, label, chosen in (
        ("^", "arrival after this", after & ~before),
        ("v", "arrival before this", before & ~after),
        ("D", "between two bounds", after & before),
        ("s", "later, so held out", is_plain & is_later),
        ("o", "observed", is_plain & ~is_later),
    ):
        if chosen.any():
            yield marker, label, rows[chosen]


def usual_range(values: ArrayLike) -> tuple[float, float]:
    """From the least to the greatest value, without those far outside the middle nine tenths."""
    ordered = np.sort(np.extract(np.isfinite(values), values))
    if not len(ordered):
        return 0.0, 1.0
    tail = max(len(ordered) // 20, int(len(ordered) > 5))
    low, high = ordered[[tail, -1 - tail]]
    usual = ordered[np.abs(ordered - (low + high) / 2) <= 0.9 * (high - low)]
    return float(usual[0]), float(usual[-1] if usual[-1] > usual[0] else usual[0] + 1)


def clipped(rows: pd.DataFrame, ends: tuple[float, float]) -> pd.DataFrame:
    """With each `value` that `is_off` the scale moved to one of its `ends`."""
    return rows.assign(is_off=~rows["value"].between(*ends), value=rows["value"].clip(*ends))


def draw_marks(axes: Axes, marks: pd.DataFrame, x: str) -> None:
    """The values of rows that were `clipped`, against their column `x`."""
    size = min(4, 30 / max(len(marks), 1) ** 0.35)
    for marker, label, rows in by_marker(marks[~marks["is_off"]]):
        colour = {"o": _GREY, "s": ORANGE}.get(marker, _GREEN)
        axes.plot(rows[x], rows["value"], marker, c=colour, ms=size, mew=0, alpha=0.8, label=label)
        if marker == "D":
            axes.vlines(rows[x], rows["after"], rows["before"], colour, lw=0.5, alpha=0.5)
    if len(off := marks[marks["is_off"]]):
        axes.plot(off[x], off["value"], "x", color="k", ms=4, label="off the scale")
