"""The posterior given an emulator, by MCMC.

The sampler is differential evolution MCMC (ter Braak, Statistics and Computing 16, 2006), from
emcee. The walkers of an ensemble are not independent, so each *chain* is a whole ensemble of its
own. Convergence is judged across four of those, by ArviZ's rank-normalised R-hat and its bulk and
tail effective sample sizes, with the limits of Vehtari et al. (Bayesian Analysis 16, 2021).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import emcee
import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from dkfem.model.priors import EDGE
from dkfem.studies.fit.emulator import Emulator
from dkfem.studies.fit.likelihood import Likelihood, Proposal
from dkfem.studies.fit.noise import NoiseModel
from dkfem.studies.fit.observations import Problem
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Floats, Ints

LEAST_ESS, MOST_RHAT = 400, 1.01
_CHAINS, _DRAWS = 4, 1000  # and the draws of each
_MOST_THINNING = 96
_WIDE_LAG = 4.0  # times the width of a lag's default prior
_OVERDISPERSED = 0.25  # the power of the likelihood, for starts that cover the posterior
_EXTREMES = 20  # the draws at which the model is first tried
_EFFORT = 6e5  # the data times the samples of the hyperparameters,
_SAMPLES = (256, 768)  # of which this is the range


def convergence(chains: Floats) -> tuple[Floats, Floats]:
    """The lesser of the bulk and the tail effective sample size, and R-hat, by (…, chain, draw)."""
    tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
    return np.fmin(array_stats.ess(chains), tail), array_stats.rhat(chains)


def effective_samples(samples: Ints) -> float:
    """How many independent values of the hyperparameters these draws of their samples are worth."""
    return float(len(samples) ** 2 / np.sum(np.bincount(samples) ** 2))


@dataclass(frozen=True, eq=False)
class Posterior:
    """`points` are by (chain, draw, coordinate), with the model's unknowns and then the lags."""

    sampler: "Sampler"
    likelihood: Likelihood
    points: Floats
    log_density: Floats

    @property
    def draws(self) -> Floats:
        """Those of all chains, by (draw, coordinate)."""
        return self.points.reshape(-1, self.points.shape[2])

    @property
    def flat(self) -> Floats:
        """The same without the lags."""
        return self.draws[:, : len(self.sampler.problem.unknowns)]

    @property
    def best(self) -> Floats:
        return self.flat[self.log_density.argmax()]

    @cached_property
    def coefficients(self) -> Floats:
        return self.sampler.coefficients(self.draws)

    def convergence(self) -> tuple[Floats, Floats]:
        """For each coordinate."""
        return convergence(np.moveaxis(self.points, 2, 0))


