"""Draws from the posterior, with the emulator in place of the model."""

from dataclasses import dataclass
from functools import cached_property

import emcee
import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from dkfem.studies.fit.emulator import Survival
from dkfem.studies.fit.errors import Errors, Likelihood, likelihood_of
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Array, Floats, Ints

ENOUGH, MOST_RHAT = 400, 1.05
_DRAWS, _MOST_STRIDE = 125, 32  # for each walker, and steps between two of them


@dataclass(frozen=True, eq=False)
class Posterior:
    """`points` are by (walker, draw, unknown), and `log_density` by (walker, draw)."""

    errors: Errors
    likelihood: Likelihood
    fitted: Array
    points: Floats
    log_density: Floats

    @property
    def flat(self) -> Floats:
        return self.points.reshape(-1, self.points.shape[2])

    @property
    def best(self) -> Floats:
        return self.flat[self.log_density.argmax()]

    @cached_property
    def components(self) -> Floats:
        return self.errors.emulator.components(self.flat)

    def diagnostics(self) -> tuple[Floats, Floats]:
        """Each unknown's effective number of draws, and its R-hat."""
        chains = np.moveaxis(self.points, 2, 0)
        return array_stats.ess(chains), array_stats.rhat(chains)

    def errors_drawn(self, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """For each of the `flat` points, one of the likelihood's settings and each table's lag."""
        likelihood, terms = self.likelihood, self.likelihood.by_setting(self.components)
        chosen = np.argmax(terms + rng.gumbel(size=terms.shape), axis=1)
        z = np.insert(-self.components, 0, 1.0, axis=1)
        means, spreads = likelihood.lags[chosen] @ z[..., None], likelihood.lag_spreads[chosen]
        return chosen, means[..., 0] + spreads * rng.standard_normal(spreads.shape)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Samples for some rows of the data, from a `cloud` of points that covers the posterior."""

    unknowns: Unknowns
    errors: Errors
    survival: Survival
    cloud: Floats

    def rough(self, fitted: Array, rng: np.random.Generator, power: float = 1.0) -> Posterior:
        """Quickly, and with the likelihood raised to a `power`."""
        likelihood = likelihood_of(self.errors, fitted, self.cloud, 32, rng)
        return self._sample(likelihood, fitted, power, self.cloud, 2, rng)

    def thorough(self, fitted: Array, rng: np.random.Generator) -> Posterior:
        found = self.rough(fitted, rng)
        likelihood, stride = likelihood_of(self.errors, fitted, found.flat, 128, rng), 4
        while True:
            found = self._sample(likelihood, fitted, 1.0, found.flat, stride, rng)
            effective, rhat = found.diagnostics()
            if stride >= _MOST_STRIDE or (effective.min() > 2 * ENOUGH and rhat.max() < 1.04):
                return found
            stride *= 2

    def _sample(
        self,
        likelihood: Likelihood,
        fitted: Array,
        power: float,
        starts: Floats,
        stride: int,
        rng: np.random.Generator,
    ) -> Posterior:
        emulator, d = self.errors.emulator, len(self.unknowns)

        def log_density(points: Floats) -> Floats:
            data = likelihood(emulator.components(points)) + self.survival.log_chance(points)
            return self.unknowns.log_prior(points) + emulator.log_trust(points) + power * data

        # Walkers that start far down a side valley would never leave it.
        starts, walkers = np.unique(starts, axis=0), max(32, 6 * d)
        merit = special.log_softmax(log_density(starts) / 4) + rng.gumbel(size=len(starts))
        random = np.random.RandomState(rng.integers(2**32)).get_state()
        state = emcee.State(starts[np.argsort(-merit)[:walkers]], random_state=random)
        moves = [(emcee.moves.DEMove(sigma=0.1), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
        sampler = emcee.EnsembleSampler(walkers, d, log_density, moves=moves, vectorize=True)
        settling = _DRAWS // 2
        sampler.run_mcmc(state, settling + _DRAWS, thin_by=stride, skip_initial_state_check=True)
        points, density = (
            sampler.get_chain(discard=settling),
            sampler.get_log_prob(discard=settling),
        )
        return Posterior(self.errors, likelihood, fitted, points.swapaxes(0, 1), density.T)
