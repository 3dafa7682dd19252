"""How far two samples are apart, with bounds that allow for sampling error.

A gap is relative to the second sample, the reference. A sample of one run is taken as exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from dkfem.support.arrays import Floats

GROUPS = 20
"""Run k falls in group k modulo this. Curves and fields get their errors from the groups."""

SMALL_SPREAD = 0.01
"""A spread below this share of the mean is measured against this share of the mean."""


@dataclass(frozen=True)
class Gap:
    """An estimate, and `bounds(risk)`: the true size is beyond either with at most that chance."""

    value: float
    error: float
    bounds: Callable[[float], tuple[float, float]]
    raw: float = math.nan
    """Of a norm: its value before the part that sampling alone would give is taken off."""


UNKNOWN = Gap(math.nan, math.nan, lambda risk: (0.0, math.inf))


def _student(value: float, error: float, freedom: int) -> Gap:
    def bounds(risk: float) -> tuple[float, float]:
        margin = stdtrit(freedom, 1 - risk) * error
        return max(abs(value) - margin, 0.0), abs(value) + margin

    return Gap(value, error, bounds)


def _relative(ours: tuple[float, float], theirs: tuple[float, float], least: float, n: int) -> Gap:
    """The gap between two (estimate, standard error), over the second or `least` if larger."""
    scale = max(theirs[0], least)
    lever = ours[0] / scale if theirs[0] > least else 1.0
    error = math.hypot(ours[1], lever * theirs[1]) / scale
    return _student((ours[0] - theirs[0]) / scale, error, n - 1)


def mean_with_error(values: Floats) -> tuple[float, float]:
    """The mean and its standard error."""
    return float(values.mean()), spread_with_error(values)[0] / math.sqrt(len(values))


def spread_with_error(values: Floats) -> tuple[float, float]:
    """The standard deviation and its standard error, for tails no lighter than normal ones."""
    if np.ptp(values) == 0:
        return 0.0, 0.0
    kurtosis = max(float(np.mean((values - values.mean()) ** 4) / values.var() ** 2), 3.0)
    spread = float(values.std(ddof=1))
    return spread, spread * math.sqrt((kurtosis - 1) / (4 * (len(values) - 1)))


def time_gaps(ours: Floats, theirs: Floats, step: float) -> tuple[Gap, Gap]:
    """The gaps in the mean and in the spread of durations, which are known to within a `step`."""
    n = min(len(ours), len(theirs)) if len(ours) > 1 else len(theirs)
    least = max(step, SMALL_SPREAD * float(theirs.mean()))
    return (
        _relative(mean_with_error(ours), mean_with_error(theirs), step, n),
        _relative(spread_with_error(ours), spread_with_error(theirs), least, n),
    )


def _wilson(hits: Floats, z: float) -> tuple[float, float]:
    """How far Wilson's interval for a chance reaches below and above the observed share."""
    n, p = len(hits), float(hits.mean())
    if n == 1:
        return 0.0, 0.0
    centre = (n * p + z * z / 2) / (n + z * z)
    half = z * math.sqrt(n * p * (1 - p) + z * z / 4) / (n + z * z)
    return p - centre + half, centre + half - p


def chance_gap(ours: Floats, theirs: Floats) -> Gap:
    """The plain difference of two chances. Newcombe's interval holds up at 0 and 1 too."""
    value = float(ours.mean() - theirs.mean())

    def ends(z: float) -> tuple[float, float]:
        (a_down, a_up), (b_down, b_up) = _wilson(ours, z), _wilson(theirs, z)
        return value - math.hypot(a_down, b_up), value + math.hypot(a_up, b_down)

    def bounds(risk: float) -> tuple[float, float]:
        low, high = ends(ndtri(1 - risk))
        return max(low, -high, 0.0), max(-low, high)

    return Gap(value, (ends(1)[1] - ends(1)[0]) / 2, bounds)


