"""Dated sites, and sites where the arrival is only bounded.

    a site's start = arrival + lag + scatter + delay

The latent value is all of that but the delay, which is zero, exponential or gamma. `sites` relates
a site's dates to its start. If no site later than `latest` could have entered the table, the law is
cut off there and normalised again. A share of the sites are `outliers`, equally likely at any time.
"""

from functools import cached_property

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from dkfem.model import Model
from dkfem.model.observations import Dates
from dkfem.model.options import Observation
from dkfem.model.priors import Prior
from dkfem.runs.observables import ArrivalOfSum, Observable
from dkfem.runs.timing import time_of
from dkfem.studies.fit.kinds.base import Kind, Noise, Priors, Tilted, rounded_prior
from dkfem.studies.fit.kinds.delays import Delay
from dkfem.studies.fit.kinds.sites import Rows, SiteLikelihoods
from dkfem.support.arrays import Array, Floats, Ints

_LEAST_SHARE = 0.25  # of the sites, which a run that is not degenerate reaches
_OUTLIERS, _LEAST_OUTLIERS = 0.01, 1e-12
_CANDIDATES = 12  # delays, among which one is drawn that suits a row's bounds
_BASELINE_ROUNDS, _LEAST_FOR_A_LINE = 60, 4


def _delay(noise: Noise) -> Delay:
    return Delay(noise.get("mean_delay", 0.0), noise.get("delay_shape", 1.0))


def _quotient(top: Floats, bottom: Floats) -> Floats:
    """Of two functions that are given with their first two derivatives."""
    value = top[0] / bottom[0]
    first = (top[1] - value * bottom[1]) / bottom[0]
    second = (top[2] - 2 * first * bottom[1] - value * bottom[2]) / bottom[0]
    return np.array([value, first, second])


