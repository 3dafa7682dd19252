"""Rules that change both partners: who is met, and whether that agent is still free.

An event at node i claims a partner at node j in proportion to kᵢⱼ nⱼ. It is void if that agent has
itself fired or is taken, so no agent changes twice in a step and no count turns negative.
"""

import math

import numpy as np

from dkfem.fem.kernels.matrix import MatrixKernel
from dkfem.fem.partition import Partition
from dkfem.methods.rates import Rates
from dkfem.support.arrays import Floats, Ints, signed
from dkfem.support.jit import compiled
from dkfem.support.random import binomial, uniform

RUN, RULE, NODE, COUNT, PARTNER = range(5)
"""The columns of an event. Only a claim has the last one."""

_ONE_BY_ONE = 64


@compiled
def _claim(
    counts: Ints,
    events: Ints,
    rows: tuple[Ints, Ints, Floats],
    actor: int,
    partner: int,
    states: Ints,
    claims: Ints,
) -> int:
    """Share each event among the nodes in range, and return the number of claims."""
    pointers, columns, values = rows
    running = np.empty(counts.shape[2])
    filled = 0
    for event in events:
        run, i, left = event[RUN], event[NODE], event[COUNT]
        s, first = states[run], signed(pointers[i])
        length, total = signed(pointers[i + 1]) - first, 0.0
        for k in range(length):
            j = columns[first + k]
            total += values[first + k] * (counts[run, partner, j] - (actor == partner and j == i))
            running[k] = total
        k = -1
        many = left > length
        while left and total > 0.0:
            if many:
                k += 1
                before = running[k - 1] if k else 0.0
                s, count = binomial(s, left, (running[k] - before) / (total - before))
            else:
                s, u = uniform(s)
                k, count = signed(np.searchsorted(running[:length], u * total)), 1
            if count:
                claim = claims[filled]
                claim[RUN], claim[RULE], claim[NODE] = run, event[RULE], i
                claim[COUNT], claim[PARTNER] = count, columns[first + k]
                filled, left = filled + 1, left - count
        states[run] = s
    return filled


@compiled
def _grant(
    counts: Ints, events: Ints, claims: Ints, actors: Ints, partners: Ints, states: Ints
) -> None:
    """Cut each claim's count down to the partners that it gets."""
    free = counts.copy()
    for event in events:
        free[event[RUN], actors[event[RULE]], event[NODE]] -= event[COUNT]
    for claim in claims:
        run, i, j, wanted = claim[RUN], claim[NODE], claim[PARTNER], claim[COUNT]
        actor, partner = actors[claim[RULE]], partners[claim[RULE]]
        pool = counts[run, partner, j] - (actor == partner and i == j)
        s, taken, available = states[run], 0, free[run, partner, j]
        if wanted <= _ONE_BY_ONE:
            for _ in range(wanted):
                s, u = uniform(s)
                taken += u * pool < available - taken
        elif wanted > pool:
            s, taken = binomial(s, available, -math.expm1(wanted * math.log1p(-1.0 / pool)))
        else:
            s, taken = binomial(s, wanted, -math.expm1(-wanted / pool) * available / wanted)
            taken = min(taken, available)
        free[run, partner, j] -= taken
        free[run, actor, i] += wanted - taken
        states[run], claim[COUNT] = s, taken


class Partners:
    """Finds partners for the events that need one, on whichever rank they are."""

    def __init__(self, rates: Rates, partition: Partition) -> None:
        self._rates, self._partition = rates, partition
        self._partners = np.array(
            [rule.triggers[0] if rule.changes_partner else -1 for rule in rates.rules], np.int64
        )

    def _claims(self, counts: Ints, events: Ints, r: int, states: Ints) -> Ints:
        stored = self._rates.kernels[r]
        assert isinstance(stored, MatrixKernel)
        pointers = stored.matrix.indptr
        lengths = pointers[events[:, NODE] + 1] - pointers[events[:, NODE]]
        claims = np.empty((np.minimum(lengths, events[:, COUNT]).sum(), 5), np.int64)
        types = self._rates.actors[r], self._partners[r]
        return claims[: _claim(counts, events, stored.rows, *types, states, claims)]

    def settle(self, counts: Ints, events: Ints, states: Ints) -> tuple[Ints, Ints]:
        """The events that take place, at their actors' nodes and at their partners'."""
        made = [
            self._claims(counts, events[events[:, RULE] == r], int(r), states)
            for r in np.flatnonzero(self._partners >= 0)
        ]
        claims = self._partition.send(np.concatenate(made), PARTNER)
        _grant(counts, events, claims, self._rates.actors, self._partners, states)
        granted = self._partition.send(claims, NODE)[:, :PARTNER]
        alone = events[self._partners[events[:, RULE]] < 0]
        at_partners = np.ascontiguousarray(claims[:, [RUN, RULE, PARTNER, COUNT]])
        return np.concatenate([alone, granted]), at_partners