@dataclass
class Grouped:
    """A vector's number of runs, mean and summed squared deviations, in each group of runs."""

    runs: Floats
    means: Floats
    squares: Floats

    @classmethod
    def of(cls, values: Floats) -> "Grouped":
        """From the vector of each run."""
        groups = [values[g::GROUPS] for g in range(min(GROUPS, len(values)))]
        return cls(
            np.array([[len(group)] for group in groups], float),
            np.array([group.mean(axis=0) for group in groups]),
            np.array([len(group) * group.var(axis=0) for group in groups]),
        )

    @property
    def mean(self) -> Floats:
        """Over all runs."""
        return (self.runs * self.means).sum(axis=0) / self.runs.sum()

    @property
    def spread(self) -> Floats:
        """The standard deviation over all runs."""
        squares = self.squares + self.runs * (self.means - self.mean) ** 2
        return np.sqrt(squares.sum(axis=0) / np.maximum(self.runs.sum() - 1, 1))

    def variances(self) -> tuple[Floats, Floats]:
        """Independent estimates of the variance, and their degrees of freedom.

        Each comes from one group, or from several where groups hold single runs.
        """
        count = int(np.clip(self.runs.sum() // 2, 1, len(self.runs)))
        parts = [
            Grouped(self.runs[g::count], self.means[g::count], self.squares[g::count])
            for g in range(count)
        ]
        freedom = [[max(part.runs.sum() - 1, 1)] for part in parts]
        return np.array([part.spread**2 for part in parts]), np.array(freedom)


def _length(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def _norm(differences: Floats, runs: Floats, raw: float) -> Gap:
    """The length of the expected difference, from each group's. Their mean has length `raw`.

    Noise adds the trace of its covariance C to the squared length, and that is taken off. The
    strongest mode of C, such as the position of a front, moves the length like a normal error.
    The weaker ones leave an error of √(2 tr C²) in the square.
    """
    groups, shares = len(differences), runs / runs.sum()
    if groups < 4:
        return Gap(math.nan, math.nan, UNKNOWN.bounds, raw)
    mean = (shares * differences).sum(axis=0)
    noise = (differences - mean) * np.sqrt(shares)
    if mean.any():
        noise *= raw / _length(mean)
    modes = np.linalg.eigvalsh(noise @ noise.T)[1:].clip(0) / (groups - 1)
    floor, strongest = modes.sum(), modes[-1] - np.median(modes)
    # Few groups bunch the noise into as many modes, so it is their scatter that tells tr C².
    weaker = math.sqrt(2 * (groups - 2) * modes[:-1].var())
    square = raw**2 - floor + strongest

    def ends(t: float) -> tuple[float, float]:
        shift = t * math.sqrt(strongest)
        low = math.sqrt(max(square - t * weaker, 0)) - shift
        return max(low, 0.0), math.sqrt(max(square, 0) + t * weaker) + shift

    value = math.sqrt(max(raw**2 - floor, 0))
    error = max(ends(1)[1] - value, value - ends(1)[0])
    return Gap(value, error, lambda risk: ends(stdtrit(groups - 1, 1 - risk)), raw)


def vector_gaps(ours: Grouped, theirs: Grouped, least: float) -> tuple[Gap, Gap]:
    """The relative l2 errors of the mean and of the spread, over norms of at least `least`."""
    size = max(_length(theirs.mean), least)
    raw = _length(ours.mean - theirs.mean) / size
    mean = _norm((ours.means - theirs.means) / size, theirs.runs, raw)

    reference, least = theirs.spread, max(least, SMALL_SPREAD * size)
    size = max(_length(reference), least)
    raw = _length(ours.spread - reference) / size
    # √a − √b = (a − b)/(√a + √b). Variances average without bias over groups, and a divisor that
    # doesn't tell the samples apart keeps it so at nodes that few runs visit.
    (a, _), (b, freedom) = ours.variances(), theirs.variances()
    divisor = np.maximum(np.sqrt(2 * (a + b).mean(axis=0)), 1e-100) * size
    return mean, _norm((a - b) / divisor, freedom, raw)
