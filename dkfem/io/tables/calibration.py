"""The calibration of a radiocarbon age, as in Bronk Ramsey (2008), Archaeometry 50, 249.

Each calendar year's probability is the normal density of the age about the curve's value for that
year, with the variances of the age and of the curve added. The curves are IntCal20 (Reimer et al.
2020), SHCal20 (Hogg et al. 2020) and Marine20 (Heaton et al. 2020), all in Radiocarbon 62(4).
`scripts/radiocarbon_curves.py` writes their file.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkfem.io.tables.dates import PRESENT
from dkfem.support.arrays import Floats

CURVES = ("intcal20", "shcal20", "marine20")
_REACH = 5  # standard deviations, beyond which a year is not considered
_MOST_YEARS = 2000  # at which the density is evaluated, within a factor of two
_MOST_BINS = 200
_TAIL = 1e-6  # the probability that is cut from each end


class Calibrated(NamedTuple):
    """A distribution over evenly spaced, ascending `times`."""

    times: Floats
    probabilities: Floats
    median: float
    deviation: float

    def in_unit(self, origin: float, per_year: float) -> "Calibrated":
        """From calendar years to a time that is 0 in the year `origin`."""
        times, median = (self.times - origin) * per_year, (self.median - origin) * per_year
        return Calibrated(times, self.probabilities, median, self.deviation * per_year)


class Curve:
    """The radiocarbon age of each calendar year, and its variance. Years BC are negative."""

    def __init__(self, name: str) -> None:
        with np.load(Path(__file__).with_name("curves.npz")) as differences:
            cal_bp, ages, errors = differences[name].cumsum(axis=1)
        knots = PRESENT - cal_bp
        self.years = np.arange(knots[0], knots[-1] + 1.0)
        self.ages, errors = (np.interp(self.years, knots, each) for each in (ages, errors))
        self.variances = errors**2
        self.oldest = float(self.ages.max())
        self.youngest = float((self.ages - 2 * errors).min())
        # The curve wiggles, so monotonic envelopes are searched. They are negated, to ascend.
        self._lower = np.maximum.accumulate(_REACH * errors - self.ages)
        self._upper = np.minimum.accumulate((-_REACH * errors - self.ages)[::-1])[::-1].copy()

    def calibrate(self, age: float, error: float) -> Calibrated:
        """The calendar years of an age from which any reservoir offset has been subtracted."""
        first = int(self._lower.searchsorted(-age - _REACH * error))
        last = int(self._upper.searchsorted(-age + _REACH * error))
        step = max(1, (last - first) // _MOST_YEARS)
        near = slice(first, last + 1, step)
        years, variances = self.years[near], self.variances[near] + error**2
        density = np.exp(-0.5 * (self.ages[near] - age) ** 2 / variances) / np.sqrt(variances)
        density /= density.sum()
        cumulative = density.cumsum()
        low, middle, high = cumulative.searchsorted([_TAIL, 0.5, 1 - _TAIL]).tolist()
        median = years[middle] + step * (0.5 - (cumulative[middle] - 0.5) / density[middle])
        deviation = math.sqrt(density @ (years - density @ years) ** 2)

        width = math.ceil((high + 1 - low) / _MOST_BINS)
        starts = np.arange(low, high + 1, width)
        probabilities = np.add.reduceat(density[: high + 1], starts)
        centres = years[starts] + step * (width - 1) / 2
        # Rounded, so that a table's digest does not depend on the last bits of a machine's exp.
        summary = round(float(median), 3), round(deviation, 3)
        return Calibrated(centres, probabilities / probabilities.sum(), *summary)


@cache
def curve(name: str) -> Curve:
    """One of the `CURVES`."""
    return Curve(name)
