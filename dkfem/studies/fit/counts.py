"""The mean and the variance of log(1 + count), for a negative binomial count.

With the mean μ and the overdispersion φ, its variance is μ + φμ². It is a Poisson count whose own
mean is μ times a gamma number.
"""

from functools import cache

import numpy as np
from scipy import special

from dkfem.support.arrays import Floats

_LARGE = 100.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@cache
def _table() -> tuple[Floats, Floats, Floats]:
    means, counts = np.linspace(0, _LARGE**0.5, 400) ** 2, np.arange(250)[:, None]
    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    first, second = (np.sum(chances * np.log1p(counts) ** power, axis=0) for power in (1, 2))
    return means, first, second - first**2


def _poisson(mean: Floats) -> tuple[Floats, Floats]:
    means, first, second = _table()
    far, large = mean / (1 + mean) ** 2, mean > _LARGE
    return (
        np.where(large, np.log1p(mean) - far / 2, np.interp(mean, means, first)),
        np.where(large, far, np.interp(mean, means, second)),
    )


def expected_log(mean: Floats) -> Floats:
    """Its mean without overdispersion."""
    return _poisson(mean)[0]


def log_moments(mean: Floats, overdispersion: float) -> tuple[Floats, Floats]:
    """By how much its mean is above that, and its variance."""
    weights = _WEIGHTS / _WEIGHTS.sum()
    factors = special.gammaincinv(1 / overdispersion, special.ndtr(_NODES)) * overdispersion
    first, second = _poisson(np.outer(factors, mean))
    centre = weights @ first
    return centre - expected_log(mean), weights @ (second + (first - centre) ** 2)
