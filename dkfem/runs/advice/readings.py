"""Numbers that grow with the error that the step or the mesh causes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkfem.domain.geometry import ball_measure
from dkfem.model import NONE, Model, Reaction
from dkfem.runs.advice.forecast import Forecast
from dkfem.runs.advice.whereabouts import Whereabouts

_FEW_EVENTS = 0.01  # a rule that fires less often than this in a run does not matter
_WEAK_PAIR = 0.5  # nor does a pair energy below this many times D


@dataclass(frozen=True)
class Reading:
    """One such number, for a type or a rule, and the step or the mesh size that it is due to."""

    kind: str
    value: float
    subject: str
    scale: float


def _is_exact(rule: Reaction, rules: list[Reaction]) -> bool:
    """A lone decay, which nothing feeds and which sets off nothing, is right at any step."""
    if rule.triggers or rule.born:
        return False
    reactants = {s for r in rules for s in (r.actor, *r.triggers) if r is not rule} - {NONE}
    products = {s for r in rules for s in (r.becomes, r.partner_becomes, *r.born)}
    return rule.actor not in reactants | products and rule.becomes not in reactants


def _rule_steps(where: Whereabouts, forecast: Forecast) -> Iterator[Reading]:
    matters = [not _is_exact(rule, forecast.rules) for rule in forecast.rules]
    rates = forecast.turnover[(forecast.events > _FEW_EVENTS) & np.array(matters, bool)].sum(axis=0)
    for name, rate in zip(where.model.names, rates, strict=True):
        yield Reading("rule step", rate * where.dt, name, where.dt)


def _fronts(where: Whereabouts, forecast: Forecast) -> Iterator[Reading]:
    model, d = where.model, where.domain.dimension
    for s in map(int, np.flatnonzero(forecast.growth * where.span > 2)):
        spreaders = [r for r in forecast.rules if s in r.triggers and r.actor != s]
        radius = max((r.radius for r in spreaders if r.change(len(model.names))[s] > 0), default=0)
        width = math.sqrt(where.diffusion[s] / forecast.growth[s] + radius * radius / (2 * d + 4))
        around = model.starts[s].count * ball_measure(d, min(width + where.size, 1e90))
        if width and 0 < min(around, where.room(where.begins(s))) < where.domain.measure / 2:
            yield Reading("front", where.size / width, model.names[s], where.size)


def _depletions(where: Whereabouts, forecast: Forecast) -> Iterator[Reading]:
    """The share of a rate that is lost because the pairs which are close react first.

    Two agents in range are still or again in range a time t later, with a chance given by the
    overlap of the ball with itself, blurred by diffusion. The mesh blurs it further, and misses
    the difference, summed over the time that the agents last.
    """
    d, h = where.domain.dimension, where.size
    for r, rule in enumerate(forecast.rules):
        if not rule.triggers or forecast.events[r] < _FEW_EVENTS:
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
        yield Reading(kind, constant * np.trapezoid(fine - coarse, t), rule.text, h)


def _landscapes(where: Whereabouts) -> Iterator[Reading]:
    model, d = where.model, where.domain.dimension
    for s, (name, diffusion) in enumerate(zip(model.names, where.diffusion, strict=True)):
        if not np.ptp(where.potential(s)):
            continue
        first, last = (where.slopes(s, agents) for agents in (where.begins(s), where.settles(s)))
        if not diffusion:
            travel = float(np.median(first[0])) * where.span
            yield Reading("pure drift", travel / where.size, name, where.size)
            continue
        jump = max(np.median(first[1]), np.median(last[1]))
        yield Reading("slope", jump / diffusion, name, where.size)
        # In equilibrium the mean of |∇V|²/D is that of ΔV, and it counts walls on slopes too.
        curvature = np.mean(last[0] ** 2) / (d * diffusion)
        yield Reading("drift step", curvature * where.dt, name, where.dt)


def _starts(where: Whereabouts) -> Iterator[Reading]:
    model, d = where.model, where.domain.dimension
    for s, (start, diffusion) in enumerate(zip(model.starts, where.diffusion, strict=True)):
        if start.count and diffusion:
            # On the mesh even a point is one cell wide.
            first = max(where.room(start.shares) ** (2 / d) - where.size**2, 0) / (4 * math.pi)
            width = math.sqrt(first + 2 * diffusion * where.span)
            if start.shares.max() > 0.05 and len(start.shares) > 20:
                yield Reading("start", where.size / width, model.names[s], where.size)


def _strides(where: Whereabouts) -> Iterator[Reading]:
    for name, sigma in zip(where.model.names, where.model.sigmas, strict=True):
        yield Reading("stride", sigma * math.sqrt(where.dt) / where.domain.size, name, where.dt)


def _pairs(where: Whereabouts, forecast: Forecast) -> Iterator[Reading]:
    pair, d = where.model.pair_force, where.domain.dimension
    if pair is None:
        return
    edges = np.linspace(0, pair.cutoff, 4097)
    r = (edges[1:] + edges[:-1]) / 2
    energy = forecast.density * pair.energy(r) * np.diff(edges**d) * ball_measure(d, 1)
    strength = np.abs(energy).sum()
    if not strength > _WEAK_PAIR * where.diffusion.min():
        return
    reach = math.sqrt(np.average(r * r, weights=np.abs(energy)) / d)
    yield Reading("pair range", where.size / reach, "", where.size)
    yield Reading("pair step", strength / reach**2 * where.dt, "", where.dt)
    stride = math.sqrt(2 * where.diffusion.max() * where.dt)
    yield Reading("pair stride", stride / reach, "", where.dt)


def worst_readings(model: Model) -> dict[str, Reading]:
    """The highest reading of each kind."""
    with np.errstate(all="ignore"):
        where = Whereabouts(model)
        forecast = Forecast(where)
        readings = [
            *_rule_steps(where, forecast),
            *_fronts(where, forecast),
            *_depletions(where, forecast),
            *_landscapes(where),
            *_starts(where),
            *_strides(where),
            *_pairs(where, forecast),
        ]
    known = (reading for reading in readings if math.isfinite(reading.value))
    return {reading.kind: reading for reading in sorted(known, key=lambda r: r.value)}
