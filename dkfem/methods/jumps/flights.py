"""Single jumps, from a uniform point of a node's region to the node whose region they land in.

The two regions add a variance of about h²/6 along each axis.
"""

from typing import NamedTuple

import numpy as np

from dkfem.domain import Domain
from dkfem.model.jumps import Dispersal
from dkfem.support.arrays import Floats, Ints
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled
from dkfem.support.random import direction, uniform

_GUIDE = 1024
_WALK = 8
OFF, _UNKNOWN = -1, -2


class _Stars(NamedTuple):
    """The corners of cells round each node."""

    starts: Ints
    corners: Ints
    running: Floats  # the sum of the cells' measures along `corners`


class _Boxes(NamedTuple):
    """A grid with a cell near each of its boxes, or OFF where there is none."""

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
    hints, near = hints.reshape(shape), np.full(shape, OFF)
    coast = np.flatnonzero((domain.neighbours < 0).any(axis=1))
    boxes = ((domain.points[domain.cells[coast]] - low) / side).astype(int)
    for cell, first, last in zip(coast, boxes.min(axis=1), boxes.max(axis=1) + 1, strict=True):
        near[tuple(map(slice, first, last))] = cell
    return _Boxes(np.where(hints < 0, near, hints).ravel(), low, float(1 / side), shape)


@compiled
def _fly(
    origins: Ints,
    mesh: tuple[Floats, Ints],
    stars: _Stars,
    lengths: tuple[Floats, Floats, Ints],
    states: Ints,
) -> Floats:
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
def _nodes_at(ends: Floats, mesh: tuple[Floats, Ints, Floats, Ints], boxes: _Boxes) -> Ints:
    """By a short walk from a box's cell. The node is _UNKNOWN if that meets the boundary."""
    (points, cells, gradients, neighbours), (hints, low, scale, shape) = mesh, boxes
    nodes, d = np.empty(len(ends), np.int64), len(low)
    for n in range(len(ends)):
        box, inside = 0, True
        for axis in range(d):
            along = (ends[n, axis] - low[axis]) * scale
            inside &= 0.0 <= along < shape[axis]
            box = box * shape[axis] + int(along)
        cell = hints[box] if inside else OFF
        nodes[n] = OFF if cell < 0 else _UNKNOWN
        for _ in range(_WALK):
            if cell < 0:
                break
            least, most, far, close = 0.0, 0.0, -1, 0
            for corner in range(d + 1):
                weight = 1.0 if corner == 0 else 0.0
                for axis in range(d):
                    offset = ends[n, axis] - points[cells[cell, 0], axis]
                    weight += gradients[cell, corner, axis] * offset
                least, far = (weight, corner) if weight < least else (least, far)
                most, close = (weight, corner) if weight > most else (most, close)
            if far < 0:
                nodes[n] = cells[cell, close]
                break
            cell = neighbours[cell, far]
    return nodes


class Flights:
    """Those of one dispersal, in the domain's numbering."""

    def __init__(self, dispersal: Dispersal, domain: Domain) -> None:
        self._domain, within = domain, 1.0 - dispersal.beyond
        guide = within.searchsorted(np.linspace(0, 1, _GUIDE + 1)).clip(1, len(within) - 1) - 1
        self._lengths = dispersal.radii, within, guide

    def __call__(self, origins: Ints, states: Ints) -> Ints:
        """Where a jump from each of these nodes lands, or OFF, with the first of the streams."""
        domain = self._domain
        mesh = domain.points, domain.cells
        ends = _fly(origins, mesh, _stars(domain), self._lengths, states)
        nodes = _nodes_at(ends, (*mesh, domain.gradients, domain.neighbours), _boxes(domain))
        if len(unknown := np.flatnonzero(nodes == _UNKNOWN)):
            cells, weights = domain.locate(ends[unknown])
            nodes[unknown] = np.where(cells < 0, OFF, domain.cells[cells, weights.argmax(axis=1)])
        return nodes
