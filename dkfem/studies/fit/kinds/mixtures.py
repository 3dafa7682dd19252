"""Likelihoods over time as small mixtures of normals, so that no grid has to resolve them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from dkfem.studies.fit.kinds.delays import Delay
from dkfem.support.arrays import Array, Floats, Ints

_QUANTILES = np.array([0, 0.02, 0.11, 0.29, 0.5, 0.71, 0.89, 0.98, 1])  # between the components
_OVERLAP = np.array([1, 2, 3, 3, 3, 3, 2, 1])  # widens them, or their sum would have ripples


class Mixtures:
    """Components with `weights`, `means` and `variances`, in the order of their `owners`."""

    def __init__(self, owners: Ints, weights: Floats, means: Floats, variances: Floats) -> None:
        order = np.argsort(owners, kind="stable")
        self.owners, self.weights = owners[order], weights[order]
        self.means, self.variances = means[order], variances[order]

    @classmethod
    def normals(cls, owners: Ints, means: Floats, variances: Floats) -> Self:
        return cls(owners, np.ones(len(owners)), means, variances)

    @classmethod
    def tabulated(cls, owners: Ints, edges: Floats, chances: Floats) -> Self:
        """From a histogram for each owner, by (owner, bin). Its mean and variance are kept."""
        upper = np.cumsum(chances, axis=1) / chances.sum(axis=1, keepdims=True)
        lower = np.insert(upper[:, :-1], 0, 0.0, axis=1)
        origin = edges[np.arange(len(edges)), chances.argmax(axis=1)][:, None]
        starts, widths, weights = edges[:, :-1] - origin, np.diff(edges), np.diff(_QUANTILES)
        firsts, seconds = [], []  # the moments of all that lies below each quantile
        for quantile in _QUANTILES:
            taken = np.clip(quantile, lower, upper) - lower
            length = widths * taken / np.maximum(upper - lower, 1e-300)
            middle = starts + length / 2
            firsts.append(np.sum(taken * middle, axis=1))
            seconds.append(np.sum(taken * (middle**2 + length**2 / 12), axis=1))
        mean, variance = firsts[-1][:, None], (seconds[-1] - firsts[-1] ** 2)[:, None]
        means = np.diff(firsts, axis=0).T / weights
        variances = _OVERLAP * np.maximum(np.diff(seconds, axis=0).T / weights - means**2, 0.0)
        widened = (variances + (means - mean) ** 2) @ weights
        shrink = variance.clip(0) / np.maximum(widened[:, None], 1e-300)
        means = origin + mean + (means - mean) * np.sqrt(shrink)
        columns = np.tile(weights, len(owners)), means.ravel(), (variances * shrink).ravel()
        return cls(owners.repeat(len(weights)), *columns)

    @classmethod
    def joined(cls, parts: Sequence["Mixtures"]) -> Self:
        columns = ((each.owners, each.weights, each.means, each.variances) for each in parts)
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def of(self, chosen: Array, new_owners: Ints) -> Self:
        """Those of the `chosen` owners, each under its new number."""
        kept = chosen[self.owners]
        columns = self.weights[kept], self.means[kept], self.variances[kept]
        return type(self)(new_owners[self.owners[kept]], *columns)

    @cached_property
    def _runs(self) -> tuple[Ints, Ints]:
        """The distinct owners, and where the components of each begin."""
        return np.unique(self.owners, return_index=True)

    def likelihood(self, mean: Floats, variance: Floats, delay: Delay) -> Floats:
        """Of a normal time plus a delay, with two derivatives. Owners index the last axis."""
        gaps = self.means - mean[..., self.owners]
        terms = self.weights * delay.density(gaps, self.variances + variance[self.owners])
        found, (owners, starts) = np.zeros((3, *mean.shape)), self._runs
        if len(owners):
            found[..., owners] = np.add.reduceat(terms, starts, axis=-1)
        return found
