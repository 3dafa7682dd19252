"""Equilateral triangles for the interior, which take gmsh far longer to place."""

import numpy as np
import shapely

from dkfem.support.arrays import Floats, Ints

_LEAST_NODES = 2000
_ROW = np.sqrt(3) / 2


def _rim(cells: Ints) -> Ints:
    """The edges that belong to one triangle only."""
    exposed = np.bincount(cells.ravel()) < 6
    edges = cells[exposed[cells].any(axis=1)][:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    edges, counts = np.unique(
        np.sort(edges[exposed[edges].all(axis=1)]), axis=0, return_counts=True
    )
    return np.asarray(edges[counts == 1])


def lattice(region: shapely.Geometry) -> tuple[Floats, Ints, shapely.Geometry]:
    """Points and triangles with unit edges whose corners are in the region, and their union.

    There are none for a region that is small, or fills little of its bounding box.
    """
    if region.area < max(_LEAST_NODES, region.envelope.area / 10):
        return np.empty((0, 2)), np.empty((0, 3), np.int32), shapely.Polygon()
    west, south, east, north = region.bounds
    rows, columns = np.ogrid[: int((north - south) / _ROW) + 1, : int(east - west) + 1]
    x, y = np.broadcast_arrays(west + columns + rows % 2 / 2, south + rows * _ROW)
    shapely.prepare(region)
    inside = shapely.contains_xy(region, x, y)
    points = np.column_stack([x[inside], y[inside]])
    index = np.pad(
        np.where(inside, np.cumsum(inside).reshape(x.shape) - 1, -1), 1, constant_values=-1
    )
    row, column = np.argwhere(index >= 0).T
    here, right = index[row, column], index[row, column + 1]
    between = column + (row - 1) % 2  # in the rows above and below
    up, down = (here, right, index[row + 1, between]), (here, index[row - 1, between], right)
    cells = np.vstack([np.column_stack(up), np.column_stack(down)]).astype(np.int32)
    cells = cells[(cells >= 0).all(axis=1)]
    while len(cells):
        rim = _rim(cells)
        pinched = np.bincount(rim.ravel(), minlength=len(points)) > 2
        if not pinched.any():
            return points, cells, shapely.build_area(shapely.multilinestrings(points[rim]))
        cells = cells[~pinched[cells].any(axis=1)]
    return points, cells, shapely.Polygon()
