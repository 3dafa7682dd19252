"""Expectation propagation (EP), which lets each datum have any law.

EP (Minka, UAI 17, 2001) puts a normal *pseudo-datum* exp(shift × f − precision × f²/2) in the place
of each likelihood of a latent value f. A datum's *cavity* is the distribution of its f given all
the other pseudo-data. Each pseudo-datum is tuned until, together with the cavity, it gives the same
mean and variance as the true likelihood does. All are updated at once, with damping. Rasmussen and
Williams have the formulae (Gaussian Processes for Machine Learning, section 3.6).

With normal pseudo-data the noise can be integrated out exactly, which leaves a log-likelihood that
is quadratic in the emulator's components.
"""

from typing import NamedTuple

import numpy as np

from dkfem.studies.fit.noise import Latent, inverse_of
from dkfem.studies.fit.observations import Observations
from dkfem.support.arrays import Floats

_MOST_ROUNDS, _DAMPING = 20, 0.7
_TOLERANCE = 0.1  # on the change of the log evidence in a round,
_MOST_MISMATCH = 0.005  # and on the mean squared gap between the two means, in variances
_UNSETTLED = 5.0  # taken off the log evidence, so that samples that did settle come first

type Moments = tuple[Floats, Floats]
"""The mean and the variance of each latent value."""


class Conditional:
    """Latent values = a given offset + a standard normal vector @ `features`, given pseudo-data."""

    def __init__(self, features: Floats, precision: Floats, shift: Floats) -> None:
        self.precision, self.shift = precision, shift
        weighted = features * np.sqrt(precision)
        root = np.linalg.cholesky(weighted @ weighted.T + np.eye(len(features)))
        self._log_determinant = float(np.log(np.diag(root)).sum())
        self._spread = inverse_of(root) @ features  # its Gram matrix is the posterior covariance
        self._variance = np.einsum("ij,ij->j", self._spread, self._spread)

    def marginals(self, offset: Floats | float) -> Moments:
        """Each latent value given all data, for one offset or for a row of each draw."""
        pull = (self.shift - self.precision * offset) @ self._spread.T
        return offset + pull @ self._spread, self._variance

    def cavities(self, offset: Floats | float) -> Moments:
        """The same given the other data."""
        mean = self.marginals(offset)[0]
        kept = np.maximum(1 - self.precision * self._variance, 1e-12)
        return (mean - self._variance * self.shift) / kept, self._variance / kept

    def weigh(self, changes: Floats) -> Floats:
        """Each row of `changes`, times the inverse of the pseudo-data's whole covariance."""
        weighted = changes * self.precision
        return np.asarray(weighted - (weighted @ self._spread.T) @ self._spread * self.precision)

    def log_integral(self) -> float:
        """Of the product of the pseudo-data, over the normal vector, at the offset 0."""
        return float(np.sum((self._spread @ self.shift) ** 2) / 2 - self._log_determinant)

    def form(self, basis: Floats) -> Floats:
        """With z = (1, c), that logarithm is −z · form · z / 2 at the offset c @ basis."""
        slope = basis @ self.shift - (basis * self.precision) @ (
            self._spread.T @ (self._spread @ self.shift)
        )
        form = np.empty((len(basis) + 1,) * 2)
        form[0, 0], form[1:, 1:] = -2 * self.log_integral(), self.weigh(basis) @ basis.T
        form[0, 1:] = form[1:, 0] = -slope
        return form


class PseudoData(NamedTuple):
    """Their product is the likelihood over exp(`log_factor`). `log_evidence` is its integral."""

    precision: Floats
    shift: Floats
    log_factor: float
    log_evidence: float


def propagate(
    observations: Observations, latent: Latent, centre: Floats, doubt: Floats, start: Moments | None
) -> tuple[PseudoData, Moments | None]:
    """Pseudo-data for the latent values less a `centre`, and cavities for the next `start`.

    The emulator's part of them is taken to be a standard normal vector @ `doubt`.
    """
    features = np.vstack([doubt, latent.features])
    mean, variance = start or (np.zeros(len(centre)), np.sum(features**2, axis=0))
    precision, shift, step = np.zeros(len(centre)), np.zeros(len(centre)), 1.0
    tilted, before = latent.tilted(observations, centre + mean, variance), -np.inf
    last_mismatch = np.inf
    for _ in range(_MOST_ROUNDS):
        # An outlier's pseudo-datum would have a negative precision. It gets 0, and keeps its pull.
        curvature = np.clip(tilted.curvature, 0, 1 / (variance + latent.variance))
        kept = 1 - curvature * variance
        precision += step * (curvature / kept - precision)
        shift += step * ((tilted.slope + mean * curvature) / kept - shift)

        conditional = Conditional(features, precision, shift)
        mean, variance = conditional.cavities(0.0)
        tilted = latent.tilted(observations, centre + mean, variance)
        # Scale each pseudo-datum to have the same integral over its cavity as the likelihood.
        gain = 1 + precision * variance
        exponents = (variance * shift**2 + 2 * shift * mean - precision * mean**2) / gain
        log_factor = float(np.sum(tilted.log - (exponents - np.log(gain)) / 2))
        evidence = log_factor + conditional.log_integral()
        gaps = (tilted.slope - (shift - precision * mean) / gain) ** 2 * variance * gain
        if (mismatch := gaps.mean()) < _MOST_MISMATCH and abs(evidence - before) < _TOLERANCE:
            return PseudoData(precision, shift, log_factor, evidence), (mean, variance)
        step = min(step, _DAMPING) * (0.7 if mismatch > max(last_mismatch, _MOST_MISMATCH) else 1)
        before, last_mismatch = evidence, mismatch
    # EP may not settle where many data look like outliers, and its evidence can then be anything.
    # The product of each datum's chance given the others is seldom less than the true one.
    excess = max(evidence - float(tilted.log.sum()), 0.0) + _UNSETTLED
    return PseudoData(precision, shift, log_factor - excess, evidence - excess), start
