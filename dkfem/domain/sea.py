"""The water round a mesh: its shores, and the straight crossings from one to another.

All that is off the mesh is water, but for the land of the backdrop and whatever lies beyond a clip.
A mesh on a line is treated as a plane one: each end is a short shore across the x axis.
"""

from typing import NamedTuple

import numpy as np

from dkfem.domain.domain import Domain
from dkfem.domain.locate import hilbert_keys
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled

_GROUP = 16  # segments that share a bounding circle
_ON_CLIP = 0.2  # of a facet's length: if both ends are as near as this to the clip, it was cut
_RAYS, _STRIDES = 377, (233, 70)  # from each facet, and the generators of their lattice
_MOST_DEPTHS = 4  # starting points behind each ray
_GOLDEN = (5**0.5 - 1) / 2
_INSET = 1e-6  # the share of the way to its cell's centre by which a landing is put ashore
_NOWHERE = -1  # in place of a segment, a cell or a node


class Shores(NamedTuple):
    """The segments at which a straight line over land or water ends, with near ones together.

    A coast has the mesh on its left, and has a `cell`. The others only stop a voyage.
    """

    starts: Floats
    vectors: Floats
    cell: Ints
    circles: Floats  # round each group of segments: x, y and the radius


def _in_plane(points: Floats) -> Floats:
    return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))


def _boundary(domain: Domain) -> tuple[Floats, Ints]:
    """The facets as (facet, end, axis) with the mesh on their left, and the cell of each."""
    cells = np.nonzero(domain.neighbours < 0)[0]
    ends = domain.points[domain.boundary_facets]
    if domain.dimension == 1:
        outward = np.sign(ends[:, 0, 0] - domain.points[domain.cells[cells], 0].mean(axis=1))
        ends = np.stack([ends[:, :, 0].repeat(2, axis=1), np.outer(outward, [-0.5, 0.5])], axis=2)
    return ends, cells


def _is_cut(facets: Floats, clip_edge: Floats) -> Array:
    """Whether each facet lies along the edge of the clip."""
    import shapely

    gaps = shapely.distance(shapely.multilinestrings(clip_edge), shapely.points(facets))
    lengths = np.linalg.norm(facets[:, 1] - facets[:, 0], axis=1)
    return np.asarray(gaps.max(axis=1) < _ON_CLIP * lengths)


@cached_per_owner
def shores_of(domain: Domain) -> Shores:
    """The mesh's boundary, the edge of its clip, and the outlines of its backdrop."""
    ends, cell = _boundary(domain)
    if domain.clip_edge is not None:
        cell[_is_cut(ends, domain.clip_edge)] = _NOWHERE
        ends = np.vstack([ends, domain.clip_edge])
    if domain.backdrop is not None:
        drawn = np.stack([domain.backdrop[:-1], domain.backdrop[1:]], axis=1)
        ends = np.vstack([ends, drawn[np.isfinite(drawn).all(axis=(1, 2))]])
    cell = np.pad(cell, (0, len(ends) - len(cell)), constant_values=_NOWHERE)
    order = np.argsort(hilbert_keys(ends.mean(axis=1)), kind="stable")
    ends, cell, first = ends[order], cell[order], np.arange(0, len(ends), _GROUP)
    low = np.minimum.reduceat(ends.min(axis=1), first)
    high = np.maximum.reduceat(ends.max(axis=1), first)
    circles = np.column_stack([(low + high) / 2, np.linalg.norm(high - low, axis=1) / 2])
    return Shores(ends[:, 0].copy(), ends[:, 1] - ends[:, 0], cell, circles)


@compiled
def _cast(
    shores: Shores, points: Floats, headings: Floats, reach: Floats, own: Ints
) -> tuple[Ints, Floats]:
    """The first segment that each ray meets within its `reach`, and how far away that is.

    A ray ignores its `own` segment, on which it starts.
    """
    starts, vectors, _, circles = shores
    met, distances = np.full(len(points), _NOWHERE), reach.copy()
    for n in range(len(points)):
        x, y, u, v = points[n, 0], points[n, 1], headings[n, 0], headings[n, 1]
        for group in range(len(circles)):
            dx, dy, radius = circles[group, 0] - x, circles[group, 1] - y, circles[group, 2]
            ahead, aside = dx * u + dy * v, dx * v - dy * u
            if abs(aside) > radius or not -radius <= ahead <= distances[n] + radius:
                continue
            for k in range(group * _GROUP, min((group + 1) * _GROUP, len(starts))):
                dx, dy = starts[k, 0] - x, starts[k, 1] - y
                determinant = u * vectors[k, 1] - v * vectors[k, 0]
                distance = (dx * vectors[k, 1] - dy * vectors[k, 0]) / determinant
                along = (dx * v - dy * u) / determinant
                if 0 <= along <= 1 and 0 < distance <= distances[n] and k != own[n]:
                    met[n], distances[n] = k, distance
    return met, distances


