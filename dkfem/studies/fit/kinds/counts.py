"""Counts of a type over time, on the whole map or in regions.

A count is negative binomial about the run's number m, with the variance m + overdispersion × m².
The latent value is log(1 + m).

A *running total*, like all cases so far, keeps each error for ever, so its rows are far from
independent (King et al., Proc. R. Soc. B 282, 2015). Its data are the increments. Where it falls,
one of two counts is wrong, so that increment and those beside it are not fitted.
"""

from functools import cached_property

import numpy as np
from scipy import special

from dkfem.model import Model
from dkfem.model.priors import Prior
from dkfem.runs.observables import CountsAt, Observable
from dkfem.studies.fit.kinds.base import Kind, Noise, Priors, Tilted, by_quadrature
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.errors import DkfemError

_LEAST_SHARE = 0.05  # of all that was counted, for a run that is not degenerate
_SOFTNESS = 0.1  # so that one case is not impossible where the runs have none
_MOST_CORRECTIONS = 0.05  # the share of a running total's steps that may go down
_LEAST_STEPS = 3  # to tell a running total by


def _expected(latent: Floats) -> Floats:
    """The mean count: exp(latent) − 1, bent smoothly so that it stays positive."""
    return _SOFTNESS * np.logaddexp(0.0, np.expm1(np.minimum(latent, 40)) / _SOFTNESS)


