"""Long-distance dispersal as a compound Poisson process: who jumps in a step, and where to.

It is the position jump process of Othmer, Dunbar and Alt (J. Math. Biol. 26, 1988). The agents that
leave a node are a binomial draw, and some of them jump again within the step, which makes it of
second order. Routes and voyages over water share them out by multinomial draws.

A jump by a dispersal kernel goes from a uniform point of a node's region to the node whose region
it lands in. The two regions add a variance of about h²/6 along each axis. Up to some thousands of
jumps are sampled one by one. Beyond that, a node with n jumps samples k super-particles on average,
each of weight √(n/k), and its other agents are spread by the mean kernel. That has the mean and the
covariance of n independent jumps, at a bounded cost. Nodes where landings are rare get the mean
alone, since super-particles would reach an island too seldom. The sum is rounded to whole agents.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dkfem.domain import Domain
from dkfem.domain.locate import Locator, find_cell
from dkfem.fem.kernels.dispersal import MeanDispersal
from dkfem.fem.partition import Partition
from dkfem.methods.protocol import Arrived
from dkfem.model import Jump
from dkfem.model.jumps import Dispersal, Network, Voyages
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled
from dkfem.support.random import Draws, Means, Transitions, direction, uniform

_MOST_EACH = 0.5  # jumps that an agent expects in one substep
_AGAIN = (0.002, 0.02)  # expected jumps in a step, above which a second and a third are drawn
_FEWEST_FOLLOWED, _NODES_EACH = 2048, 8  # jumps sampled: so many, or one for so many nodes
_RARE = 0.25  # the mean landings at a node in a step, below which they are rare
_GUIDE = 1024  # entries of the guide table that inverts the law of a jump's length
_OFF = -1  # in place of a node or a cell, for a point off the domain


class JumpStage:
    """One of a model's jumps, as a `Stage`. On a split mesh, every rank works out all of it."""

    def __init__(self, jump: Jump, dt: float, partition: Partition) -> None:
        self._jump, self._dt, self._partition = jump, dt, partition
        kinds = {Dispersal: _Dispersing, Voyages: _Sailing, Network: _Routes}
        self._way = kinds[type(jump.way)](jump.way, partition)
        self._chances: list[Array] = []

    def _set_chances(self, start: float, end: float) -> None:
        """The chance that an agent jumps, and those that it jumps a second and a third time."""
        expected = np.asarray(self._jump.local_rate(start, end) * self._jump.way.leaving * self._dt)
        most = float(expected.max())
        self._jump.check_pace(most)
        self._substeps = math.ceil(most / _MOST_EACH)
        z = expected[self._partition.order] if expected.ndim else expected
        z = z / max(self._substeps, 1)
        self._chances = [-np.expm1(-z), z / 2 - z * z / 12, z / 3]
        del self._chances[1 + sum(most > least for least in _AGAIN) :]

    def apply(self, counts: Array, span: Floats, draws: Draws, arrived: Arrived) -> None:
        if self._jump.law or not self._chances:
            self._set_chances(*span)
        with self._partition.replicated(counts, draws.states) as states:
            for species in self._jump.species:
                agents = counts[:, species].astype(float)
                for _ in range(self._substeps):
                    self._substep(species, agents, draws.using(states), arrived)
                counts[:, species] = agents

    def _substep(self, species: int, agents: Floats, draws: Draws, arrived: Arrived) -> None:
        """The first jumps, then the second jumps of those that have landed, and so on."""
        ready = agents
        for chance in self._chances:
            leaving = draws.binomial(ready, chance)
            if not leaving.any():
                return
            agents -= leaving
            ready = self._way.land(leaving, draws)
            agents += ready
            arrived(species, ready[:, self._partition.owned])


class _Routes:
    """Three multinomial draws: the route's region of origin, its destination, and a node there."""

    def __init__(self, network: Network, partition: Partition) -> None:
        order, regions = partition.order, len(network.shapes)
        rows = [scipy.sparse.csr_array(weights[None, order]) for weights in network.weights]
        weights = scipy.sparse.vstack(rows, "csr")
        links = (network.rates, (network.origins, network.ends))
        self._legs = [
            Transitions(weights.T * network.outflows),
            Transitions(scipy.sparse.coo_array(links, (regions, regions))),
            Transitions(weights * partition.domain.node_measure[order]),
        ]

    def land(self, agents: Floats, draws: Draws) -> Floats:
        for leg in self._legs:
            agents = draws.multinomial(agents, leg)
        return agents


