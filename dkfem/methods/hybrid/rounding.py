"""From a real increment back to whole agents, without bias and without losing one.

The counts change by the differences of ⌊u + running sum⌋ along the nodes' Hilbert curve, with one
uniform u. The sum runs on from rank to rank and starts afresh in each component of the mesh. A
count that would be negative is left at zero, and the following nodes make up for it.
"""

import numpy as np

from dkfem.domain import Domain
from dkfem.fem.partition import Partition
from dkfem.support.arrays import Floats, Ints
from dkfem.support.jit import compiled
from dkfem.support.random import uniform

_NET, _GROSS, _AGENTS, _OFFSET = range(4)


@compiled
def _sum_up(
    counts: Ints, rows: Ints, dense: Floats, change: Floats, bounds: Ints, states: Ints
) -> Floats:
    """Put the dense agents back unmoved, and sum this rank's part of each component."""
    sums = np.zeros((len(rows), len(bounds) - 1, 4))
    for row in range(len(rows)):
        run = rows[row, 0]
        for part in range(len(bounds) - 1):
            span = slice(bounds[part], bounds[part + 1])
            n, d, delta = counts[run, rows[row, 1], span], dense[row, span], change[row, span]
            net, gross, agents = 0.0, 0.0, 0
            for i in range(len(n)):
                n[i] += np.int64(d[i])
                agents += n[i]
            for i in range(len(n)):
                net += delta[i]
                gross += abs(delta[i])
            out = sums[row, part]
            out[_NET], out[_GROSS], out[_AGENTS] = net, gross, agents
            states[run], out[_OFFSET] = uniform(states[run])
    return sums


@compiled
def _round(counts: Ints, rows: Ints, change: Floats, bounds: Ints, sums: Floats, rank: int) -> None:
    ranks = len(sums)
    for row in range(len(rows)):
        for part in range(len(bounds) - 1):
            shares = sums[:, row, part]
            net, gross, later, last = 0.0, 0.0, 0, 0
            for other in range(ranks):
                net += shares[other, _NET]
                gross += shares[other, _GROSS]
                later += int(shares[other, _AGENTS])
                last = other if shares[other, _GROSS] + shares[other, _AGENTS] > 0.0 else last
            # What the solver's tolerance leaves of the net change is taken off where it arose.
            excess = net / gross if gross > 0.0 else 0.0

            # All ranks agree on how many agents the nodes up to each seam gain.
            running = reached = shares[0, _OFFSET]
            given = owed = 0
            for other in range(rank + 1):
                running, given, agents = reached, owed, int(shares[other, _AGENTS])
                reached += shares[other, _NET] - excess * shares[other, _GROSS]
                later -= agents
                wanted = int(np.floor(reached)) if other < last else 0
                owed = min(max(wanted, given - agents), later)
            left = int(shares[rank, _AGENTS]) + owed - given

            span = slice(bounds[part], bounds[part + 1])
            n, delta = counts[rows[row, 0], rows[row, 1], span], change[row, span]
            for i in range(len(n)):
                running += delta[i] - excess * abs(delta[i])
                new = min(max(n[i] + int(np.floor(running)) - given, 0), left)
                given += new - n[i]
                left -= new
                n[i] = new
            if left:  # floating point lost the last bit of the sum
                n[np.argmax(n)] += left


class Rounding:
    """Returns the dense agents to `counts`, after their step."""

    def __init__(self, domain: Domain, partition: Partition) -> None:
        self._partition = partition
        component = domain.node_component[partition.order]
        bounds = np.concatenate([[0], 1 + np.flatnonzero(np.diff(component)), [partition.size]])
        self._bounds = bounds.clip(partition.lo, partition.hi)

    def put_back(
        self, counts: Ints, rows: Ints, dense: Floats, change: Floats, states: Ints
    ) -> None:
        """Add `dense` + `change` to the (run, species) `rows` of `counts`, as whole agents."""
        sums = self._partition.gather(_sum_up(counts, rows, dense, change, self._bounds, states))
        _round(counts, rows, change, self._bounds, sums, self._partition.comm.rank)
