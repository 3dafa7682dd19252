"""Numbers that grow with the error that the mesh causes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkfem.domain.geometry import ball_measure
from dkfem.model.scales.forecast import Forecast
from dkfem.model.scales.strains import FEW_EVENTS, pair_scales
from dkfem.model.scales.whereabouts import Whereabouts


@dataclass(frozen=True)
class Reading:
    """One such number, for a type or a rule."""

    kind: str
    value: float
    subject: str


def _fronts(where: Whereabouts, forecast: Forecast) -> Iterator[Reading]:
    model, d = where.model, where.domain.dimension
    for s in map(int, np.flatnonzero(forecast.growth * where.span > 2)):
        spreaders = [r for r in forecast.rules if s in r.triggers and r.actor != s]
        radius = max((r.radius for r in spreaders if r.change(len(model.names))[s] > 0), default=0)
        width = math.sqrt(where.diffusion[s] / forecast.growth[s] + radius * radius / (2 * d + 4))
        around = model.starts[s].count * ball_measure(d, min(width + where.size, 1e90))
        if width and 0 < min(around, where.room(where.begins(s))) < where.domain.measure / 2:
            yield Reading("front", where.size / width, model.names[s])


def _depletions(where: Whereabouts, forecast: Forecast) -> Iterator[Reading]:
    """The share of a rate that is lost because the pairs which are close react first.

    Two agents in range are still or again in range a time t later, with a chance given by the
    overlap of the ball with itself, blurred by diffusion. The mesh blurs it further, and misses
    the difference, summed over the time that the agents last.
    """
    d, h = where.domain.dimension, where.size
    for r, rule in enumerate(forecast.rules):
        if not rule.triggers or forecast.events[r] < FEW_EVENTS:
            continue
        pair = [rule.actor, rule.triggers[0]]
        if rule.becomes == rule.actor and not rule.changes_partner:
            continue
        lifetime = min(where.span, 1 / max(forecast.turnover[r, pair].max(), 1e-300))
        reach, diffusion = forecast.reach(rule), where.diffusion[pair].sum()
        constant = forecast.rates[r] * reach * (1 + (pair[0] == pair[1]))
        constant *= np.power(forecast.density * reach, len(rule.triggers) - 1)
        t = lifetime * np.geomspace(1e-12, 1, 200)
        variance = np.square(rule.radius) * 2 / (d + 2) + 2 * diffusion * t
        fine, coarse = ((2 * np.pi * v) ** (-d / 2) for v in (variance, variance + h * h / 3))
        kind = "diffusion limit" if diffusion else "immobile"
        yield Reading(kind, constant * np.trapezoid(fine - coarse, t), rule.text)


def _landscapes(where: Whereabouts) -> Iterator[Reading]:
    model = where.model
    for s, (name, diffusion) in enumerate(zip(model.names, where.diffusion, strict=True)):
        if not np.ptp(where.potential(s)):
            continue
        first, last = (where.slopes(s, agents) for agents in (where.begins(s), where.settles(s)))
        if not diffusion:
            travel = float(np.median(first[0])) * where.span
            yield Reading("pure drift", travel / where.size, name)
            continue
        jump = max(np.median(first[1]), np.median(last[1]))
        yield Reading("slope", jump / diffusion, name)


def _starts(where: Whereabouts) -> Iterator[Reading]:
    model, d = where.model, where.domain.dimension
    for s, (start, diffusion) in enumerate(zip(model.starts, where.diffusion, strict=True)):
        if start.count and diffusion:
            # On the mesh even a point is one cell wide.
            first = max(where.room(start.shares) ** (2 / d) - where.size**2, 0) / (4 * math.pi)
            width = math.sqrt(first + 2 * diffusion * where.span)
            if start.shares.max() > 0.05 and len(start.shares) > 20:
                yield Reading("start", where.size / width, model.names[s])


def mesh_readings(forecast: Forecast) -> Iterator[Reading]:
    """All that a model has."""
    where = forecast.where
    yield from _fronts(where, forecast)
    yield from _depletions(where, forecast)
    yield from _landscapes(where)
    yield from _starts(where)
    if scales := pair_scales(forecast):
        yield Reading("pair range", where.size / scales[0], "")
