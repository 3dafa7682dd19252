"""The share of a type at places and times, such as an ancestry.

A row is normal about the true share with its `error`, or binomial with its sample size. The latent
value is the share's empirical logit, which is finite at 0 and 1.
"""

from functools import cached_property

import numpy as np
from scipy import special

from dkfem.model import Model
from dkfem.model.observations import Shares
from dkfem.runs.observables import Observable, SharesAt
from dkfem.studies.fit.kinds.base import Kind, Noise, Priors, Tilted, by_quadrature
from dkfem.support.arrays import Floats

_OFFSET = 0.02  # of the empirical logit
_EDGE = 1e-3  # no share is nearer to 0 or 1 than this, and no error is less
_LEAST_SHARE = 0.05  # of the observed shares' sum, for a run that is not degenerate


def _logit(share: Floats) -> Floats:
    return np.log((share + _OFFSET) / (1 - share + _OFFSET))


def _share(latent: Floats) -> Floats:
    return np.asarray(
        np.clip((1 + 2 * _OFFSET) * special.expit(latent) - _OFFSET, _EDGE, 1 - _EDGE)
    )


class SharesOfType(Kind):
    table: Shares

    def times(self) -> Floats:
        return np.asarray(self.table.times[self.table.kept])

    @cached_property
    def _sizes(self) -> Floats:
        """0 for a row with an error."""
        return np.nan_to_num(self.table.sizes[self.table.kept])

    @cached_property
    def _errors(self) -> Floats:
        return np.fmax(self.table.errors[self.table.kept], _EDGE)

    def default_priors(self) -> Priors:
        return self.spatial_priors(1.0)

    def observable(self) -> Observable:
        nodes, settings = self.model.domain.nearest_node(self.where), self.settings
        return SharesAt(types=settings.species, of=settings.of, times=self.times(), nodes=nodes)

    def latent(self, outcomes: Floats, ends: Floats) -> Floats:
        """Where a run has nobody, it gets the mean of the runs that have somebody, or else 0."""
        is_defined = np.isfinite(outcomes)
        shares = np.where(is_defined, outcomes, 0.0).clip(0, 1)
        usual = shares.sum(axis=0) / np.maximum(is_defined.sum(axis=0), 1)
        return _logit(np.where(is_defined, shares, usual))

    def reach(self, outcomes: Floats) -> Floats:
        found = np.nan_to_num(outcomes[:, self.known], posinf=0).sum(axis=1)
        return np.asarray((found + _EDGE) / (_LEAST_SHARE * self.values[self.known].sum() + _EDGE))

    def tilted(self, mean: Floats, variance: Floats, noise: Noise) -> Tilted:
        seen, sizes, errors = np.nan_to_num(self.values), self._sizes, self._errors
        hits, misses = sizes * seen, sizes * (1 - seen)
        ways = -special.betaln(hits + 1, misses + 1) - np.log1p(sizes)

        def log_chance(latent: Floats) -> Floats:
            share = _share(latent)
            binomial = ways + hits * np.log(share) + misses * np.log1p(-share)
            normal = -0.5 * ((seen - share) / errors) ** 2 - np.log(errors * np.sqrt(2 * np.pi))
            return np.where(sizes > 0, binomial, normal)

        # A share within its error of 0 or 1 bounds the latent value on one side only.
        evenness = seen * (1 - seen)
        precision = np.where(sizes > 0, sizes * evenness, (evenness / errors) ** 2)
        return by_quadrature(log_chance, mean, variance, _logit(seen), precision)

    def draw(
        self, mean: Floats, variance: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        shares, sizes = _share(rng.normal(mean, np.sqrt(variance))), self._sizes.clip(1).round()
        sampled = rng.binomial(sizes.astype(int), shares) / sizes
        return np.where(self._sizes > 0, sampled, rng.normal(shares, self._errors).clip(0, 1))

    def modelled(self, latent: Floats, predicted: Floats) -> Floats:
        return _share(latent)

    def baseline(self, noise: Noise, model: Model) -> tuple[Floats, Floats, Noise]:
        """One share for all, which is the mean logit of the other rows."""
        logits = np.nan_to_num(_logit(self.values))
        others = np.maximum(self.known.sum() - self.known, 1)
        mean = (logits.sum() - logits) / others
        variance = np.sum((logits - mean)[self.known] ** 2) / max(self.known.sum(), 1)
        return mean, np.full(len(self), variance + _EDGE), {}
