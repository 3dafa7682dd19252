"""Where the agents land that jump by a kernel, at a cost that is bounded for any number of them.

Up to about one for each node are followed singly, from a uniform point of their node's region.
Beyond that, k of the n from a node are followed, each as a party of √(n/k), and the rest spread as
their mean does. That has the mean and the covariance of n independent jumps. The sum is rounded.
"""

from typing import NamedTuple

import numpy as np

from dkfem.domain import Domain
from dkfem.domain.locate import Locator, find_cell
from dkfem.fem.kernels.dispersal import MeanDispersal
from dkfem.fem.partition import Partition
from dkfem.methods.draws import Draws, Means
from dkfem.model.jumps import Dispersal
from dkfem.support.arrays import Floats, Ints
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled, inline
from dkfem.support.random import State, direction, uniform

_FEWEST_FOLLOWED = 4096
_GUIDE = 1024


class _Map(NamedTuple):
    """The corners of cells round each node, and a grid with a cell near each of its boxes."""

    locator: Locator
    starts: Ints
    corners: Ints
    running: Floats  # the sum of the cells' measures along `corners`
    hints: Ints
    low: Floats
    scale: float
    shape: Ints


@cached_per_owner
def _map_of(domain: Domain) -> _Map:
    d, nodes = domain.dimension, domain.cells.ravel()
    corners = np.argsort(nodes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(nodes)))
    running = np.append(0.0, np.cumsum(domain.cell_measure[corners // (d + 1)]))
    low, extent = domain.points.min(axis=0), np.ptp(domain.points, axis=0)
    side = (extent.prod() / (4 * len(domain.cells))) ** (1 / d)
    while np.prod(extent // side + 1) > 8 * len(domain.cells):
        side *= 1.1
    shape = (extent // side + 1).astype(np.int64)
    hints = domain.locate(low + side * (np.indices(tuple(shape)).reshape(d, -1).T + 0.5))[0]
    return _Map(domain.locator, starts, corners, running, hints, low, float(1 / side), shape)


@inline
def _take_off(s: State, land: _Map, node: int, weights: Floats, x: Floats) -> State:
    """Put a uniform point of the node's region into x."""
    points, cells, d = land.locator.points, land.locator.cells, len(x)
    k, last = land.starts[node], land.starts[node + 1] - 1
    s, u = uniform(s)
    spot = land.running[k] + u * (land.running[last + 1] - land.running[k])
    while k < last and land.running[k + 1] < spot:
        k += 1
    cell, own = divmod(land.corners[k], d + 1)
    # The gaps between sorted uniform numbers are uniform on a simplex. The node takes the largest.
    s, a = uniform(s)
    b = c = 1.0
    if d > 1:
        s, b = uniform(s)
    if d > 2:
        s, c = uniform(s)
    low, high = min(a, min(b, c)), max(a, max(b, c))
    middle = a + b + c - low - high
    gaps, largest = (low, middle - low, high - middle, 1.0 - high), 0
    for corner in range(d + 1):
        weights[corner] = gaps[corner]
        largest = corner if gaps[corner] > gaps[largest] else largest
    weights[largest], weights[own] = weights[own], weights[largest]
    for axis in range(d):
        x[axis] = 0.0
        for corner in range(d + 1):
            x[axis] += weights[corner] * points[cells[cell, corner], axis]
    return s


@inline
def _node_at(land: _Map, x: Floats, weights: Floats) -> int:
    """The node whose region a point is in, or −1."""
    box = 0
    for axis in range(len(x)):
        along = min(max((x[axis] - land.low[axis]) * land.scale, 0.0), land.shape[axis] - 1)
        box = box * land.shape[axis] + int(along)
    cell = find_cell(land.locator, x, np.int64(land.hints[box]), weights)  # type: ignore[arg-type]
    return land.locator.cells[cell, np.argmax(weights)] if cell >= 0 else -1


@compiled
def _follow(
    leaving: Floats,
    land: _Map,
    numbering: tuple[Ints, Ints],
    lengths: tuple[Floats, Floats, Ints],
    lethal: bool,
    states: Ints,
) -> tuple[Floats, Floats]:
    """By (run, node): those that were followed where they land, and the rest where they are."""
    (order, place), (radii, within, guide) = numbering, lengths
    landed, rest, d = np.zeros_like(leaving), np.zeros_like(leaving), len(land.low)
    x, weights = np.empty(d), np.empty(d + 1)
    budget = max(leaving.shape[1], _FEWEST_FOLLOWED)
    for run in range(len(leaving)):
        s, origins = states[run], np.flatnonzero(leaving[run])
        most = budget if leaving[run].sum() <= budget else budget // len(origins)
        for i in origins:
            followed = min(leaving[run, i], most)
            party = np.sqrt(leaving[run, i] / followed)
            rest[run, i] = leaving[run, i] - followed * party
            for _ in range(int(followed)):
                s = _take_off(s, land, order[i], weights, x)
                s, u = uniform(s)
                k = guide[int(u * _GUIDE)]
                k += np.searchsorted(within[k + 1 : guide[int(u * _GUIDE) + 1] + 1], u)
                s, v = uniform(s)
                s, way = direction(s, d)
                for axis in range(d):
                    x[axis] += (radii[k] + v * (radii[k + 1] - radii[k])) * way[axis]
                node = _node_at(land, x, weights)
                if node >= 0 or not lethal:
                    landed[run, place[node] if node >= 0 else i] += party
        states[run] = s
    return landed, rest


@compiled
def _round(landed: Floats, total: float, states: Ints) -> None:
    """To the differences of ⌊u + running sum⌋, without bias. A `total` that is not NaN holds."""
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
        within = 1.0 - dispersal.beyond
        guide = within.searchsorted(np.linspace(0, 1, _GUIDE + 1)).clip(1, len(within) - 1) - 1
        self._lengths = dispersal.radii, within, guide

    def _spread(self, leaving: Floats) -> Floats:
        partition = self._partition
        mean = _mean_dispersal(partition.domain, self._dispersal)
        return mean.land(leaving[partition.place])[partition.order]

    def land(self, leaving: Floats, draws: Draws) -> Floats:
        """From the agents that leave each node, those that arrive at each, by (run, node)."""
        if isinstance(draws, Means):
            return self._spread(leaving[0])[None]
        partition, lethal = self._partition, self._dispersal.lethal
        setting = _map_of(partition.domain), (partition.order, partition.place), self._lengths
        landed, rest = _follow(leaving, *setting, lethal, draws.states)
        for run in np.flatnonzero(rest.any(axis=1)):
            landed[run] += self._spread(rest[run])
            _round(landed[run], np.nan if lethal else leaving[run].sum(), draws.states[run:])
        return landed


@cached_per_owner
def _mean_dispersal(domain: Domain, dispersal: Dispersal) -> MeanDispersal:
    return MeanDispersal(domain, dispersal)
