"""What a run would give at any point, learnt from the runs near by.

The outcomes' principal components are each a kernel ridge regression, which is the mean of a
Gaussian process. What a run leaves unexplained when it is itself left out is the model's own noise
together with the emulator's error, and so needs no repeated runs.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.preprocessing import PolynomialFeatures

from dkfem.studies.fit.evidence import Evidence
from dkfem.support.arrays import Array, Floats

_COMPONENTS, _CENTRES = 20, 200
_LENGTHS = (1.0, 2.0, 4.0)  # of the kernel, in typical distances from the middle of the runs
_PENALTIES = np.geomspace(1e-8, 1e3, 23)
_MARGIN = 0.5  # standard deviations beyond the furthest run, over which trust fades


class Frame:
    """Coordinates in which a cloud of points is round, with unit variance."""

    def __init__(self, points: Floats) -> None:
        self._centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
        variances, axes = np.linalg.eigh(covariance)
        self._matrix = axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-24))

    def __call__(self, points: Floats) -> Floats:
        return (points - self._centre) @ self._matrix

    def distance(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.norm(self(points), axis=1))


class _Regression(NamedTuple):
    centres: Floats
    gamma: float
    weights: Floats  # of the coordinates, and then of the centres
    intercept: Floats
    misses: Floats  # of each run, when it is left out

    def __call__(self, z: Floats) -> Floats:
        near = np.exp(-self.gamma * cdist(z, self.centres, "sqeuclidean"))
        return np.asarray(np.hstack([z, near]) @ self.weights + self.intercept)


def _regression(z: Floats, targets: Floats, length: float) -> _Regression:
    d = z.shape[1]
    gamma = 1 / (2 * d * length**2)
    kernel = Nystroem(gamma=gamma, n_components=min(len(z), _CENTRES), random_state=0).fit(z)
    features = np.hstack([z, kernel.transform(z)])
    ridge = RidgeCV(_PENALTIES, alpha_per_target=True, store_cv_results=True).fit(features, targets)
    count = targets.shape[1]
    squares = ridge.cv_results_.reshape(len(z), count, -1)
    squares = squares[:, np.arange(count), _PENALTIES.searchsorted(ridge.alpha_)]
    signs = np.sign(targets - ridge.predict(features).reshape(-1, count))
    slopes = ridge.coef_.reshape(count, -1).T
    weights = np.vstack([slopes[:d], kernel.normalization_.T @ slopes[d:]])
    return _Regression(kernel.components_, gamma, weights, ridge.intercept_, signs * squares**0.5)


class Emulator:
    """A run at a point gives `mean + components(point) @ basis`, plus noise like the `misses`."""

    def __init__(self, points: Floats, outcomes: Floats, evidence: Evidence) -> None:
        values, self._frame = evidence.expected(outcomes), Frame(points)
        self.mean, self._reach = values.mean(axis=0), self._frame.distance(points).max()
        centred, scale = values - self.mean, np.empty(len(evidence))
        for part in evidence.parts:
            scale[part.rows] = np.sqrt(np.mean(centred[:, part.rows] ** 2)) or 1.0
        left, sizes, right = np.linalg.svd(centred / scale, full_matrices=False)
        count = min(_COMPONENTS, len(sizes), max(len(points) // 3, 1))
        targets, self.basis = left[:, :count], sizes[:count, None] * right[:count] * scale
        self._regression = min(
            (_regression(self._frame(points), targets, length) for length in _LENGTHS),
            key=lambda each: np.sum((each.misses * sizes[:count]) ** 2),
        )
        self.misses = centred - (targets - self._regression.misses) @ self.basis
        self.noise = self.misses.T @ self.misses / len(points)
        gaps = ((values - evidence.scaled) / scale)[:, evidence.known]
        nearest = np.argsort(np.sum(gaps**2, axis=1))[: len(points) // 10 + 1]
        self.typical = np.median(evidence.raw(outcomes[nearest]), axis=0)
        """The rows' values in the runs that are most like the data."""

    def components(self, points: Floats) -> Floats:
        return self._regression(self._frame(points))

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.mean + self.components(points) @ self.basis)

    def log_trust(self, points: Floats) -> Floats:
        """0 among the runs, and falling beyond them."""
        beyond = np.maximum(self._frame.distance(points) - self._reach, 0.0)
        return -0.5 * (beyond / _MARGIN) ** 2


class Survival:
    """The chance that a run neither fails nor dies out. The emulator knows only those runs."""

    def __init__(self, points: Floats, sound: Array) -> None:
        self._powers = None
        if not sound.all():
            terms = PolynomialFeatures(2, include_bias=False).fit(points)
            fitted = LogisticRegression(max_iter=1000).fit(terms.transform(points), sound)
            self._powers = terms.powers_
            self._slopes, self._level = fitted.coef_[0], fitted.intercept_

    def log_chance(self, points: Floats) -> Floats | float:
        if self._powers is None:
            return 0.0
        odds = np.prod(points[:, None] ** self._powers, axis=2) @ self._slopes + self._level
        return np.asarray(-np.logaddexp(0.0, -odds))