class _Sailing:
    """One multinomial draw: the node at which a voyage lands, or that it is lost at sea."""

    def __init__(self, voyages: Voyages, partition: Partition) -> None:
        order = partition.order
        self._outcomes = Transitions(voyages.chances[order][:, np.append(order, len(order))])

    def land(self, agents: Floats, draws: Draws) -> Floats:
        return np.ascontiguousarray(draws.multinomial(agents, self._outcomes)[:, :-1])


class _Dispersing:
    """The landings of one dispersal, in a partition's numbering."""

    def __init__(self, dispersal: Dispersal, partition: Partition) -> None:
        self._dispersal, self._partition = dispersal, partition
        within = 1.0 - dispersal.beyond
        guide = within.searchsorted(np.linspace(0, 1, _GUIDE + 1)).clip(1, len(within) - 1) - 1
        self._lengths = dispersal.radii, within, guide

    def _mean_landings(self, leaving: Floats) -> Floats:
        partition = self._partition
        mean = _mean_dispersal(partition.domain, self._dispersal)
        return mean.land(leaving[partition.place])[partition.order]

    def land(self, leaving: Floats, draws: Draws) -> Floats:
        """From the agents that leave each node, those that arrive at each, by (run, node)."""
        if isinstance(draws, Means):
            return self._mean_landings(leaving[0])[None]
        landed = np.zeros_like(leaving)
        for run in np.flatnonzero(leaving.any(axis=1)):
            landed[run] = self._land(leaving[run], draws.states[run:])
        return landed

    def _land(self, leaving: Floats, states: Ints) -> Floats:
        partition, lethal, size = self._partition, self._dispersal.lethal, len(leaving)
        origins, weights, crowds, rest = _choose(leaving, states)
        domain, starts = partition.domain, partition.order[origins]
        mesh = domain.points, domain.cells
        points = _end_points(starts, mesh, _stars(domain), self._lengths, states)
        nodes = _nodes_at(points, domain.locator, _boxes(domain))
        ends = np.where(nodes == _OFF, size if lethal else origins, partition.place[nodes])
        singles = np.bincount(ends, weights == 0, size + 1)[:size]
        if not crowds.any():
            return singles
        rest = self._mean_landings(rest)
        arrivals = rest + np.bincount(ends, weights, size + 1)[:size]
        if rest.min() < _RARE:
            mean = self._mean_landings(crowds)
            arrivals = np.where(mean < _RARE, mean, arrivals)
        _round(arrivals, np.nan if lethal else float(crowds.sum()), states)
        return singles + arrivals


@cached_per_owner
def _mean_dispersal(domain: Domain, dispersal: Dispersal) -> MeanDispersal:
    return MeanDispersal(domain, dispersal)


