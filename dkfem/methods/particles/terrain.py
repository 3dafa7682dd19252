"""The mesh as an agent sees it: barycentric coordinates, neighbouring cells and walls."""

from typing import NamedTuple

import numpy as np

from dkfem.arrays import Floats, Ints
from dkfem.domain import Domain, per_domain
from dkfem.jit import inline
from dkfem.methods.particles.agents import Point, along

type Weights = tuple[float, float, float, float]

_PIXELS_PER_CELL = 6
_MOST_PIXELS = 2e6


class Terrain(NamedTuple):
    """Arrays over cells. Coordinates are measured from the lower corner of the domain."""

    frames: Floats
    """Corner 0, then the gradients of the barycentric coordinates 1 to d."""

    corners: Ints
    neighbours: Ints

    clearings: Floats
    """Centre and squared radius of a ball around the cell that holds no wall."""

    pixels: Ints
    """A raster over (z, y, x) of the cell under each pixel's centre, or -1."""

    pixel: float
    extent: Point
    dimension: int


@per_domain
def survey(domain: Domain) -> Terrain:
    """The terrain of a domain."""
    d = domain.dimension
    origin = domain.points.min(axis=0)
    points = domain.points - origin
    extent = np.pad(points.max(axis=0), (0, 3 - d))
    frames = np.array(domain.gradients)
    frames[:, 0] = points[domain.cells[:, 0]]

    pixel = (domain.measure / len(frames) / _PIXELS_PER_CELL) ** (1 / d)
    while np.prod(extent // pixel + 1) > min(_MOST_PIXELS, 8 * _PIXELS_PER_CELL * len(frames)):
        pixel *= 1.1
    shape = (extent // pixel + 1).astype(int)[::-1]
    centres = (np.indices(shape).reshape(3, -1)[::-1][:d].T + 0.5) * pixel
    pixels = domain.locate(np.ascontiguousarray(centres + origin))[0]
    return Terrain(
        frames=frames.reshape(len(frames), -1),
        corners=domain.cells.astype(np.uint32),
        neighbours=np.array(domain.neighbours, np.int32),
        clearings=_clearings(points[domain.cells], points[domain.boundary_facets]),
        pixels=pixels.astype(np.int32).reshape(shape),
        pixel=float(pixel),
        extent=(float(extent[0]), float(extent[1]), float(extent[2])),
        dimension=int(d),
    )


def _clearings(cells: Floats, walls: Floats) -> Floats:
    """From the corners of cells and of boundary facets. The radii err on the small side."""
    from scipy.spatial import KDTree

    centres, middles = cells.mean(axis=1), walls.mean(axis=1)
    reach = np.linalg.norm(walls - middles[:, None], axis=2).max()
    tree = KDTree(middles)
    slack = 0.5  # a rough search is enough far from the walls, where an exact one is slow
    distance = tree.query(centres, eps=slack)[0] / (1 + slack)
    close = distance < 6 * reach
    distance[close] = tree.query(centres[close])[0]
    clearings = np.zeros((len(cells), 4))
    clearings[:, : centres.shape[1]] = centres
    clearings[:, 3] = np.maximum(0.999 * distance - reach, 0) ** 2
    return clearings


@inline
def frame_row(frames: Floats, d: int, cell: int, row: int) -> Point:
    """Corner 0 of a cell for row 0, or else the gradient of that barycentric coordinate."""
    if d == 1:
        return frames[cell, row], 0.0, 0.0
    if d == 2:
        return frames[cell, 2 * row], frames[cell, 2 * row + 1], 0.0
    return frames[cell, 3 * row], frames[cell, 3 * row + 1], frames[cell, 3 * row + 2]


@inline
def barycentric(frames: Floats, d: int, cell: int, p: Point) -> Weights:
    """The barycentric coordinates of a point, padded with zeros."""
    x = p[0] - frames[cell, 0]
    if d == 1:
        a = frames[cell, 1] * x
        return 1.0 - a, a, 0.0, 0.0
    y = p[1] - frames[cell, 1]
    if d == 2:
        a = frames[cell, 2] * x + frames[cell, 3] * y
        b = frames[cell, 4] * x + frames[cell, 5] * y
        return 1.0 - a - b, a, b, 0.0
    z = p[2] - frames[cell, 2]
    a = frames[cell, 3] * x + frames[cell, 4] * y + frames[cell, 5] * z
    b = frames[cell, 6] * x + frames[cell, 7] * y + frames[cell, 8] * z
    c = frames[cell, 9] * x + frames[cell, 10] * y + frames[cell, 11] * z
    return 1.0 - a - b - c, a, b, c


@inline
def largest(w: Weights) -> int:
    """The index of the largest of four numbers, found without a jump."""
    first, second = int(w[1] > w[0]), 2 + int(w[3] > w[2])
    return first + (second - first) * int(max(w[2], w[3]) > max(w[0], w[1]))


@inline
def inward(frames: Floats, d: int, cell: int, corner: int) -> Point:
    """The gradient of a barycentric coordinate, which is normal to the opposite facet."""
    if corner > 0:
        return frame_row(frames, d, cell, corner)
    normal = (0.0, 0.0, 0.0)
    for k in range(1, d + 1):
        normal = along(normal, -1.0, frame_row(frames, d, cell, k))
    return normal
