"""The marginal likelihood of the emulator's components, with the hyperparameters integrated out.

The integral is by adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, Scand. J.
Statist. 39, 2012): each batch of samples comes from a normal proposal that is fitted to all those
before. A sample takes some rounds of expectation propagation, and no runs.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special, stats

from dkfem.studies.fit.emulator import Emulator
from dkfem.studies.fit.noise import Latent, NoiseModel
from dkfem.studies.fit.propagation import Conditional, propagate
from dkfem.support.arrays import Floats, Ints

_INFLATION = 1.25  # of a proposal's standard deviations
_NEGLIGIBLE = 8.0  # by which a sample's log weight is below the greatest


def effective_size(log_weights: Floats) -> float:
    """Kish's."""
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


class Proposal(NamedTuple):
    """The moments of the hyperparameters' posterior, as far as they are known."""

    mean: Floats
    covariance: Floats

    @property
    def _root(self) -> Floats:
        return _INFLATION * np.linalg.cholesky(self.covariance)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        quantiles = stats.qmc.Sobol(len(self.mean), seed=rng).random(count)
        return np.asarray(self.mean + special.ndtri(quantiles.clip(1e-9, 1 - 1e-9)) @ self._root.T)

    def log_density(self, samples: Floats) -> Floats:
        standard = np.linalg.solve(self._root, (samples - self.mean).T)
        return np.asarray(-np.sum(standard**2, axis=0) / 2 - np.log(np.diag(self._root)).sum())

    def adapted(self, samples: Floats, log_weights: Floats, least: float) -> Self:
        """Weights that leave fewer than the `least` samples are tempered, to move only part way."""
        power = 1.0
        if effective_size(log_weights) < least:
            power = optimize.brentq(lambda p: effective_size(p * log_weights) - least, 0, 1)
        weights = special.softmax(power * log_weights)
        found = np.atleast_2d(np.cov(samples.T, aweights=weights))
        doubt = len(found) / (len(found) + 3 * effective_size(power * log_weights))
        return type(self)(weights @ samples, (1 - doubt) * found + doubt * self.covariance)


class Likelihood:
    """Of the *coefficients*, which are the emulator's components and then the unknown lags.

    It is most accurate among a `cloud` of them. The `samples` of the hyperparameters are drawn
    until their effective number is `wanted`, or there are the `most`.
    """

    def __init__(
        self,
        noise: NoiseModel,
        emulator: Emulator,
        cloud: Floats,
        proposal: Proposal,
        wanted: int,
        most: int,
        rng: np.random.Generator,
    ) -> None:
        self._noise, self._emulator, self._middle = noise, emulator, cloud.mean(axis=0)
        self.basis = np.vstack([emulator.basis, noise.lag_basis])
        self.centre = emulator.mean + noise.fixed_lags + self._middle @ self.basis
        doubt = np.linalg.qr((cloud - self._middle) / np.sqrt(len(cloud)), mode="r") @ self.basis

        size = len(noise.others)
        batch, proposals, cavities = 32 if size < 8 else 64, [], None
        samples, pseudo_data, forms = np.empty((0, size)), [], []
        while True:
            proposals.append(proposal)
            new = proposal.draw(batch, rng) if size else np.empty((1, 0))
            for sample in new:
                latent = noise.latent(sample, emulator)
                found, cavities = propagate(
                    noise.observations, latent, self.centre, doubt, cavities
                )
                pseudo_data.append(found)
                forms.append(Conditional(latent.features, *found[:2]).form(self.basis))
            samples = np.vstack([samples, new])
            # The prior over the mixture of all proposals.
            drawn = special.logsumexp([each.log_density(samples) for each in proposals], axis=0)
            ratios = -np.sum(samples**2, axis=1) / 2 - drawn
            log_weights = ratios + [each.log_evidence for each in pseudo_data]
            if size:
                proposal = proposal.adapted(samples, log_weights, batch / 3)
            if not size or effective_size(log_weights) >= wanted or len(samples) >= most:
                break

        kept = np.flatnonzero(log_weights > log_weights.max() - _NEGLIGIBLE)
        self.proposal, self.samples = proposal, samples[kept]
        self._pseudo_data = [pseudo_data[k] for k in kept]
        self._log_weights = ratios[kept] + [each.log_factor for each in self._pseudo_data]
        self._pairs = np.triu_indices(len(self.basis) + 1)
        halves = np.where(self._pairs[0] == self._pairs[1], 0.5, 1.0)
        self._forms = np.array([-halves * forms[k][self._pairs] for k in kept]).T

    def log_terms(self, coefficients: Floats) -> Floats:
        """By (point, sample)."""
        z = np.hstack([np.ones((len(coefficients), 1)), coefficients - self._middle])
        return np.asarray(
            self._log_weights + (z[:, self._pairs[0]] * z[:, self._pairs[1]]) @ self._forms
        )

    def log(self, coefficients: Floats) -> Floats:
        terms = self.log_terms(coefficients)
        top = terms.max(axis=1)
        return np.asarray(top + np.log(np.exp(terms - top[:, None]).sum(axis=1)))

    def draw_samples(self, coefficients: Floats, rng: np.random.Generator) -> Ints:
        """The index of a sample for each point, by the Gumbel-max trick."""
        terms = self.log_terms(coefficients)
        return np.asarray(np.argmax(terms + rng.gumbel(size=terms.shape), axis=1))

    def given(self, sample: int) -> tuple[Latent, Conditional]:
        """The noise at one of the samples, and its distribution given the data."""
        latent = self._noise.latent(self.samples[sample], self._emulator)
        return latent, Conditional(latent.features, *self._pseudo_data[sample][:2])

    def offsets(self, coefficients: Floats) -> Floats:
        """The latent values less their noise and the `centre`, which is what `given` takes."""
        return np.asarray((coefficients - self._middle) @ self.basis)

    def likeliest_lags(self, coefficients: Floats) -> Floats:
        """For each point's components, at the sample that suits the middle of the cloud best."""
        count, best = len(self._emulator.basis), self.log_terms(self._middle[None]).argmax()
        form = self.given(int(best))[1].form(self.basis)
        z = np.hstack([np.ones((len(coefficients), 1)), (coefficients - self._middle)[:, :count]])
        slopes = form[count + 1 :, : count + 1] @ z.T
        return self._middle[count:] - np.linalg.lstsq(form[count + 1 :, count + 1 :], slopes)[0].T