class Counts(Kind):
    """`where` has each row's time, and the index of its region or −1."""

    is_spatial = False

    def times(self) -> Floats:
        return np.asarray(self.table.where[self.table.kept, 0])

    @cached_property
    def series(self) -> list[Ints]:
        """The rows of each region, in the order of time."""
        order = np.argsort(self.times(), kind="stable")
        regions = self.where[order, 1]
        return [order[regions == region] for region in np.unique(regions)]

    @cached_property
    def _all_values(self) -> Floats:
        """With the hidden and the later rows. They decide only how the table is read."""
        return np.asarray(self.table.values[self.table.kept])

    @cached_property
    def _share_falling(self) -> float:
        """Of the steps from one count to the next, or NaN if those are too few to tell."""
        given = (self._all_values[rows] for rows in self.series)
        steps = np.concatenate([np.diff(each[np.isfinite(each)]) for each in given])
        return float(np.mean(steps < 0)) if len(steps) >= _LEAST_STEPS else np.nan

    @property
    def never_falls(self) -> bool:
        """Whether the counts look like running totals."""
        return self._share_falling <= _MOST_CORRECTIONS

    @cached_property
    def is_cumulative(self) -> bool:
        """As the user says; or if the model, too, only tallies these types.

        That is so if no rule removes one of them, and none of them breeds by itself.
        """
        if self.settings.cumulative and self._share_falling > _MOST_CORRECTIONS:
            raise DkfemError(
                f"{self.table.path} is said to be cumulative, but its counts fall in "
                f"{self._share_falling:.0%} of their steps. If they are new cases, sum them up. If "
                "they are a census, remove cumulative."
            )
        if self.settings.cumulative is not None:
            return self.settings.cumulative
        built, types = self.model.built, list(self.settings.species)
        for rule in built.rules:
            gain = rule.change(len(built.names))[types].sum()
            if gain < 0 or (gain > 0 and rule.actor in types and {*rule.triggers} <= {*types}):
                return False
        return self.never_falls

    @cached_property
    def _previous(self) -> Ints:
        """For a running total, the last earlier row of the region that has a value. Else −1."""
        previous = np.full(len(self.values), -1)
        for rows in self.series if self.is_cumulative else ():
            places = np.where(np.isfinite(self._all_values[rows]), np.arange(len(rows)), -1)
            last = np.maximum.accumulate(places)[:-1]
            previous[rows[1:]] = np.where(last >= 0, rows[last], -1)
        return previous

    def _increments(self, totals: Floats) -> Floats:
        return totals - np.where(self._previous >= 0, totals[..., self._previous], 0.0)

    @cached_property
    def _seen(self) -> Floats:
        """The increment of each row that is neither hidden nor later, and else NaN."""
        return np.where(np.isnan(self.values), np.nan, self._increments(self._all_values))

    @cached_property
    def known(self) -> Array:
        falls = self._seen < 0
        is_doubtful = falls | ((self._previous >= 0) & falls[self._previous])
        is_doubtful[self._previous[falls]] = True
        return np.asarray(np.isfinite(self.values) & ~is_doubtful)

    def _totals(self, increments: Floats, fitted: Floats) -> Floats:
        """The inverse, which builds on the `fitted` increments wherever those are not NaN."""
        bases = np.zeros(increments.shape)
        steps = np.where(np.isnan(fitted), increments, fitted)
        for row in np.concatenate(self.series) if self.is_cumulative else ():
            if (previous := self._previous[row]) >= 0:
                bases[..., row] = bases[..., previous] + steps[..., previous]
        return bases + increments

    @cached_property
    def _counts(self) -> Floats:
        """What is fitted, and NaN for the rest."""
        return np.where(self.known, self._seen, np.nan)

    def default_priors(self) -> Priors:
        return {"overdispersion": Prior("loguniform", 1e-4, 2)}

    def observable(self) -> Observable:
        times, regions = self.where.T
        return CountsAt(types=self.settings.species, times=times, regions=regions.astype(int))

    def latent(self, outcomes: Floats, ends: Floats) -> Floats:
        return np.log1p(self._increments(outcomes).clip(0))

    def reach(self, outcomes: Floats) -> Floats:
        least = _LEAST_SHARE * self.values[self.known].sum()
        return np.asarray((outcomes[:, self.known].sum(axis=1) + 1) / (least + 1))

    def tilted(self, mean: Floats, variance: Floats, noise: Noise) -> Tilted:
        counts, size = np.nan_to_num(self._counts), 1 / max(noise["overdispersion"], 1e-9)
        ways = -special.betaln(counts + 1, size) - np.log(counts + size)

        def log_chance(latent: Floats) -> Floats:
            odds = _expected(latent) / size
            return np.asarray(ways - counts * np.log1p(1 / odds) - size * np.log1p(odds))

        precision = counts**2 / (1 + counts + counts**2 / size)
        return by_quadrature(log_chance, mean, variance, np.log1p(counts), precision)

    def draw(
        self, mean: Floats, variance: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        excess = max(noise["overdispersion"], 1e-9)
        rates = _expected(rng.normal(mean, np.sqrt(variance)))
        rates *= rng.gamma(1 / excess, excess, mean.shape)
        return self._totals(rng.poisson(np.minimum(rates, 1e18)).astype(float), self._seen)

    def modelled(self, latent: Floats, predicted: Floats) -> Floats:
        return self._totals(np.expm1(latent.clip(0, 40)), np.full(len(latent), np.nan))

    def baseline(self, noise: Noise, model: Model) -> tuple[Floats, Floats, Noise]:
        """The line between the region's other counts before and after, or else the nearest one.

        As in a random walk, its variance grows with the time from the nearest count.
        """
        logs, times, known = np.log1p(self._counts), self.times(), self.known
        mean, gaps = np.full(len(logs), np.mean(logs[known]) if known.any() else 0.0), 0 * times
        for rows in self.series:
            given = rows[known[rows]]
            for row in rows:
                place = np.searchsorted(times[given], times[row])
                near = given[max(place - 2, 0) : place + 3]
                if len(others := near[near != row]):
                    mean[row] = np.interp(times[row], times[others], logs[others])
                    gaps[row] = np.abs(times[others] - times[row]).min()
        if not known.any():
            return mean, np.ones(len(mean)), {"overdispersion": 0.0}
        steps = np.maximum(gaps / (np.median(gaps[known]) or np.inf), 1.0)
        variance = max(np.mean(((mean - logs) ** 2 / steps)[known]), 1e-6)
        return mean, variance * steps, {"overdispersion": 0.0}
