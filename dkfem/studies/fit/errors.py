"""How the data differ from a run: the likelihood, which is normal on the fit's scale.

    date = arrival + lag + dating error + scatter, of which a share is common to neighbours
    count = negative binomial about the run's number m, with the variance m + overdispersion × m²

The lag is integrated out exactly. The other settings of these errors are sampled by importance, and
cost no runs.

The lag's prior is normal, with half the dates' standard deviation. The scatter's is log-uniform,
from 0.005 to 2 times that deviation. The shared part is uniform, and falls off as
exp(−distance/length), with a length that is log-uniform from 1% to 20% of the sites' extent. The
overdispersion is log-uniform from 0.0001 to 2. The emulator's noise joins the covariance, so
history is taken as one run and not as the mean of many. The cost grows as the cube of the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from dkfem.studies.fit.counts import log_moments
from dkfem.studies.fit.emulator import Emulator
from dkfem.studies.fit.evidence import Evidence, Part
from dkfem.support.arrays import Array, Floats

# Priors. Lags and scatter are in standard deviations of the dates, lengths in the sites' extent.
_LAG = 0.5
_SCATTER, _LENGTH, _OVERDISPERSION = (0.005, 2.0), (0.01, 0.2), (1e-4, 2.0)
_LEAST_MEAN = 0.3  # of a count, so that one case where runs have none is no impossibility
_ROUNDS, _WIDER = 8, 1.25


def _between(ends: tuple[float, float], share: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** share)


class _Dates:
    names = ("scatter", "shared", "correlation_length")

    def __init__(self, part: Part, evidence: Evidence) -> None:
        self._distances = cdist(part.where, part.where)
        dates, self._errors = evidence.values[part.rows], evidence.errors[part.rows]
        self._spread = float(np.nanstd(dates) or self._errors.max() or 1.0)
        self.lag_variance = (_LAG * self._spread) ** 2

    def settings(self, shares: Floats) -> tuple[float, ...]:
        scatter, extent = self._spread * _between(_SCATTER, shares[0]), self._distances.max() or 1.0
        return scatter, shares[1], extent * _between(_LENGTH, shares[2])

    def add(self, shares: Floats, mean: Floats, covariance: Floats) -> None:
        scatter, shared, length = self.settings(shares)
        covariance += np.exp(self._distances / -length) * (scatter**2 * shared) + self.lag_variance
        covariance[np.diag_indices(len(mean))] += scatter**2 * (1 - shared) + self._errors**2


class _Counts:
    names = ("overdispersion",)
    lag_variance = 0.0

    def __init__(self, part: Part, emulator: Emulator) -> None:
        self._typical = np.maximum(emulator.typical[part.rows], _LEAST_MEAN)

    def settings(self, shares: Floats) -> tuple[float, ...]:
        return (_between(_OVERDISPERSION, shares[0]),)

    def add(self, shares: Floats, mean: Floats, covariance: Floats) -> None:
        shift, variance = log_moments(self._typical, *self.settings(shares))
        mean += shift
        covariance[np.diag_indices(len(mean))] += variance


class Errors:
    """A *setting* is a vector whose prior is standard normal."""

    def __init__(self, evidence: Evidence, emulator: Emulator) -> None:
        self.evidence, self.emulator = evidence, emulator
        self.tables = [
            _Dates(part, evidence) if part.is_dated else _Counts(part, emulator)
            for part in evidence.parts
        ]
        self._ends = np.cumsum([len(table.names) for table in self.tables])
        self.size = int(self._ends[-1])

    def shares(self, setting: Floats) -> list[Floats]:
        """For each table, the quantiles of its priors."""
        return np.split(special.ndtr(setting.clip(-5, 5)), self._ends[:-1])

    def moments(self, setting: Floats) -> tuple[Floats, Floats]:
        """The data's mean where the emulator's components are 0, and their covariance."""
        mean, covariance = self.emulator.mean.copy(), self.emulator.noise.copy()
        for part, table, shares in zip(
            self.evidence.parts, self.tables, self.shares(setting), strict=True
        ):
            rows = slice(part.rows[0], part.rows[-1] + 1)
            table.add(shares, mean[rows], covariance[rows, rows])
        covariance[np.diag_indices(len(mean))] *= 1 + 1e-10
        return mean, covariance


class Likelihood(NamedTuple):
    """A mixture over `settings`, as quadratic forms in (1, −components).

    The `lags` have, by (setting, table), the lag's mean as a linear form in the same, and the
    `lag_spreads` its standard deviation.
    """

    settings: Floats
    log_weights: Floats
    forms: Floats
    lags: Floats
    lag_spreads: Floats

    def by_setting(self, components: Floats) -> Floats:
        """The log of each term, by (point, setting)."""
        z = np.insert(-components, 0, 1.0, axis=1)
        return np.asarray(self.log_weights - 0.5 * np.sum((z @ self.forms) * z, axis=2).T)

    def __call__(self, components: Floats) -> Floats:
        """Its logarithm."""
        terms = self.by_setting(components)
        top = terms.max(axis=1)
        return np.asarray(top + np.log(np.exp(terms - top[:, None]).sum(axis=1)))


def _at(errors: Errors, fitted: Array, settings: Floats, log_weights: Floats) -> Likelihood:
    evidence, basis = errors.evidence, errors.emulator.basis
    size, variances = len(basis) + 1, np.array([table.lag_variance for table in errors.tables])
    members = [np.isin(np.arange(len(evidence)), part.rows) for part in evidence.parts]
    products, rows = [], np.flatnonzero(fitted)
    for k, setting in enumerate(settings):
        mean, covariance = errors.moments(setting)
        chosen = covariance if fitted.all() else covariance[rows][:, rows]
        factor = linalg.cholesky(chosen.T, lower=True, overwrite_a=True, check_finite=False)
        columns = np.vstack([evidence.scaled - mean, basis, members]).T[rows]
        white = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
        products.append(white.T @ white)
        log_weights[k] -= np.log(np.diag(factor)).sum()
    whole = np.array(products)
    spreads = variances - variances**2 * np.diagonal(whole, axis1=1, axis2=2)[:, size:]
    lags = variances[:, None] * whole[:, size:, :size]
    forms = np.ascontiguousarray(whole[:, :size, :size])
    return Likelihood(settings, log_weights, forms, lags, np.sqrt(spreads.clip(0)))


def _evidence_for(likelihood: Likelihood, components: Floats) -> Floats:
    """The log weight of each setting, were the components normal like these."""
    centre = components.mean(axis=0)
    root = np.linalg.qr((components - centre) / np.sqrt(len(components)), mode="r")
    z, forms = np.insert(-centre, 0, 1.0), likelihood.forms
    slopes = (forms @ z)[:, 1:] @ root.T
    curvature = np.eye(len(root)) + root @ forms[:, 1:, 1:] @ root.T
    gain = np.sum(slopes * np.linalg.solve(curvature, slopes[..., None])[..., 0], axis=1)
    misfit = forms @ z @ z - gain + np.linalg.slogdet(curvature)[1]
    return np.asarray(likelihood.log_weights - misfit / 2)


def _effective(log_weights: Floats) -> float:
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


def likelihood_of(
    errors: Errors, fitted: Array, cloud: Floats, count: int, rng: np.random.Generator
) -> Likelihood:
    """That of the `fitted` rows, with `count` settings that suit the points of a `cloud`."""
    from scipy.stats import qmc

    components = errors.emulator.components(cloud)
    centre, root = np.zeros(errors.size), np.eye(errors.size)

    def drawn(number: int) -> Likelihood:
        z = special.ndtri(qmc.Sobol(errors.size, seed=rng).random(number).clip(1e-9, 1 - 1e-9))
        settings = centre + z @ root.T
        return _at(errors, fitted, settings, np.sum(z**2 - settings**2, axis=1) / 2)

    trials = 32 if errors.size < 5 else 64
    for _ in range(_ROUNDS):
        found = drawn(trials)
        weights, power = _evidence_for(found, components), 1.0
        if _effective(weights) < trials / 4:  # then move only a part of the way
            power = optimize.brentq(lambda p, w=weights: _effective(p * w) - trials / 4, 0, 1)
        shares = special.softmax(power * weights)
        centre = shares @ found.settings
        spread = np.atleast_2d(np.cov(found.settings.T, aweights=shares))
        root = _WIDER * np.linalg.cholesky(0.9 * spread + 0.1 * np.diag(np.diag(spread)))
        if power == 1:
            break
    return drawn(count)
