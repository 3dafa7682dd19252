"""Whether the straight line between two nodes stays in the domain."""

import numpy as np

from dkfem.domain.domain import Domain
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled

_LONGEST_WALK = 500


@cached_per_owner
def _viewpoints(domain: Domain) -> tuple[Ints, Floats]:
    """For each node a cell, and a small offset into it.

    Lines between the offset points meet no node or edge exactly, and clear a flat boundary.
    """
    home = np.empty(len(domain.points), np.int32)
    home[domain.cells] = np.arange(len(domain.cells), dtype=np.int32)[:, None]
    shares = 1e-3 * np.sqrt([2.0, 3.0, 5.0, 7.0])[: domain.dimension + 1]
    return home, shares @ (domain.points[domain.cells[home]] - domain.points[:, None])


@compiled
def _walk(
    points: Floats,
    cells: Ints,
    gradients: Floats,
    neighbours: Ints,
    home: Ints,
    offsets: Floats,
    pairs: Ints,
    clear: Array,
) -> None:
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        cell = home[a]
        for _ in range(_LONGEST_WALK):
            origin, leaving, soonest = cells[cell, 0], -1, 1.0
            for corner in range(cells.shape[1]):
                start = end = 1.0 if corner == 0 else 0.0
                for axis in range(points.shape[1]):
                    slope = gradients[cell, corner, axis]
                    start += slope * (points[a, axis] - points[origin, axis] + offsets[a, axis])
                    end += slope * (points[b, axis] - points[origin, axis] + offsets[b, axis])
                if end < 0 and end < start and start < soonest * (start - end):
                    leaving, soonest = corner, start / (start - end)
            if leaving < 0:
                clear[pair] = cell == home[b]
                break
            cell = neighbours[cell, leaving]
            if cell < 0:
                break


def in_sight(domain: Domain, pairs: Ints) -> Array:
    """For each pair of nodes, whether the line between them crosses no boundary.

    A line that only grazes the boundary may be reported as blocked.
    """
    clear = np.zeros(len(pairs), bool)
    mesh = domain.points, domain.cells, domain.gradients, domain.neighbours
    _walk(*mesh, *_viewpoints(domain), pairs, clear)
    return clear
