"""The rules in the paper's step, of first order, as draws of whole agents.

Each agent fires at most one rule in a step, with probability 1 − exp(−Λ Δt), so a node's events
are binomial. Competing rules share that draw in proportion to their rates.
"""

import math

import numpy as np

from dkfem.fem.occupied import occupied
from dkfem.fem.partition import Partition
from dkfem.methods.draws import Draws
from dkfem.methods.hybrid.partners import COUNT, NODE, RULE, RUN, Partners
from dkfem.methods.rates import Rates
from dkfem.model import Model
from dkfem.support.arrays import Floats, Ints, signed
from dkfem.support.jit import compiled, inline
from dkfem.support.random import (
    NORMAL_VARIANCE,
    State,
    binomial,
    fill_normals,
    invert,
    poisson,
    skewed_count,
    uniform,
)

_CHUNK = 256
_SMALL = 0.1  # Λ Δt up to which `_chance` is good to twelve digits


@inline
def _chance(x: float) -> float:
    """1 − e⁻ˣ for small x, without a library call that would stop vectorising."""
    tail = 1 / 120 - x * (1 / 720 - x * (1 / 5040 - x * (1 / 40320)))
    return x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * tail))))


@inline
def _draw(s: State, agents: Floats, x: Floats, noise: Floats, fired: Floats) -> State:
    """Binomial numbers with probabilities 1 − e⁻ˣ: the large ones all at once, then the rest."""
    s = fill_normals(s, noise[: len(x)])
    for k in range(len(x)):
        p = _chance(x[k])
        variance = agents[k] * p * (1.0 - p)
        count = skewed_count(noise[k], agents[k] * p, variance, 1.0 - 2.0 * p)
        fired[k] = count if (variance >= NORMAL_VARIANCE) & (x[k] <= _SMALL) else -1.0
    for k in range(len(x)):
        if fired[k] >= 0.0:
            continue
        n = int(agents[k])
        if x[k] > _SMALL:
            s, fired[k] = binomial(s, n, -math.expm1(-x[k]))
            continue
        s, u = uniform(s)
        fired[k] = 0.0
        if u > 1.0 - n * x[k]:
            odds = -_chance(-x[k])
            fired[k] = invert(u, math.exp(-n * x[k]), (n + 1) * odds, odds, n)
    return s


@compiled
def _fire(
    counts: Ints,
    rates: Floats,
    actors: Ints,
    lo: int,
    hi: int,
    states: Ints,
    events: Ints,
) -> int:
    """Draw the events, and return how many rows of `events` they fill. Rules come by actor."""
    listed = np.empty(counts.shape[2] + 1, np.uint32)
    nodes, noise = np.empty(_CHUNK, np.uint32), np.empty(_CHUNK, np.float32)
    agents, x, fired = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    filled = np.uint64(0)
    for run in range(len(counts)):
        s, end = states[run], 0
        while end < len(actors):
            first = end
            while end < len(actors) and actors[end] == actors[first]:
                end += 1
            n = counts[run, actors[first]]
            found = occupied(n, lo, hi, listed)
            for begin in range(0, found, _CHUNK):
                chunk = listed[begin : min(begin + _CHUNK, found)]
                x[:] = 0.0
                for r in range(first, end):
                    rate = rates[r, run]
                    for k in range(len(chunk)):
                        x[k] += rate[chunk[k]]
                live = np.uint64(0)
                for k in range(len(chunk)):
                    nodes[live], agents[live], x[live] = chunk[k], n[chunk[k]], x[k]
                    live += np.uint64(x[k] > 0.0)
                s = _draw(s, agents, x[:live], noise, fired)
                for r in range(first, end):
                    for k in range(live):
                        taken = int(fired[k])
                        if r + 1 < end and taken:
                            part = rates[r, run, nodes[k]]
                            share = 1.0 if part >= x[k] * (1.0 - 1e-12) else part / x[k]
                            s, taken = binomial(s, taken, share)
                            fired[k], x[k] = fired[k] - taken, x[k] - part
                        events[filled, RUN], events[filled, RULE] = run, r
                        events[filled, NODE], events[filled, COUNT] = nodes[k], taken
                        filled += np.uint64(taken > 0)
        states[run] = s
    return signed(filled)


@compiled
def _change(counts: Ints, events: Ints, changes: Ints) -> None:
    for e in range(len(events)):
        run, rule = np.uint64(events[e, RUN]), np.uint64(events[e, RULE])
        node, count = np.uint64(events[e, NODE]), events[e, COUNT]
        for species in range(counts.shape[1]):
            counts[run, species, node] += changes[rule, species] * count


@compiled
def _add_source(counts: Ints, mean: Floats, change: Ints, lo: int, hi: int, states: Ints) -> None:
    for run in range(len(counts)):
        for i in range(lo, hi):
            states[run], born = poisson(states[run], mean[i])
            for species in range(len(change) if born else 0):
                counts[run, species, i] += change[species] * born


class Reactions:
    """Applies a model's rules for one step."""

    def __init__(self, model: Model, dt: float, partition: Partition) -> None:
        self._rates = Rates(model.reactions, len(model.names), dt, partition, whole=True)
        self._bounds = partition.lo, partition.hi
        self._partners = (
            Partners(self._rates, partition) if self._rates.partner_change.any() else None
        )
        self._events: Ints = np.empty((0, 4), np.int64)

    def apply(self, counts: Ints, start: float, end: float, draws: Draws) -> None:
        """Half of each source, the other rules, and the other half."""
        states = draws.states
        self._rates.begin(start, end)
        self._add_sources(counts, states)
        if self._rates.rules:
            self._react(counts, states)
        self._add_sources(counts, states)

    def _add_sources(self, counts: Ints, states: Ints) -> None:
        for mean, change in zip(self._rates.sources, self._rates.source_change, strict=True):
            _add_source(counts, mean, change, *self._bounds, states)

    def _react(self, counts: Ints, states: Ints) -> None:
        rates = self._rates
        expected = rates(counts)
        if len(self._events) <= expected.size:
            self._events = np.empty((expected.size + 1, 4), np.int64)
        arguments = rates.actors, *self._bounds, states, self._events
        events = self._events[: _fire(counts, expected, *arguments)]
        if self._partners is not None:
            events, at_partners = self._partners.settle(counts, events, states)
            _change(counts, at_partners, rates.partner_change)
        _change(counts, events, rates.actor_change)