def _to_coast(
    shores: Shores, points: Floats, headings: Floats, reach: Floats, own: Ints
) -> tuple[Ints, Floats, Floats]:
    """The coast that each ray meets first, or _NOWHERE; how far away; and at what point."""
    met, distances = _cast(shores, points, headings, reach, own)
    met[shores.cell[met] == _NOWHERE] = _NOWHERE
    return met, distances, points + headings * np.where(met >= 0, distances, 0)[:, None]


def _ashore(domain: Domain, cells: Ints, points: Floats) -> Floats:
    """Points on the boundary, moved just into their cells."""
    centres = domain.points[domain.cells[cells]].mean(axis=1)
    return (1 - _INSET) * points[:, : domain.dimension] + _INSET * centres


def sail(
    domain: Domain, points: Floats, headings: Floats, coast: float, ranges: Floats
) -> tuple[Array, Ints, Floats]:
    """Follow agents in straight lines: at most `coast` to the water, and their `ranges` over it.

    Returns whether each puts to sea, the cell in which it lands or else −1, and the landings.
    """
    shores, count = shores_of(domain), len(points)
    points, headings = _in_plane(points), _in_plane(headings)
    walks, none = np.full(count, coast), np.full(count, _NOWHERE)
    harbour, _, points = _to_coast(shores, points, headings, walks, none)
    afloat = harbour >= 0
    met, _, points = _to_coast(shores, points, headings, ranges * afloat, harbour)
    cells = np.where(met >= 0, shores.cell[met], _NOWHERE)
    return afloat, cells, _ashore(domain, cells[met >= 0], points[met >= 0])


class _Rays(NamedTuple):
    """A quadrature over the lines that leave the coast, with the same flux along each of a facet's.

    `inland` is how far the land goes on behind a ray, and `depth` is a number between 0 and 1.
    """

    points: Floats
    headings: Floats
    weights: Floats
    inland: Floats
    depth: Floats
    lengths: Floats
    landings: Ints


@cached_per_owner
def _rays(domain: Domain) -> _Rays:
    """A lattice rule in the place along each facet and the sine of the angle to its normal.

    That is Lambert's cosine law, which is how lines of uniform direction cross a coast.
    """
    shores = shores_of(domain)
    coasts = np.flatnonzero(shores.cell >= 0)
    own, k = coasts.repeat(_RAYS), np.tile(np.arange(_RAYS), len(coasts))
    shift = (own + 1) * _GOLDEN  # so that neighbouring facets look in different directions
    sine = 2 * (k + shift % 1) / _RAYS - 1
    along, depth = (((k * stride + 0.5) / _RAYS + shift * stride) % 1 for stride in _STRIDES)
    widths = np.linalg.norm(shores.vectors[own], axis=1)
    weights = widths / (np.pi * _RAYS)
    if domain.dimension == 1:
        sine, along, weights = 0 * sine, np.full(len(own), 0.5), widths / (2 * _RAYS)
    tangents = shores.vectors[own] / widths[:, None]
    normals = tangents[:, ::-1] * (1, -1)
    headings = sine[:, None] * tangents + np.sqrt(1 - sine**2)[:, None] * normals
    points = shores.starts[own] + along[:, None] * shores.vectors[own]

    endless = np.full(len(own), np.inf)
    inland = _cast(shores, points, -headings, endless, own)[1]
    met, lengths, ends = _to_coast(shores, points, headings, endless, own)
    lands, landings = met >= 0, np.full(len(own), _NOWHERE)
    landings[lands] = domain.nearest_node(_ashore(domain, shores.cell[met[lands]], ends[lands]))
    lengths[~lands] = np.inf
    return _Rays(points, headings, weights, inland, depth, lengths, landings)


class Crossings(NamedTuple):
    """Straight lines from the nodes `origins` over water of these `lengths` to the `landings`.

    Each stands for a share of its origin's agents and their directions. One that finds no land
    has an infinite length, and the landing −1.
    """

    origins: Ints
    landings: Ints
    lengths: Floats
    shares: Floats


@cached_per_owner
def crossings_of(domain: Domain, coast: float) -> Crossings:
    """Those of agents that are spread evenly over each node's region, as `sail` would take them."""
    rays = _rays(domain)
    count = min(int(np.ceil(coast / domain.size)), _MOST_DEPTHS)
    strip = np.minimum(rays.inland, coast)
    depths = strip * (np.arange(count)[:, None] + rays.depth) / count
    starts = rays.points - depths[:, :, None] * rays.headings
    origins = domain.nearest_node(starts[:, :, : domain.dimension])
    shares = np.tile(rays.weights * strip / count, count) / domain.node_measure[origins]
    return Crossings(origins, np.tile(rays.landings, count), np.tile(rays.lengths, count), shares)
