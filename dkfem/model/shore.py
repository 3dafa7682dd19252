"""Sites that miss the mesh: moved ashore if they are close, and refused if not."""

import itertools
from collections.abc import Callable

import numpy as np

from dkfem.arrays import Array, Ints
from dkfem.domain import Domain
from dkfem.errors import DkfemError, warn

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


def ashore(domain: Domain, points: Array, describe: Callable[[int], str], remedy: str) -> Array:
    """The points, with those less than a cell outside moved in. `describe` names one by its row."""
    outside = np.flatnonzero(domain.locate(points)[0] < 0)
    if not len(outside):
        return points
    find, moved = _coast_finder(domain), points.copy()
    unit = f" {domain.unit}" if domain.unit else ""
    for first in range(0, len(outside), _CHUNK):
        rows = outside[first : first + _CHUNK]
        feet, cells = find(points[rows])
        distances = np.linalg.norm(feet - points[rows], axis=1)
        for far in np.flatnonzero(distances > np.maximum(domain.cell_size[cells], domain.size)):
            where = "in the sea or off the map" if domain.crs else "in the sea or beyond the mesh"
            raise DkfemError(
                f"{describe(rows[far])} is {where}, {distances[far]:.4g}{unit} outside the domain. "
                + remedy
            )
        centres = domain.points[domain.cells[cells]].mean(axis=1)
        moved[rows] = feet + _INLAND * (centres - feet)
    shifts = np.linalg.norm(moved - points, axis=1)
    others = f", as were {len(outside) - 1} more that were closer" if len(outside) > 1 else ""
    warn(
        f"{describe(int(shifts.argmax()))} is {shifts.max():.3g}{unit} outside the mesh, which is "
        f"less than a cell, and was moved onto its edge{others}."
    )
    return moved