@dataclass(frozen=True, eq=False)
class Sampler:
    """The `cloud` of the model's unknowns must cover their posterior.

    `log_feasible` is the logarithm of the chance that the model runs well at each of some points.
    The `noise` model is a rough one, for exploring.
    """

    problem: Problem
    noise: NoiseModel
    emulator: Emulator
    log_feasible: Callable[[Floats], Floats | float]
    cloud: Floats
    proposal: Proposal

    @cached_property
    def coordinates(self) -> Unknowns:
        return Unknowns(self.problem.unknowns.priors | self.noise.lags.priors)

    def coefficients(self, points: Floats) -> Floats:
        """What the `Likelihood` takes."""
        unknowns, lags = points[:, : self.cloud.shape[1]], points[:, self.cloud.shape[1] :]
        return np.hstack([self.emulator.components(unknowns), self.noise.lags.values(lags)])

    def explore(self, power: float, rng: np.random.Generator) -> Posterior:
        """A rough posterior, with the likelihood tempered by a `power`.

        A lag's default prior is widened too, so that it cannot lead the search astray.
        """
        lags = self.noise.lags.from_quantiles(rng.random((len(self.cloud), len(self.noise.lags))))
        starts = np.hstack([self.cloud, lags]) * self._widths
        coefficients = self.coefficients(starts)
        likelihood = Likelihood(self.noise, self.emulator, coefficients, self.proposal, 8, 320, rng)
        if len(self.noise.lags):
            # From its prior, a lag that the data fix sharply would take long to settle.
            grid = np.linspace(-1, 1, 999)[:, None] * np.where(self.noise.lags.bounded, EDGE, 20)
            likeliest = likelihood.likeliest_lags(coefficients)
            for k, values in enumerate(self.noise.lags.values(grid).T):
                near = np.interp(likeliest[:, k], values, grid[:, k])
                starts[:, self.cloud.shape[1] + k] = 0.99 * near + 0.01 * lags[:, k]
        return self._mcmc(likelihood, [starts], power, self._widths, 2 + len(self.coordinates), rng)

    def short_run(self, rng: np.random.Generator) -> Posterior:
        """One chain, with no test of convergence."""
        starts, likelihood = self._prepared(40, _SAMPLES[0], rng)
        return self._mcmc(likelihood, [starts], 1.0, 1.0, 8, rng)

    def long_run(self, rng: np.random.Generator) -> Posterior:
        """Chains of twice the length each time, until they agree."""
        most = int(np.clip(_EFFORT / len(self.problem.observations), *_SAMPLES))
        starts, likelihood = self._prepared(150, most, rng)
        chains, thinning = [starts] * _CHAINS, 3 * len(self.coordinates)
        while True:
            found = self._mcmc(likelihood, chains, 1.0, 1.0, thinning, rng)
            ess, rhat = found.convergence()
            if thinning >= _MOST_THINNING or (
                ess.min() > 1.5 * LEAST_ESS and rhat.max() < MOST_RHAT
            ):
                return self._valid(found)
            chains, thinning = list(found.points), 2 * thinning

    def with_wide_lags(self, posterior: Posterior, rng: np.random.Generator) -> Posterior:
        """One chain for the same likelihood, with the lags' default priors widened."""
        return self._mcmc(posterior.likelihood, [posterior.draws], 1.0, self._widths, 8, rng)

    @cached_property
    def _widths(self) -> Floats:
        wide = [each.name for each in self.noise.all if each.is_wide_at_first]
        return np.where(np.isin(self.coordinates.names, wide), _WIDE_LAG, 1.0)

    def _prepared(
        self, wanted: int, most: int, rng: np.random.Generator
    ) -> tuple[Floats, Likelihood]:
        """Overdispersed starts, and a likelihood that is accurate among them."""
        rough = self.explore(_OVERDISPERSED, rng)
        cloud, proposal = rough.coefficients, rough.likelihood.proposal
        noise = NoiseModel(self.problem)
        return rough.draws, Likelihood(noise, self.emulator, cloud, proposal, wanted, most, rng)

    def _valid(self, found: Posterior) -> Posterior:
        """The chains without any draws at which there is no model, stretched to their length."""
        flat, are_valid = found.flat, self.problem.are_valid
        far = np.argsort(np.sum(((flat - flat.mean(axis=0)) / flat.std(axis=0)) ** 2, axis=1))
        if are_valid(flat[[*flat.argmin(axis=0), *flat.argmax(axis=0), *far[-_EXTREMES:]]]).all():
            return found
        valid = np.flatnonzero(are_valid(flat))
        if not len(valid):
            return found  # which `diagnostics` reports
        chosen = valid[np.arange(len(flat)) * len(valid) // len(flat)]
        points, density = found.draws[chosen], found.log_density.ravel()[chosen]
        return replace(found, points=points.reshape(found.points.shape), log_density=density)

    def _mcmc(
        self,
        likelihood: Likelihood,
        starts: list[Floats],
        power: float,
        widths: Floats | float,
        thinning: int,
        rng: np.random.Generator,
    ) -> Posterior:
        """A chain from each set of `starts`. Its draws are by walker, and then by time."""
        d, size = self.cloud.shape[1], len(self.coordinates)
        walkers = max(32, 6 * size)
        steps = -(-_DRAWS // walkers)

        def log_density(points: Floats) -> Floats:
            prior = self.coordinates.log_prior(points / widths)
            prior += self.emulator.extrapolation_penalty(points[:, :d])
            data = likelihood.log(self.coefficients(points)) + self.log_feasible(points[:, :d])
            return np.asarray(prior + power * data)

        # One move in ten is by the full difference of two walkers, to jump between modes.
        moves = [(emcee.moves.DEMove(sigma=0.1), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
        chains, densities = [], []
        for points in (np.unique(each, axis=0) for each in starts):
            # A walker that starts in a poor local mode would never leave it. So the starts are
            # drawn without replacement, in proportion to the fourth root of their density.
            keys = special.log_softmax(log_density(points) / 4) + rng.gumbel(size=len(points))
            random = np.random.RandomState(rng.integers(2**32)).get_state()
            first = np.resize(points[np.argsort(-keys)[:walkers]], (walkers, size))
            sampler = emcee.EnsembleSampler(walkers, size, log_density, moves=moves, vectorize=True)
            state, burn_in = emcee.State(first, random_state=random), 2 * steps // 3
            sampler.run_mcmc(
                state, burn_in + steps, thin_by=thinning, skip_initial_state_check=True
            )
            chains.append(sampler.get_chain(discard=burn_in).swapaxes(0, 1).reshape(-1, size))
            densities.append(sampler.get_log_prob(discard=burn_in).T.ravel())
        points, density = np.array(chains)[:, :_DRAWS], np.array(densities)[:, :_DRAWS]
        return Posterior(self, likelihood, points, density.ravel())
