"""The likelihood of each site's start, from all of its dates and bounds.

Several dates of one site are no independent evidence of the arrival. Given the site's start they
are independent, and spread by its `duration`. If sites are delayed, each date is the start plus an
exponential with that mean. If not, repeated dates are normal about the site's time.

A *censored* row has a date that is known only to be `after` some time. Unlike a user's bound, which
is on the site's start, that date has its error and the duration in it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dkfem.studies.fit.kinds.delays import Delay
from dkfem.studies.fit.kinds.mixtures import Mixtures
from dkfem.support.arrays import Array, Floats, Ints

_STRAYS = 0.01  # the share of a site's dates that are taken to be misplaced
_DURATION_STEP = 0.1  # durations are rounded in their logarithm, so that sites are merged rarely
_BY_ERROR = np.linspace(-4.5, 4.5, 20)  # nodes near a date, in its errors
_BY_SCALE = np.linspace(-5, 8, 66)  # nodes for the oldest of some censored dates
_BY_DURATION = np.sinh(np.linspace(-5, 4.4, 20)) / 10  # and in durations


class Rows(NamedTuple):
    """A table's rows. One without a date has NaN, and a missing bound is infinite."""

    sites: Ints
    dates: Floats
    errors: Floats
    after: Floats
    before: Floats
    is_censored: Array
    calibrated: Mapping[int, tuple[Floats, Floats]]


class Merged(NamedTuple):
    """The sites at one duration.

    The dated ones have `mixtures`, which are densities, and the logarithm of a factor on each. At
    any other, what its bounds apply to is its start plus a normal, with a `shift` and a `blur`.
    """

    mixtures: Mixtures
    log_factors: Floats
    shifts: Floats
    blurs: Floats


def _row_mixtures(rows: Rows, has_date: Array) -> Mixtures:
    """Each row's own likelihood: normal, calibrated, or uniform between two bounds."""
    plain = np.isfinite(rows.dates)
    tabulated = [row for row in rows.calibrated if plain[row]]
    plain[tabulated] = False
    parts = [Mixtures.normals(np.flatnonzero(plain), rows.dates[plain], rows.errors[plain] ** 2)]
    if len(ranges := np.flatnonzero(has_date & np.isnan(rows.dates))):
        edges = np.column_stack([rows.after, rows.before])[ranges]
        parts.append(Mixtures.tabulated(ranges, edges, np.ones((len(ranges), 1))))
    if tabulated:
        most = max(len(rows.calibrated[row][0]) for row in tabulated)
        edges, chances = np.empty((len(tabulated), most + 1)), np.zeros((len(tabulated), most))
        for k, row in enumerate(tabulated):
            times, own = rows.calibrated[row]
            step = times[1] - times[0] if len(times) > 1 else 0.0
            edges[k], chances[k, : len(own)] = times[0] + step * (np.arange(most + 1) - 0.5), own
        parts.append(Mixtures.tabulated(np.array(tabulated), edges, chances))
    return Mixtures.joined(parts)