class DatedSites(Kind):
    """A row that is later than `until` says only that the type had not come by then."""

    table: Dates

    def __init__(
        self, settings: Observation, table: Dates, model: Model, until: float, hidden: Array
    ) -> None:
        super().__init__(settings, table, model, until, hidden)
        kept, later = table.kept, self.is_later
        is_censored = later & ~hidden & np.isfinite(table.values[kept])
        after = np.where(is_censored, until, np.minimum(table.after[kept], until))
        self.after = np.where(hidden, -np.inf, after)
        self.before = np.where(hidden | later, np.inf, table.before[kept])
        self._errors = np.nan_to_num(table.errors[kept])

        # The scales of the default priors and of outliers come from the fitted rows alone.
        times = np.concatenate([self.values, self.after, self.before])
        dates = self.values[np.isfinite(self.values)]
        dates = dates if len(dates) > 2 else times[np.isfinite(times)]
        self._span = time_of(model).end - time_of(model).start
        near = dates[np.abs(dates - np.median(dates)) < 1.5 * self._span] if len(dates) else dates
        spread = float(near.std()) if len(near) else 0.0
        self.spread = spread if spread > 1e-6 * self._span else self._span / 10

        places = np.cumsum(kept) - 1
        calibrated = {int(places[row]): each for row, each in table.calibrated.items() if kept[row]}
        bounds = self.after, self.before, is_censored
        rows = Rows(self.datum, self.values, self._errors, *bounds, calibrated)
        self._is_delayed = settings.delay != "none"
        has_date = np.isfinite(table.values) | np.isfinite(table.before - table.after)
        self._has_repeats = bool(np.bincount(self.datum, has_date[kept]).max() > 1)
        # If repeated dates are later than their site's start, then so is a single date.
        merges_all = self._is_delayed and self._has_repeats
        self.sites = SiteLikelihoods(rows, self._is_delayed, merges_all, self.spread, self._span)

    def times(self) -> Floats:
        table = self.table
        bound = np.where(np.isfinite(table.before), table.before, table.after)
        return np.asarray(np.where(np.isfinite(bound), bound, table.values)[table.kept])

    @cached_property
    def datum(self) -> Ints:
        return np.unique(self.table.sites[self.table.kept], return_inverse=True)[1]

    @cached_property
    def known(self) -> Array:
        return self.sites.known

    @cached_property
    def is_reached(self) -> Array:
        """The sites that the type is known to have come to."""
        return np.asarray(self.sites.dated | np.isfinite(self.sites.before))

    def default_priors(self) -> Priors:
        spread, settings = self.spread, self.settings
        lag = 0.0 if self._is_delayed else rounded_prior("normal", 0, spread / 2)
        priors: Priors = {"lag": lag, **self.spatial_priors(spread), "outliers": _OUTLIERS}
        if self._is_delayed:
            priors["mean_delay"] = rounded_prior("loguniform", 0.02 * spread, 5 * spread)
        if settings.delay == "gamma":
            priors["delay_shape"] = Prior("loguniform", 0.7, 8)
        if self._has_repeats:
            priors["duration"] = rounded_prior("loguniform", 0.01 * spread, 2 * spread)
        return priors | ({} if settings.latest is None else {"latest": settings.latest})

    def observable(self) -> Observable:
        nodes = self.model.domain.nearest_node(self.table.where[self.table.kept])
        return ArrivalOfSum(types=self.settings.species, nodes=nodes)

    def latent(self, outcomes: Floats, ends: Floats) -> Floats:
        """A run says only that it reaches some sites after its end. To make that a time that can
        be emulated, its front goes on from the nearest site that it did reach, at its own pace.
        """
        arrivals = outcomes[:, self.first_rows]
        for times, end in zip(arrivals, ends, strict=True):
            missed = np.isinf(times)
            if missed.all():
                times[:] = end
            elif missed.any():
                places, reached = self.where[~missed], times[~missed]
                way = np.linalg.norm(places - places[reached.argmin()], axis=1).std()
                gaps, nearest = KDTree(places).query(self.where[missed])
                pace = reached.std() / way if way else 0.0
                times[missed] = np.clip(reached[nearest] + pace * gaps, end, end + self._span)
        return arrivals

    def reach(self, outcomes: Floats) -> Floats:
        found = np.isfinite(outcomes[:, self.first_rows[self.is_reached]]).sum(axis=1)
        return np.asarray((found + 1e-9) / (_LEAST_SHARE * self.is_reached.sum() + 1e-9))

    def tilted(self, mean: Floats, variance: Floats, noise: Noise) -> Tilted:
        sites, delay, latest = self.sites, _delay(noise), noise.get("latest", np.inf)
        mixtures, log_factors, shifts, blurs = sites.at(noise.get("duration", 0.0))
        chance = mixtures.likelihood(mean, variance, delay)
        if len(bounded := np.flatnonzero(sites.known & ~sites.dated)):
            means, variances = (mean + shifts)[..., bounded], (variance + blurs)[bounded]
            upper = delay.chance_below(np.minimum(sites.before[bounded], latest) - means, variances)
            chance[..., bounded] = upper - delay.chance_below(
                sites.after[bounded] - means, variances
            )
        if np.isfinite(latest):
            admitted = delay.chance_below(latest - mean, variance)
            admitted[0] += 1e-6
            chance = _quotient(chance, admitted)
        outliers = max(noise["outliers"], _LEAST_OUTLIERS)
        value, first, second = (1 - outliers) * chance
        value = value.clip(0) + outliers * np.where(sites.dated, 1 / self._span, 0.5)
        slope = first / value
        return Tilted(np.log(value) + log_factors, slope, slope**2 - second / value)

    def draw(
        self, mean: Floats, variance: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        """Within each row's bounds."""
        duration, delay = noise.get("duration", 0.0), _delay(noise)
        variance, mean = variance[self.datum] + self._errors**2, mean[:, self.datum]
        if not self._is_delayed:
            variance, duration = (
                variance + duration**2 * (np.bincount(self.datum) > 1)[self.datum],
                0,
            )
        sd = np.sqrt(variance)

        def delayed(means: Floats) -> Floats:
            return means + delay.draw(means.shape, rng) + Delay(duration).draw(means.shape, rng)

        dates = rng.normal(delayed(mean), sd)
        low, high = self.after, np.minimum(self.before, noise.get("latest", np.inf))
        draws, rows = np.nonzero(rng.random(dates.shape) < noise.get("outliers", 0.0))
        first = np.clip(time_of(self.model).start, low, high)[rows]
        last = np.clip(time_of(self.model).end, low, high)[rows]
        dates[draws, rows] = first + (last - first) * rng.random(len(rows))
        draws, rows = np.nonzero((dates < low) | (dates > high))
        # Draw those again: a delay in proportion to the chance that it leaves, and then the normal.
        low, high, sd = low[rows], high[rows], sd[rows]
        centres = delayed(np.tile(mean[draws, rows], (_CANDIDATES, 1)))
        side = np.where(centres < low, -1.0, 1.0)  # since ndtr is precise in its lower tail
        ends = special.ndtr(side * (np.array([low, high])[:, None] - centres) / sd)
        scores = np.log(np.abs(ends[1] - ends[0]) + 1e-300) + rng.gumbel(size=centres.shape)
        normal = side * special.ndtri(ends[0] + (ends[1] - ends[0]) * rng.random(centres.shape))
        again = (centres + sd * normal.clip(-40, 40))[scores.argmax(axis=0), np.arange(len(rows))]
        dates[draws, rows] = np.clip(again, low, high)
        return np.asarray(dates)

    def modelled(self, latent: Floats, predicted: Floats) -> Floats:
        """Shifted so that half of the rows are older. A row with bounds counts as `predicted`."""
        arrivals, is_bounded = (
            latent[self.datum],
            np.isfinite(self.after) | np.isfinite(self.before),
        )
        gaps = np.where(is_bounded, predicted, self.values) - arrivals
        return arrivals + (np.nanmedian(gaps) if np.isfinite(gaps).any() else 0.0)

    def origin(self, model: Model) -> Floats | None:
        """The centroid of the type's first agents, if a start or an event places them."""
        types, events = self.settings.species, sorted(model.built.events, key=lambda each: each.at)
        starts = [model.built.starts[species] for species in types]
        starts += [start for event in events for species, start in event.added if species in types]
        first = next((start for start in starts if start.count), None)
        return np.asarray(first.shares @ model.domain.points) if first else None

    def distances(self, model: Model) -> Floats:
        """Of each site from the `origin`, or else from the oldest site."""
        if (origin := self.origin(model)) is None:
            origin = self.where[self.datum[np.fmin(self.values, self.before).argmin()]]
        return np.asarray(np.linalg.norm(self.where - origin, axis=1))

    def baseline(self, noise: Noise, model: Model) -> tuple[Floats, Floats, Noise]:
        """A straight line in the distance from the origin, with normal errors.

        Expectation–maximisation fits it, so that bounds count as in a Tobit regression.
        """
        plain = {"outliers": _OUTLIERS, "duration": noise.get("duration", 0.0)}
        plain["latest"] = noise.get("latest", np.inf)
        terms, known = np.column_stack([np.ones(len(self)), self.distances(model)]), self.known
        times = np.concatenate([self.values, self.after, self.before])
        middle = np.median(times[np.isfinite(times)]) if known.any() else time_of(model).start
        mean, variance = np.full(len(self), middle), np.full(len(self), self.spread**2)
        if known.sum() < _LEAST_FOR_A_LINE:
            return mean, variance, plain
        inverse, least = np.linalg.pinv(terms[known]), (1e-3 * self.spread) ** 2
        for _ in range(_BASELINE_ROUNDS):
            _, slope, curvature = self.tilted(mean, variance, plain)
            starts, doubts = mean + variance * slope, variance * (1 - variance * curvature)
            mean = terms @ (inverse @ starts[known])
            squares = np.where(known, (starts - mean) ** 2 + doubts, 0.0)
            variance[:] = max(squares[known].mean(), least)

        # Leave each fitted site out of its own prediction, by its leverage.
        leverage = np.sum(terms @ (inverse @ inverse.T) * terms, axis=1)
        inflation = np.where(known, 1 / (1 - leverage.clip(max=0.99)), 1 + leverage)
        mean -= known * (inflation - 1) * (starts - mean)
        rest = (squares.sum() - squares) / (known.sum() - known - 2)
        return mean, np.maximum(rest, least) * inflation, plain
