"""What a posterior says of each row, with the help of the other rows but never of itself."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from sklearn.cluster import KMeans

from dkfem.studies.fit.evidence import Evidence
from dkfem.studies.fit.posterior import Posterior, Sampler
from dkfem.support.arrays import Array, Floats, Ints

_SETTINGS = 8
_SHARES = np.array([0.5, 0.05, 0.95])
_AS_NORMAL = 50  # rows, at which their own quantiles count as much as a normal law's


class Predictions(NamedTuple):
    """In the data's own units."""

    modelled: Floats
    predicted: Floats
    low: Floats
    high: Floats


def _conditional(gaps: Floats, covariance: Floats, fitted: Array) -> tuple[Floats, Floats]:
    """The mean and the variance of each row's gap, given those of the other fitted rows."""
    rows = np.flatnonzero(fitted)
    factor = linalg.cho_factor(covariance[rows][:, rows], check_finite=False)
    precision = linalg.cho_solve(factor, np.eye(len(rows)), check_finite=False)
    pull, across = precision @ gaps[rows], covariance[~fitted][:, rows]
    mean, variance = np.empty(len(gaps)), np.diag(covariance).copy()
    mean[rows], variance[rows] = gaps[rows] - pull / np.diag(precision), 1 / np.diag(precision)
    mean[~fitted] = across @ pull
    variance[~fitted] -= np.sum((across @ precision) * across, axis=1)
    return mean, np.maximum(variance, 1e-300)


def predict(posterior: Posterior, rng: np.random.Generator, runs: Floats | None) -> Predictions:
    """`modelled` is the median of the outcomes of some `runs`, or else the emulator's."""
    errors, fitted = posterior.errors, posterior.fitted
    evidence, basis = errors.evidence, errors.emulator.basis
    centre = posterior.components.mean(axis=0) @ basis
    unsure = basis.T @ np.atleast_2d(np.cov(posterior.components.T)) @ basis
    chosen, moments = posterior.errors_drawn(rng)[0], []
    for setting in posterior.likelihood.settings[rng.choice(chosen, _SETTINGS)]:
        level, covariance = errors.moments(setting)
        shift, variance = _conditional(
            evidence.scaled - level - centre, covariance + unsure, fitted
        )
        moments.append((level + centre + shift, variance))
    means, variances = np.swapaxes(moments, 0, 1)
    mean, spread = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))

    modelled = evidence.unscaled(errors.emulator.mean + centre)
    if runs is not None and len(runs):
        modelled = np.median(evidence.raw(runs), axis=0)
    bounds = np.empty((len(_SHARES), len(evidence)))
    for part in evidence.parts:
        rows = part.rows[fitted[part.rows]]
        if part.is_dated and len(rows):  # the constant lag with the least absolute error
            modelled[part.rows] += np.median((evidence.values - modelled)[rows])
        # Dates are skewed, as a site can be much younger than the arrival and hardly older.
        seen = ((evidence.scaled - mean) / spread)[rows]
        levels, weight = special.ndtri(_SHARES), len(seen) / (len(seen) + _AS_NORMAL)
        levels += weight * (np.quantile(seen, _SHARES, method="weibull") - levels) if weight else 0
        bounds[:, part.rows] = mean[part.rows] + np.outer(levels, spread[part.rows])
    predicted, low, high = evidence.unscaled(bounds)
    low, high = (np.where(evidence.dated, each, np.round(each)) for each in (low, high))
    return Predictions(modelled, predicted, low, high)


def straight_line(evidence: Evidence, distances: Floats, fitted: Array) -> Floats:
    """The dates by least squares in the sites' `distances` from the origin. NaN for counts."""
    line = np.full(len(evidence), np.nan)
    for part in evidence.parts:
        if part.is_dated and len(rows := part.rows[fitted[part.rows]]):
            terms = np.column_stack([np.ones(len(evidence)), distances])
            line[part.rows] = (
                terms[part.rows] @ np.linalg.lstsq(terms[rows], evidence.values[rows])[0]
            )
    return line


def folds_of(evidence: Evidence, count: int, blocks: bool, rng: np.random.Generator) -> Ints:
    """The fold of each row, or −1: at random, or in `blocks` of near sites or near times."""
    folds = np.full(len(evidence), -1)
    for part in evidence.parts:
        known = evidence.known[part.rows]
        where = part.where[known, : None if part.is_dated else 1]
        labels = rng.permutation(len(where)) % count
        if blocks:
            groups = min(count, len(np.unique(where, axis=0)))
            labels = KMeans(groups, n_init=10, random_state=0).fit_predict(where)
        folds[part.rows[known]] = labels
    return folds


def held_out(
    sampler: Sampler, distances: Floats, folds: Ints, rng: np.random.Generator
) -> dict[str, Floats]:
    """Each row's predictions and straight line, from a fit without its fold on the same runs."""
    evidence = sampler.errors.evidence
    found = {name: np.full(len(evidence), np.nan) for name in (*Predictions._fields, "line")}
    for fold in np.unique(folds[folds >= 0]):
        out, fitted = folds == fold, evidence.known & (folds != fold)
        if fitted.any():
            columns = predict(sampler.rough(fitted, rng), rng, None)._asdict()
            for name, column in (
                columns | {"line": straight_line(evidence, distances, fitted)}
            ).items():
                found[name][out] = column[out]
    return found