@compiled
def _choose(leaving: Floats, states: Ints) -> tuple[Ints, Floats, Floats, Floats]:
    """The origin of each jump to sample, and its weight as a super-particle, or 0 for one agent.

    It also returns, by node, the agents not sampled singly, and those in no super-particle.
    """
    budget, occupied = max(len(leaving) // _NODES_EACH, _FEWEST_FOLLOWED), np.flatnonzero(leaving)
    most = budget if leaving.sum() <= budget else budget / len(occupied)
    most = np.floor(most) if most > 1 else most
    origins, weights = np.empty(budget + len(occupied), np.int64), np.empty(budget + len(occupied))
    crowds, rest, count = np.zeros_like(leaving), np.zeros_like(leaving), 0
    for i in occupied:
        n = leaving[i]
        usual = min(max(most, 1 / n), n)  # so that no weight exceeds n
        states[0], u = uniform(states[0])
        followed, weight = min(int(usual + u), int(n)), 0.0
        if usual < n:
            weight = np.sqrt(n / usual)
            crowds[i], rest[i] = n, max(n - followed * weight, 0.0)
        for _ in range(followed):
            origins[count], weights[count], count = i, weight, count + 1
    return origins[:count], weights[:count], crowds, rest


@compiled
def _round(landed: Floats, total: float, states: Ints) -> None:
    """Round by systematic sampling. The sum is made `total`, unless that is NaN."""
    if not math.isnan(total):
        landed *= total / (landed.sum() + 1e-300)
    states[0], running = uniform(states[0])
    for i in range(len(landed)):
        running += landed[i]
        landed[i] = np.floor(running)
        running -= landed[i]
    if not math.isnan(total):
        landed[np.argmax(landed)] += total - landed.sum()


class _Stars(NamedTuple):
    """The corners of cells round each node."""

    starts: Ints
    corners: Ints
    running: Floats  # the sum of the cells' measures along `corners`


class _Boxes(NamedTuple):
    """A regular grid with a cell in each box to start point location from, or _OFF for none."""

    hints: Ints
    low: Floats
    scale: float
    shape: Ints


@cached_per_owner
def _stars(domain: Domain) -> _Stars:
    nodes = domain.cells.ravel()
    corners = np.argsort(nodes, kind="stable")
    running = np.cumsum(domain.cell_measure[corners // (domain.dimension + 1)])
    return _Stars(np.append(0, np.cumsum(np.bincount(nodes))), corners, np.append(0.0, running))


@cached_per_owner
def _boxes(domain: Domain) -> _Boxes:
    d, low, extent = domain.dimension, domain.points.min(axis=0), np.ptp(domain.points, axis=0)
    side = (extent.prod() / (4 * len(domain.cells))) ** (1 / d)
    while np.prod(extent // side + 1) > 8 * len(domain.cells):
        side *= 1.1
    shape = (extent // side + 1).astype(np.int64)
    hints = domain.locate(low + side * (np.indices(tuple(shape)).reshape(d, -1).T + 0.5))[0]
    hints, near = hints.reshape(shape), np.full(shape, _OFF)
    coast = np.flatnonzero((domain.neighbours < 0).any(axis=1))
    boxes = ((domain.points[domain.cells[coast]] - low) / side).astype(int)
    for cell, first, last in zip(coast, boxes.min(axis=1), boxes.max(axis=1) + 1, strict=True):
        near[tuple(map(slice, first, last))] = cell
    return _Boxes(np.where(hints < 0, near, hints).ravel(), low, float(1 / side), shape)


@compiled
def _end_points(
    origins: Ints,
    mesh: tuple[Floats, Ints],
    stars: _Stars,
    lengths: tuple[Floats, Floats, Ints],
    states: Ints,
) -> Floats:
    """Where a jump ends from a uniform point of each origin's region. It draws from states[0]."""
    (points, cells), (starts, corners, running), (radii, within, guide) = mesh, stars, lengths
    s, d = states[0], points.shape[1]
    ends = np.empty((len(origins), d))
    for n, node in enumerate(origins):
        k, last = starts[node], starts[node + 1] - 1
        s, u = uniform(s)
        spot = running[k] + u * (running[last + 1] - running[k])
        while k < last and running[k + 1] < spot:
            k += 1
        cell, own = divmod(corners[k], d + 1)
        # Gaps between sorted uniform numbers are uniform on a simplex. The node has the largest.
        s, a = uniform(s)
        s, b = uniform(s)
        s, c = uniform(s)
        b, c = b if d > 1 else 1.0, c if d > 2 else 1.0
        low, high = min(a, min(b, c)), max(a, max(b, c))
        middle = a + b + c - low - high
        gaps, largest = (low, middle - low, high - middle, 1.0 - high), 0
        for corner in range(d + 1):
            largest = corner if gaps[corner] > gaps[largest] else largest
        s, u = uniform(s)
        k = guide[int(u * _GUIDE)]
        while within[k + 1] < u:
            k += 1
        s, u = uniform(s)
        s, way = direction(s, d)
        for axis in range(d):
            x = (radii[k] + u * (radii[k + 1] - radii[k])) * way[axis]
            for corner in range(d + 1):
                share = gaps[largest if corner == own else own if corner == largest else corner]
                x += share * points[cells[cell, corner], axis]
            ends[n, axis] = x
    states[0] = s
    return ends


@compiled
def _nodes_at(ends: Floats, locator: Locator, boxes: _Boxes) -> Ints:
    """The node whose region holds each point, or _OFF."""
    hints, low, scale, shape = boxes
    nodes, x, weights = np.full(len(ends), _OFF), np.empty(len(low)), np.empty(len(low) + 1)
    for n in range(len(ends)):
        box, inside = 0, True
        for axis in range(len(x)):
            x[axis] = ends[n, axis]
            along = (x[axis] - low[axis]) * scale
            inside &= 0.0 <= along < shape[axis]
            box = box * shape[axis] + int(along)
        if inside and hints[box] != _OFF:
            cell = find_cell(locator, x, np.int64(hints[box]), weights)  # type: ignore[arg-type]
            nodes[n] = locator.cells[cell, np.argmax(weights)] if cell >= 0 else _OFF
    return nodes
