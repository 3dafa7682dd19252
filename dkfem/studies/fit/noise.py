"""The noise model: how the data's latent values differ from the emulator's.

    latent value = emulator + the run's own noise + lag + scatter

The emulator's noise includes the spread between runs, so the data are treated as one realisation of
the model and not as its mean. The `lag` is one offset for a whole table. Of the variance of the
`scatter`, neighbours have a part in common, which is `shared`. That part is a Gaussian process with
the correlation exp(−distance/correlation_length), the model discrepancy of Kennedy and O'Hagan
(JRSS B 63, 2001). It is kept on a few inducing points, and what they miss counts as independent
(Snelson and Ghahramani, NIPS 18, 2006). So the cost grows only in proportion to the rows.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from dkfem.model.priors import Prior
from dkfem.studies.fit.emulator import Emulator
from dkfem.studies.fit.kinds import Noise, Tilted
from dkfem.studies.fit.observations import Observations, Problem
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Floats

_LEAST_INDUCING_POINTS, _MOST_INDUCING_POINTS = 30, 100
_EFFORT = 6e6  # the data times the square of the inducing points, within those limits


class Hyperparameter(NamedTuple):
    """A table's `key`, under the `name` that it has in the posterior."""

    name: str
    table: int
    key: str
    prior: Prior | float
    is_default: bool

    @property
    def is_wide_at_first(self) -> bool:
        """Whether this is a lag with its default prior, which must not lead the search astray."""
        return self.key == "lag" and self.is_default and isinstance(self.prior, Prior)


def hyperparameters(
    observations: Observations, taken: Mapping[str, object], fixed: Mapping[str, float]
) -> Iterator[Hyperparameter]:
    """Those of all tables, with their numbers if there are several. No name is one `taken`."""
    for k, (kind, _, _) in enumerate(observations.tables):
        for key, default in kind.default_priors().items():
            name = key + f"_{k}" * (len(observations.tables) > 1)
            while name in taken:
                name += "_"
            given = fixed.get(name, kind.settings.noise.get(key))
            yield Hyperparameter(name, k, key, default if given is None else given, given is None)


class Latent(NamedTuple):
    """The noise on the latent values at one sample of the hyperparameters.

    It is `features` times a standard normal vector, plus an independent part with a `variance`.
    """

    noises: list[Noise]
    features: Floats
    variance: Floats

    def tilted(self, observations: Observations, mean: Floats, variance: Floats) -> Tilted:
        """The likelihood of each datum, if all but the independent part has these moments."""
        total = variance + self.variance
        parts = [
            kind.tilted(mean[..., data], total[data], noise)
            for (kind, _, data), noise in zip(observations.tables, self.noises, strict=True)
        ]
        return Tilted(*np.where(observations.known, np.concatenate(parts, axis=-1), 0.0))


def _inducing_distances(where: Floats, is_rough: bool) -> tuple[Floats, Floats]:
    """Between the inducing points, and from those to the data."""
    points = np.unique(where, axis=0)
    affordable = 0 if is_rough else np.sqrt(_EFFORT / len(where))
    count = int(np.clip(affordable, _LEAST_INDUCING_POINTS, _MOST_INDUCING_POINTS))
    if len(points) > count:
        points = KMeans(count, n_init=1, random_state=0).fit(points).cluster_centers_
    return cdist(points, points), cdist(points, where)


class NoiseModel:
    """The hyperparameters of a problem. MCMC samples the `lags`, and the `others` are integrated.

    A *sample* of those others has a standard normal prior. A model that `is_rough` has few inducing
    points, which is enough to choose where to run.
    """

    def __init__(self, problem: Problem, is_rough: bool = False) -> None:
        self.observations = observations = problem.observations
        self.all = [*hyperparameters(observations, problem.model.parameters, problem.fixed)]
        free = {each: each.prior for each in self.all if isinstance(each.prior, Prior)}
        self.lags = Unknowns({each.name: free[each] for each in free if each.key == "lag"})
        self.others = Unknowns({each.name: free[each] for each in free if each.key != "lag"})
        self._distances = {
            k: _inducing_distances(table.kind.where, is_rough)
            for k, table in enumerate(observations.tables)
            if table.kind.is_spatial
        }
        self.lag_basis = np.zeros((len(self.lags), len(observations)))
        """For each unknown lag, 1 at the data of its table."""
        self.fixed_lags = np.zeros(len(observations))
        for each in (each for each in self.all if each.key == "lag"):
            data = observations.tables[each.table].data
            if isinstance(each.prior, Prior):
                self.lag_basis[self.lags.names.index(each.name), data] = 1.0
            else:
                self.fixed_lags[data] = each.prior

    def standard(self, samples: Floats) -> Floats:
        """The samples in the standard coordinates of their priors."""
        return self.others.from_quantiles(special.ndtr(samples))

    def noises(self, sample: Floats) -> list[Noise]:
        """For each table, the values of all but an unknown lag."""
        values = self.others.named(self.standard(sample))
        noises: list[dict[str, float]] = [{} for _ in self.observations.tables]
        for name, table, key, prior, _ in self.all:
            if name in values or not isinstance(prior, Prior):
                noises[table][key] = values[name] if isinstance(prior, Prior) else prior
        return [*noises]

    def latent(self, sample: Floats, emulator: Emulator) -> Latent:
        noises, blocks = self.noises(sample), [emulator.noise_basis]
        variance = emulator.noise_variance.copy()
        for k, (among, across) in self._distances.items():
            noise, data = noises[k], self.observations.tables[k].data
            variance[data] += noise["scatter"] ** 2
            if common := noise["scatter"] * np.sqrt(noise["shared"]):
                decay = -1 / noise["correlation_length"]
                root = np.linalg.cholesky(np.exp(decay * among) + 1e-9 * np.eye(len(among)))
                block = np.zeros((len(among), len(variance)))
                block[:, data] = common * inverse_of(root) @ np.exp(decay * across)
                variance -= np.einsum("ij,ij->j", block, block) * (1 - 1e-9)
                blocks.append(block)
        return Latent(noises, np.vstack(blocks), variance)


def inverse_of(root: Floats) -> Floats:
    """Of a lower triangular matrix. To multiply by it is quicker than to solve for many columns."""
    return np.asarray(linalg.lapack.dtrtri(root, lower=True)[0])