class SiteLikelihoods:
    """A site is `dated` if it has a date or a range. Any other is only `after` and `before`.

    `spread` is that of all dates, and `span` that of a misplaced one. With `merges_all`, the
    duration applies to a site with a single date too.
    """

    def __init__(
        self, rows: Rows, is_delayed: bool, merges_all: bool, spread: float, span: float
    ) -> None:
        self._is_delayed, self._spread, self._span = is_delayed, spread, span
        count, is_range = rows.sites.max() + 1, np.isfinite(rows.before - rows.after)
        has_date = np.isfinite(rows.dates) | is_range
        sizes = np.bincount(rows.sites, has_date, count).astype(int)
        self.dated = sizes > 0

        self.after, self.before = np.full(count, -np.inf), np.full(count, np.inf)
        np.minimum.at(self.before, rows.sites[~has_date], rows.before[~has_date])
        # An absence that follows a presence says nothing of the first arrival.
        oldest = self.before.copy()
        np.fmin.at(oldest, rows.sites, np.where(is_range, rows.before, rows.dates))
        counts = ~has_date & (rows.after < oldest[rows.sites])
        np.maximum.at(self.after, rows.sites[counts], rows.after[counts])

        is_bounded = np.isfinite(self.after) | np.isfinite(self.before)
        self.known = self.dated | is_bounded
        repeats = sizes + np.bincount(rows.sites, rows.is_censored, count) > 1
        merges = self.dated & (repeats | is_bounded | merges_all)
        censored = rows.is_censored
        self._censored = rows.sites[censored], rows.after[censored], rows.errors[censored]
        self._has_duration = repeats | merges_all
        own, is_merged = _row_mixtures(rows, has_date), merges[rows.sites] & has_date
        self._single = own.of(~is_merged, rows.sites)
        self._merged: dict[float, Merged] = {}

        # The rows to merge, by site and then by date.
        middles = np.bincount(own.owners, own.weights * own.means, len(has_date))
        squares = own.weights * (own.variances + (own.means - middles[own.owners]) ** 2)
        errors = np.sqrt(np.bincount(own.owners, squares, len(has_date)))
        order = np.lexsort((middles, rows.sites))
        order = order[is_merged[order]]
        places = np.zeros(len(has_date), int)
        places[order] = np.arange(len(order))
        self._rows, self._middles = own.of(is_merged, places), middles[order]
        self._errors = np.maximum(errors[order], 1e-3 * spread)
        self._sites, self._sizes = np.flatnonzero(merges), sizes[merges]

    def at(self, duration: float) -> Merged:
        steps = np.log(max(duration / self._spread, 1e-3)) / _DURATION_STEP
        duration = self._spread * float(np.exp(round(steps) * _DURATION_STEP))
        if duration not in self._merged:
            dated = self._merge(duration) if len(self._sites) else (self._single, 0.0 * self.dated)
            self._merged[duration] = Merged(*dated, *self._oldest_censored(duration))
        return self._merged[duration]

    def _log_later(self, gaps: Floats, rows: Array, duration: float) -> Floats:
        """By site: that these censored `rows` are all later than its start by these `gaps`."""
        sites, errors = self._censored[0][rows], self._censored[2][rows]
        variances, is_spread = errors**2 + (1e-3 * self._spread) ** 2, self._has_duration[sites]
        if not self._is_delayed:
            variances += duration**2 * is_spread
        delay = Delay(duration if self._is_delayed and is_spread.any() else 0.0)
        chances = (1 - delay.chance_below(gaps, variances)[0]).clip(1e-12)
        return np.bincount(sites, np.log(chances), len(self.dated)).astype(float)

    def _oldest_censored(self, duration: float) -> tuple[Floats, Floats]:
        """For a site with censored dates alone: the oldest's mean and variance about its start."""
        sites, _, errors = self._censored
        rows, scales = ~self.dated[sites], np.zeros(len(self.dated))
        np.maximum.at(
            scales, sites[rows], errors[rows] + duration * self._has_duration[sites[rows]]
        )
        later = [self._log_later(z * scales[sites[rows]], rows, duration) for z in _BY_SCALE]
        chances = -np.diff(np.exp(later), axis=0) + 1e-300
        chances, middles = chances / chances.sum(axis=0), (_BY_SCALE[1:] + _BY_SCALE[:-1]) / 2
        mean = middles @ chances
        return mean * scales, (middles**2 @ chances - mean**2).clip(0) * scales**2

    def _merge(self, duration: float) -> tuple[Mixtures, Floats]:
        """Multiply the rows' likelihoods on a grid, which is fine near two of each site's dates."""
        sites, sizes = self._sites, self._sizes
        firsts = np.cumsum(sizes) - sizes
        # With a delay the oldest date matters, or the next if it is misplaced. Else the median.
        others = firsts + (np.minimum(sizes - 1, 1) if self._is_delayed else sizes // 2)
        nodes = [
            self._middles[rows] + offsets
            for rows in (firsts, others)
            for offsets in (
                np.outer(_BY_ERROR, self._errors[rows]),
                _BY_DURATION[:, None] * duration,
            )
        ]
        edges = np.sort(np.vstack(nodes), axis=0)
        times = (edges[1:] + edges[:-1]) / 2

        delay = Delay(duration if self._is_delayed else 0.0)
        blur = np.full(sizes.sum(), (1e-3 * self._spread if self._is_delayed else duration) ** 2)
        logs, (owners, limits, _) = np.empty(times.shape), self._censored
        censored = self.dated[owners]
        places = sites.searchsorted(owners[censored])
        for k, starts in enumerate(times):
            each = self._rows.likelihood(starts.repeat(sizes), blur, delay)[0]
            strays = _STRAYS * (sizes > 1).repeat(sizes) + 1e-300
            logs[k] = np.add.reduceat(np.log((1 - strays) * each + strays / self._span), firsts)
            logs[k] += self._log_later(limits[censored] - starts[places], censored, duration)[sites]
        is_outside = (times < self.after[sites]) | (times > self.before[sites])
        logs += is_outside * np.log(_STRAYS)

        top, factors = logs.max(axis=0), np.zeros(len(self.dated))
        chances = np.exp(logs - top) * np.diff(edges, axis=0) + 1e-300
        factors[sites] = top + np.log(chances.sum(axis=0))
        merged = Mixtures.tabulated(sites, edges.T, chances.T)
        return Mixtures.joined([self._single, merged]), factors
