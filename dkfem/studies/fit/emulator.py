"""The emulator: principal components of the runs' outcomes, each regressed on the unknowns.

The basis of principal components is that of Higdon, Gattiker, Williams and Rightley (JASA 103,
2008). Each component is a kernel ridge regression, which is the mean of a Gaussian process, with a
linear trend and a Gaussian kernel in the Nyström approximation (Williams and Seeger, NIPS 13,
2001). The kernel's length and the penalties minimise the leave-one-out residuals.

Those residuals hold the model's own noise together with the emulator's error. So their covariance
accounts for both, and no point has to be run twice.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.preprocessing import PolynomialFeatures

from dkfem.studies.fit.observations import Observations
from dkfem.support.arrays import Array, Floats

_MOST_COMPONENTS, _MOST_CENTRES = 20, 200
_LENGTHS = (1.0, 2.0, 4.0)  # of the kernel, in typical distances from the middle of the runs
_PENALTIES = np.geomspace(1e-8, 1e3, 23)
_MARGIN = 0.5  # the width of the extrapolation penalty, in standard deviations of the runs


class Whitening:
    """The linear map that gives a cloud of points zero mean and unit covariance."""

    def __init__(self, points: Floats) -> None:
        self._centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
        variances, axes = np.linalg.eigh(covariance)
        self._matrix = axes / np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-24))

    def __call__(self, points: Floats) -> Floats:
        return (points - self._centre) @ self._matrix

    def distance(self, points: Floats) -> Floats:
        """The Mahalanobis distance from the cloud's mean."""
        return np.asarray(np.linalg.norm(self(points), axis=1))

    def density(self, points: Floats) -> Floats:
        """Of the normal distribution that has the cloud's moments, but for a power of 2π."""
        return np.exp(np.linalg.slogdet(self._matrix)[1] - self.distance(points) ** 2 / 2)


class _KernelRidge(NamedTuple):
    centres: Floats
    gamma: float
    weights: Floats  # of the coordinates, and then of the centres
    intercept: Floats
    loo_residuals: Floats  # leave-one-out, by (run, component)

    def __call__(self, z: Floats) -> Floats:
        kernel = np.exp(-self.gamma * cdist(z, self.centres, "sqeuclidean"))
        return np.asarray(np.hstack([z, kernel]) @ self.weights + self.intercept)


def _kernel_ridge(z: Floats, targets: Floats, length: float) -> _KernelRidge:
    """Fitted by scikit-learn, and kept as plain arrays, which are far quicker to evaluate."""
    (runs, d), count = z.shape, targets.shape[1]
    gamma = 1 / (2 * d * length**2)
    kernel = Nystroem(gamma=gamma, n_components=min(runs, _MOST_CENTRES), random_state=0).fit(z)
    features = np.hstack([z, kernel.transform(z)])
    ridge = RidgeCV(_PENALTIES, alpha_per_target=True, store_cv_results=True).fit(features, targets)
    slopes = ridge.coef_.reshape(count, -1).T
    weights = np.vstack([slopes[:d], kernel.normalization_.T @ slopes[d:]])
    # RidgeCV keeps only the squares. A leave-one-out residual has the sign of the plain residual.
    squares = ridge.cv_results_.reshape(runs, count, -1)
    squares = squares[:, np.arange(count), _PENALTIES.searchsorted(ridge.alpha_)]
    signs = np.sign(targets - ridge.predict(features).reshape(-1, count))
    return _KernelRidge(kernel.components_, gamma, weights, ridge.intercept_, signs * squares**0.5)


def _principal(matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """Orthonormal scores of the leading principal components, and their singular values."""
    squares, scores = np.linalg.eigh(matrix @ matrix.T)  # quick, since the runs are few
    count = min(count, *matrix.shape)
    return scores[:, ::-1][:, :count], np.sqrt(squares[::-1][:count].clip(0))


class Emulator:
    """A run at a point has the latent values `mean + components(point) @ basis`, plus noise.

    The noise is a standard normal times each row of `noise_basis`, plus an independent part with
    the `noise_variance`.
    """

    def __init__(self, points: Floats, outcomes: Floats, observations: Observations) -> None:
        values, self._whitening = observations.latent(outcomes), Whitening(points)
        self._radius = self._whitening.distance(points).max()
        self.mean = values.mean(axis=0)

        # Principal components, with each table scaled to unit variance.
        centred, scale = values - self.mean, np.empty(len(observations))
        for table in observations.tables:
            scale[table.data] = np.sqrt(np.mean(centred[:, table.data] ** 2)) or 1.0
        count = min(_MOST_COMPONENTS, max(len(points) // 3, 1))
        targets, singular = _principal(centred / scale, count)
        self.basis = targets.T @ centred

        self._regression = min(
            (_kernel_ridge(self._whitening(points), targets, length) for length in _LENGTHS),
            key=lambda each: np.sum((each.loo_residuals * singular) ** 2),
        )
        self.loo_residuals = centred - (targets - self._regression.loo_residuals) @ self.basis
        """Leave-one-out residuals by (run, datum), with the components that were dropped."""
        scores = _principal(self.loo_residuals / scale, _MOST_COMPONENTS)[0]
        self.noise_basis = scores.T @ self.loo_residuals / np.sqrt(len(points))
        rest = np.mean(self.loo_residuals**2, axis=0) - np.sum(self.noise_basis**2, axis=0)
        self.noise_variance = rest.clip(0) + (1e-5 * scale) ** 2

    def components(self, points: Floats) -> Floats:
        return self._regression(self._whitening(points))

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(self.mean + self.components(points) @ self.basis)

    def extrapolation_penalty(self, points: Floats) -> Floats:
        """A term for the log posterior: 0 among the training runs, and negative beyond them."""
        beyond = np.maximum(self._whitening.distance(points) - self._radius, 0.0)
        return -0.5 * (beyond / _MARGIN) ** 2


class Classifier:
    """The chance that a point is `good`: a logistic regression on a polynomial of some `degree`."""

    def __init__(self, points: Floats, good: Array, degree: int) -> None:
        self._powers = None
        if good.any() and not good.all():
            terms = PolynomialFeatures(degree, include_bias=False).fit(points)
            fitted = LogisticRegression(max_iter=1000).fit(terms.transform(points), good)
            self._powers = terms.powers_
            self._slopes, self._intercept = fitted.coef_[0], fitted.intercept_

    def log_chance(self, points: Floats) -> Floats | float:
        if self._powers is None:
            return 0.0
        log_odds = np.prod(points[:, None] ** self._powers, axis=2) @ self._slopes + self._intercept
        return np.asarray(-np.logaddexp(0.0, -log_odds))
