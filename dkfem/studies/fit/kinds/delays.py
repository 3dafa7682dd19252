"""The law of a normal time plus a delay, which has a gamma distribution or is zero.

Each function takes the `gap` from the normal's mean to an observed time. It returns the value,
and its first two derivatives in that mean, along a new first axis.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from dkfem.support.arrays import Floats

_ROOT_2_PI = np.sqrt(2 * np.pi)
_STEP, _HALF = 0.05, 200  # of a table in asinh(z), and its entries on either side of 0
_CELLS = np.array([0, 0.02, 0.08, 0.18, 0.31, 0.45, 0.59, 0.71, 0.81, 0.89, 0.945, 0.98, 0.995, 1])


@lru_cache(maxsize=4)
def _cylinder_table(shape: float) -> Floats:
    """H(z) = ∫ u^(shape − 1) φ(u − z) du over u > 0, which is a parabolic cylinder function.

    The rows are log H + min(z, 0)²/2, and for u with the integrand as its density, the mean less
    max(z, 0) and the variance. They come from the trapezoidal rule in log u, about the mode.
    """
    z = np.sinh(_STEP * np.arange(-_HALF, _HALF + 1))
    mode = np.exp(np.arcsinh(z / (2 * shape**0.5))) * shape**0.5
    width, ahead, behind = (mode**2 + shape) ** -0.5, np.maximum(z, 0), np.minimum(z, 0)
    steps = np.arange(-20 - 15 / shape**0.5, 8, 0.5)[:, None]
    u = mode * np.exp(width * steps)
    weights = np.exp(shape * width * steps - (u - ahead) ** 2 / 2 + u * behind)
    total = weights.sum(axis=0)
    mean = np.sum(weights * u, axis=0) / total
    variance = np.sum(weights * (u - mean) ** 2, axis=0) / total
    log = shape * np.log(mode) + np.log(total * 0.5 * width / _ROOT_2_PI)
    return np.array([log, mean - ahead, variance])


@lru_cache(maxsize=4)
def _cells(shape: float) -> tuple[Floats, Floats]:
    """The means and the variances of a mixture of normals that resembles a standard gamma law."""
    edges = special.gammaincinv(shape, _CELLS)
    means = shape * np.diff(special.gammainc(shape + 1, edges)) / np.diff(_CELLS)
    squares = shape * (shape + 1) * np.diff(special.gammainc(shape + 2, edges)) / np.diff(_CELLS)
    return means, np.maximum(squares - means**2, 0.0)


@dataclass(frozen=True)
class Delay:
    """With the shape 1 it is exponential, and with the mean 0 there is none."""

    mean: float = 0.0
    shape: float = 1.0

    def density(self, gap: Floats, variance: Floats) -> Floats:
        """The convolution of the two densities, which is exact but for a table's interpolation."""
        sd = np.sqrt(variance)
        standard = gap / sd
        if not self.mean:
            log, normal_part, uncertain = (
                -(standard**2) / 2 - np.log(sd * _ROOT_2_PI),
                standard,
                0.0,
            )
        else:
            scale = self.mean / self.shape
            z = standard - sd / scale
            place = np.clip(np.arcsinh(z) / _STEP + _HALF, 0, 2 * _HALF - 1e-9)
            table, below = _cylinder_table(self.shape), place.astype(int)
            lower = table.take(below, axis=1)
            log, excess, uncertain = lower + (table.take(below + 1, axis=1) - lower) * (
                place - below
            )
            normal_part = np.minimum(standard, sd / scale)
            log += normal_part * (normal_part / 2 - standard) + (self.shape - 1) * np.log(sd)
            log -= special.gammaln(self.shape) + self.shape * np.log(scale)
            normal_part = normal_part - excess
        # Given the gap, the standard normal has the mean `normal_part` and variance `uncertain`.
        value = np.exp(log)
        second = (normal_part**2 + uncertain - 1) / variance
        return np.array([value, value * normal_part / sd, value * second])

    def chance_below(self, gap: Floats, variance: Floats) -> Floats:
        """The distribution function, with the delay taken as a mixture of normals."""
        weights: Floats = np.ones(1)
        means = variances = 0 * weights
        if self.mean:
            scale, (means, variances) = self.mean / self.shape, _cells(self.shape)
            weights, means, variances = np.diff(_CELLS), scale * means, scale**2 * variances
        sd = np.sqrt(variance[..., None] + variances)
        z = np.clip((gap[..., None] - means) / sd, -30, 30)
        height = np.exp(-(z**2) / 2) / (sd * _ROOT_2_PI)
        return np.array([each @ weights for each in (special.ndtr(z), -height, -height * z / sd)])

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> Floats:
        return rng.gamma(self.shape, self.mean / self.shape, size) if self.mean else np.zeros(size)
