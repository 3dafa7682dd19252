"""Where the agents land that jump by a kernel, at a cost that is bounded for any number of them.

Up to some thousands are followed singly. Beyond that, k of the n from a node are followed on
average, each as a party of √(n/k), and the rest spread as their mean does. That has the mean and
the covariance of n independent jumps. Where such landings are rare they come by the mean alone, or
an island would be reached too seldom. The sum is rounded.
"""

import numpy as np

from dkfem.domain import Domain
from dkfem.fem.kernels.dispersal import MeanDispersal
from dkfem.fem.partition import Partition
from dkfem.methods.draws import Draws, Means
from dkfem.methods.jumps.flights import OFF, Flights
from dkfem.model.jumps import Dispersal
from dkfem.support.arrays import Floats, Ints
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled
from dkfem.support.random import uniform

_FEWEST_FOLLOWED, _NODES_EACH = 2048, 8
_RARE = 0.25  # landings at a node in a step


@compiled
def _choose(leaving: Floats, states: Ints) -> tuple[Ints, Floats, Floats, Floats]:
    """The origin of each jump to follow, with the size of its party, or 0 for a single agent.

    Then by node: all that are not single agents, and those of them that are in no party.
    """
    budget, occupied = max(len(leaving) // _NODES_EACH, _FEWEST_FOLLOWED), np.flatnonzero(leaving)
    most = budget if leaving.sum() <= budget else budget / len(occupied)
    most = np.floor(most) if most > 1 else most
    origins, parties = np.empty(budget + len(occupied), np.int64), np.empty(budget + len(occupied))
    crowds, rest, count = np.zeros_like(leaving), np.zeros_like(leaving), 0
    for i in occupied:
        n = leaving[i]
        usual = min(max(most, 1 / n), n)  # so that no party is larger than all
        states[0], u = uniform(states[0])
        followed, party = min(int(usual + u), int(n)), 0.0
        if usual < n:
            party = np.sqrt(n / usual)
            crowds[i], rest[i] = n, max(n - followed * party, 0.0)
        for _ in range(followed):
            origins[count], parties[count], count = i, party, count + 1
    return origins[:count], parties[:count], crowds, rest


@compiled
def _round(landed: Floats, total: float, states: Ints) -> None:
    """To the differences of ⌊u + running sum⌋, without bias. A `total` that is not NaN holds."""
    if total == total:
        landed *= total / (landed.sum() + 1e-300)
    states[0], running = uniform(states[0])
    for i in range(len(landed)):
        running += landed[i]
        landed[i] = np.floor(running)
        running -= landed[i]
    if total == total:
        landed[np.argmax(landed)] += total - landed.sum()


class Scattering:
    """The landings of one dispersal, in a partition's numbering."""

    def __init__(self, dispersal: Dispersal, partition: Partition) -> None:
        self._dispersal, self._partition = dispersal, partition
        self._flights = Flights(dispersal, partition.domain)

    def _spread(self, leaving: Floats) -> Floats:
        partition = self._partition
        mean = _mean_dispersal(partition.domain, self._dispersal)
        return mean.land(leaving[partition.place])[partition.order]

    def land(self, leaving: Floats, draws: Draws) -> Floats:
        """From the agents that leave each node, those that arrive at each, by (run, node)."""
        if isinstance(draws, Means):
            return self._spread(leaving[0])[None]
        landed = np.zeros_like(leaving)
        for run in np.flatnonzero(leaving.any(axis=1)):
            landed[run] = self._land(leaving[run], draws.states[run:])
        return landed

    def _land(self, leaving: Floats, states: Ints) -> Floats:
        partition, lethal, size = self._partition, self._dispersal.lethal, len(leaving)
        origins, parties, crowds, rest = _choose(leaving, states)
        nodes = self._flights(partition.order[origins], states)
        ends = np.where(nodes == OFF, size if lethal else origins, partition.place[nodes])
        singles = np.bincount(ends, parties == 0, size + 1)[:size]
        if not crowds.any():
            return singles
        rest = self._spread(rest)
        arrivals = rest + np.bincount(ends, parties, size + 1)[:size]
        if rest.min() < _RARE:
            mean = self._spread(crowds)
            arrivals = np.where(mean < _RARE, mean, arrivals)
        _round(arrivals, np.nan if lethal else float(crowds.sum()), states)
        return singles + arrivals


@cached_per_owner
def _mean_dispersal(domain: Domain, dispersal: Dispersal) -> MeanDispersal:
    return MeanDispersal(domain, dispersal)
