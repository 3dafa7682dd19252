"""The nearest point of the mesh to points that miss it."""

import itertools
from collections.abc import Callable

import numpy as np

from dkfem.domain import Domain
from dkfem.support.arrays import Array, Ints

_CANDIDATES = 16
_CHUNK = 4096
_INLAND = 1e-3  # of the way from the boundary to the centre of the cell


def _closest_on_simplices(points: Array, vertices: Array) -> Array:
    """For each point, the closest point of its simplex. `vertices` is (point, vertex, axis)."""
    corners = vertices.shape[1]
    if corners == 1:
        return vertices[:, 0]
    edges = vertices[:, 1:] - vertices[:, :1]
    weights = np.linalg.solve(edges @ edges.mT, edges @ (points - vertices[:, 0])[..., None])
    inside = (weights >= 0).all(axis=(1, 2)) & (weights.sum(axis=(1, 2)) <= 1)
    faces = itertools.combinations(range(corners), corners - 1)
    options = np.stack([_closest_on_simplices(points, vertices[:, face]) for face in faces])
    nearest = np.linalg.norm(options - points, axis=2).argmin(axis=0)
    foot = vertices[:, 0] + (weights * edges).sum(axis=1)
    return np.where(inside[:, None], foot, options[nearest, np.arange(len(points))])


def _coast_finder(domain: Domain) -> Callable[[Array], tuple[Array, Ints]]:
    """A function from points to the closest points of the boundary, and the cells there."""
    from scipy.spatial import KDTree

    cells, facets = np.nonzero(domain.neighbours < 0)[0], domain.points[domain.boundary_facets]
    tree, count = KDTree(facets.mean(axis=1)), min(_CANDIDATES, len(cells))

    def find(points: Array) -> tuple[Array, Ints]:
        near = tree.query(points, count)[1]
        feet = _closest_on_simplices(points.repeat(count, axis=0), facets[near.ravel()])
        feet = feet.reshape(len(points), count, -1)
        best = np.arange(len(points)), np.linalg.norm(feet - points[:, None], axis=2).argmin(axis=1)
        return feet[best], cells[near[best]]

    return find


def nearest_inside(domain: Domain, points: Array) -> tuple[Array, Array, Array]:
    """For points outside: the closest ones just inside, their distances, and the cells' sizes."""
    moved, (distances, sizes) = np.empty_like(points), np.empty((2, len(points)))
    find = _coast_finder(domain)
    for first in range(0, len(points), _CHUNK):
        rows = slice(first, first + _CHUNK)
        feet, cells = find(points[rows])
        centres = domain.points[domain.cells[cells]].mean(axis=1)
        moved[rows] = feet + _INLAND * (centres - feet)
        distances[rows] = np.linalg.norm(feet - points[rows], axis=1)
        sizes[rows] = np.maximum(domain.cell_size[cells], domain.size)
    return moved, distances, sizes
