"""Edge flips that make a triangle mesh Delaunay, and so its inner weights non-negative."""

import numpy as np

from dkfem.domain import Domain
from dkfem.support.arrays import Floats, Ints
from dkfem.support.jit import compiled, inline


@inline
def _cotangent(points: Floats, apex: int, a: int, b: int) -> float:
    """Of the angle at `apex` in the anticlockwise triangle (apex, a, b)."""
    ax, ay = points[a, 0] - points[apex, 0], points[a, 1] - points[apex, 1]
    bx, by = points[b, 0] - points[apex, 0], points[b, 1] - points[apex, 1]
    return (ax * bx + ay * by) / (ax * by - ay * bx)


@inline
def _side_towards(neighbours: Ints, cell: int, other: int) -> int:
    return 0 if neighbours[cell, 0] == other else 1 if neighbours[cell, 1] == other else 2


@compiled
def _flip_once(points: Floats, cells: Ints, neighbours: Ints) -> int:
    """Flip each inner edge whose opposite angles add up to more than π. Returns how many."""
    flips = 0
    for cell in range(len(cells)):
        for i in range(3):
            other = neighbours[cell, i]
            if other < 0:
                continue
            j = _side_towards(neighbours, other, cell)
            i1, i2, j1, j2 = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
            p, a, b, q = cells[cell, i], cells[cell, i1], cells[cell, i2], cells[other, j]
            if not _cotangent(points, p, a, b) + _cotangent(points, q, b, a) < -1e-6:
                continue
            # (p, a, b) and (q, b, a) become (p, a, q) and (q, b, p).
            past_bp, past_aq = neighbours[cell, i1], neighbours[other, j1]
            if past_bp >= 0:
                neighbours[past_bp, _side_towards(neighbours, past_bp, cell)] = other
            if past_aq >= 0:
                neighbours[past_aq, _side_towards(neighbours, past_aq, other)] = cell
            cells[cell, i2], cells[other, j2] = q, p
            neighbours[cell, i], neighbours[cell, i1] = past_aq, other
            neighbours[other, j], neighbours[other, j1] = past_bp, cell
            flips += 1
    return flips


def delaunay(domain: Domain) -> Domain:
    """The Delaunay mesh with the same nodes and the same boundary."""
    cells, neighbours = domain.cells.copy(), domain.neighbours.copy()
    # Exact arithmetic would always end; the bound is against cycles made by rounding.
    for _ in range(1000):
        if not _flip_once(domain.points, cells, neighbours):
            break
    return domain if np.array_equal(cells, domain.cells) else Domain(domain.points, cells)
