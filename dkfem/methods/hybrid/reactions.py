"""The rules, as draws of whole agents.

Each agent fires at most one rule in a step, with probability 1 − exp(−Λ Δt), so a node's events
are binomial. Competing rules share that draw in proportion to their rates.
"""

import math

import numpy as np

from dkfem.arrays import Floats, Ints
from dkfem.fem.kernel_matrix import occupied
from dkfem.fem.partition import Partition
from dkfem.jit import inline, kernel
from dkfem.methods.hybrid.partners import COUNT, NODE, RULE, RUN, Partners
from dkfem.methods.rates import Rates
from dkfem.model import Model
from dkfem.random import (
    NORMAL_VARIANCE,
    binomial,
    fill_normals,
    invert,
    poisson,
    skewed_count,
    uniform,
)


@inline
def _chance(x: float) -> float:
    """1 − e⁻ˣ."""
    if x < 0.05:
        return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * (1 / 120 - x * (1 / 720))))))
    return 1.0 - math.exp(-x)


@kernel
def _fire(
    counts: Ints,
    factors: Floats,
    scale: Floats,
    actors: Ints,
    lo: int,
    hi: int,
    states: Ints,
    events: Ints,
) -> int:
    """Draw the events, and return how many rows of `events` they fill. Rules come by actor."""
    listed = np.empty(counts.shape[2] + 1, np.uint32)
    noise = np.empty(128, np.float32)
    filled = 0
    for run in range(len(counts)):
        s, unused, end = states[run], 0, 0
        while end < len(actors):
            first = end
            while end < len(actors) and actors[end] == actors[first]:
                end += 1
            n = counts[run, actors[first]]
            for k in range(occupied(n, lo, hi, listed)):
                i, x = listed[k], 0.0
                for r in range(first, end):
                    x += scale[r] * factors[r, run, i]
                if not x > 0.0:
                    continue
                p = _chance(x)
                variance = n[i] * p * (1.0 - p)
                if p > 0.5:
                    s, fired = binomial(s, n[i], p)
                elif variance >= NORMAL_VARIANCE:
                    if not unused:
                        s, unused = fill_normals(s, noise), len(noise)
                    unused -= 1
                    fired = int(skewed_count(noise[unused], n[i] * p, variance, 1.0 - 2.0 * p))
                else:
                    s, u = uniform(s)
                    if u < 1.0 - n[i] * x:
                        continue
                    odds = p / (1.0 - p)
                    fired = invert(u, math.exp(-n[i] * x), (n[i] + 1) * odds, odds, n[i])
                for r in range(first, end):
                    part, taken = scale[r] * factors[r, run, i], fired
                    if part < x * (1.0 - 1e-12) and r + 1 < end:
                        s, taken = binomial(s, fired, part / x)
                    event = events[filled]
                    event[RUN], event[RULE], event[NODE], event[COUNT] = run, r, i, taken
                    filled += taken > 0
                    fired, x = fired - taken, x - part
        states[run] = s
    return filled


@kernel
def _change(counts: Ints, events: Ints, changes: Ints) -> None:
    for e in range(len(events)):
        run, rule, node = events[e, RUN], events[e, RULE], events[e, NODE]
        for species in range(counts.shape[1]):
            counts[run, species, node] += changes[rule, species] * events[e, COUNT]


@kernel
def _add_source(counts: Ints, mean: Floats, change: Ints, lo: int, hi: int, states: Ints) -> None:
    for run in range(len(counts)):
        for i in range(lo, hi):
            # More than this at one node is past the limit on agents, and would overflow a sum.
            states[run], born = poisson(states[run], min(mean[i], 1e18 / len(mean)))
            for species in range(len(change) if born else 0):
                counts[run, species, i] += change[species] * born


class Reactions:
    """Applies a model's rules for one step."""

    def __init__(self, model: Model, dt: float, partition: Partition) -> None:
        self._rates = Rates(model, dt, partition, whole=True)
        self._bounds = partition.lo, partition.hi
        self._partners = (
            Partners(self._rates, partition) if self._rates.partner_change.any() else None
        )
        self._events: Ints = np.empty((0, 4), np.int64)

    def apply(self, counts: Ints, states: Ints) -> None:
        """Half of each source, the other rules, and the other half."""
        self._add_sources(counts, states)
        if self._rates.rules:
            self._react(counts, states)
        self._add_sources(counts, states)

    def _add_sources(self, counts: Ints, states: Ints) -> None:
        for mean, change in self._rates.sources:
            _add_source(counts, mean, change, *self._bounds, states)

    def _react(self, counts: Ints, states: Ints) -> None:
        rates = self._rates
        factors = rates(counts)
        if len(self._events) <= factors.size:
            self._events = np.empty((factors.size + 1, 4), np.int64)
        arguments = rates.scale, rates.actors, *self._bounds, states, self._events
        events = self._events[: _fire(counts, factors, *arguments)]
        if self._partners is not None:
            events, at_partners = self._partners.settle(counts, events, states)
            _change(counts, at_partners, rates.partner_change)
        _change(counts, events, rates.actor_change)
