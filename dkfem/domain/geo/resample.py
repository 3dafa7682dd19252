"""Redraw a coast with edges of about the mesh size.

Corners and long straight edges stay exactly where they are. Finer detail is merged away, coarser
at each pass. Every ring keeps its area, no strait closes and no isthmus parts. Narrow necks and
spits are widened towards half of the mesh size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import shapely

from dkfem.domain.geo.rings import Rings, cross, norm
from dkfem.support.arrays import Array, Floats

type Size = Callable[[Floats], Floats]

# As shares of the local mesh size:
_SHORTEST = 0.62
_LONGEST = 1.35
_NARROWEST = 0.45


def _corners(land: shapely.MultiPolygon, size: Size, finest: float) -> Floats:
    """Sharp turns between stretches that are straight at the scale of the mesh."""
    rough = Rings.of(shapely.simplify(land, 0.03 * finest))
    ahead, behind = rough.lengths, rough.lengths[rough.before]
    cosine = (rough.edges * rough.edges[rough.before]).sum(axis=1) / (ahead * behind)
    local = size(rough.xy)
    short, long = np.minimum(ahead, behind) / local, np.maximum(ahead, behind) / local
    # A step or the end of a wall is square; the same lengths turn up by chance on a ragged coast.
    square = (np.abs(cosine) < 0.05) & (short > 0.1) & (long > 1)
    return rough.xy[square | ((cosine < 0.85) & (short > 1))]


def _without_long_edges(rings: Rings, size: Size) -> Rings:
    while True:
        local = np.maximum(size(rings.xy), size(rings.xy + rings.edges / 2))
        local = np.maximum(local, size(rings.xy + rings.edges))
        pieces = np.maximum(np.ceil(rings.lengths / local + 1 - _LONGEST), 1).astype(int)
        if (pieces == 1).all():
            return rings
        rings = rings.divided(pieces)


def _merge_points(rings: Rings, b: Array, scale: Floats) -> Floats:
    """For each edge bc, in a chain abcd, the point e for which aed bounds the same area."""
    c = rings.after[b]
    a, d = rings.xy[rings.before[b]], rings.xy[rings.after[c]]
    middle, base = (rings.xy[b] + rings.xy[c]) / 2, d - a
    area = cross(rings.xy[b] - a, rings.xy[c] - a) + cross(rings.xy[c] - a, base)
    span = np.maximum(norm(base), 1e-9 * scale)
    lift = np.clip((area - cross(middle - a, base)) / span, -0.3 * scale, 0.3 * scale)
    point = middle + (lift / span)[:, None] * base[:, ::-1] * (1, -1)
    point = np.where(rings.fixed[b, None], rings.xy[b], point)
    return np.where(rings.fixed[c, None], rings.xy[c], point)


def _without_short_edges(rings: Rings, scale_at: Callable[[Rings], Floats]) -> Rings:
    """Merge the ends of short edges, many at a time, shortest first."""
    rng = np.random.default_rng(0)
    refusals = np.zeros(len(rings.xy))
    while True:
        scale, count = scale_at(rings), np.bincount(rings.ring)[rings.ring]
        short = (rings.lengths < _SHORTEST * scale) & (count > 3) & (refusals < 2)
        short &= ~(rings.fixed & rings.fixed[rings.after])
        # Merging into a fixed vertex cuts a corner off, which must be a small one.
        cut = np.abs(cross(rings.edges[rings.before], rings.edges)) / 2 > 0.12 * scale**2
        short &= ~(rings.fixed & cut[rings.after]) & ~(rings.fixed[rings.after] & cut)
        if not short.any():
            return rings
        rank = rings.lengths / scale + refusals + 0.05 * rng.random(len(scale))
        rank[~short] = np.inf
        for step in (rings.after, rings.before):
            short &= (rank < rank[step]) & (rank < rank[step[step]])
        b = np.flatnonzero(short)
        c = rings.after[b]
        target, move = rings.xy.copy(), np.full(len(scale), -1)
        target[b] = target[c] = _merge_points(rings, b, scale[b])
        move[b] = move[c] = b
        allowed = rings.may_move(target, move)
        refusals[b] = np.where(allowed[b], 0, refusals[b] + 1)
        b, c = b[allowed[b]], c[allowed[b]]
        fixed, keep = rings.fixed.copy(), np.ones(len(scale), bool)
        fixed[b] |= fixed[c]
        keep[c] = False
        xy = np.where(allowed[:, None], target, rings.xy)
        rings, refusals = replace(rings, xy=xy, fixed=fixed).select(keep), refusals[keep]


def _widened(rings: Rings, scale: Floats) -> Rings:
    """Push apart the two sides of spits, necks and inlets."""
    vertex, edge, along, gap = rings.narrows(_NARROWEST * scale)
    ends = rings.after[edge]
    wanted = _NARROWEST * np.minimum(scale[vertex], scale[edge])
    # Water needs only enough room for its two shores to be redrawn without crossing.
    wanted[cross(rings.edges[edge], gap) < 0] /= 2
    push = gap * (np.maximum(wanted / norm(gap) - 1, 0) / 2)[:, None]
    shift, weight = np.zeros_like(rings.xy), np.zeros(len(scale))
    for index, share in ((vertex, np.ones_like(along)), (edge, along - 1), (ends, -along)):
        np.add.at(shift, index, share[:, None] * push)
        np.add.at(weight, index, np.abs(share) * (norm(push) > 0))
    return rings.shifted(shift / np.maximum(weight, 1)[:, None])


def _with_areas(rings: Rings, areas: Floats, scale: Floats) -> Rings:
    """Move each ring's free vertices in or out until it has its area again."""
    outward = (rings.edges + rings.edges[rings.before])[:, ::-1] * (0.5, -0.5)
    counts = np.bincount(rings.ring)
    centres = np.add.reduceat(rings.xy, rings.first) / counts[:, None]
    # An islet is scaled instead, since shaving its sides would leave a sliver.
    way = np.where((counts < 6)[rings.ring, None], rings.xy - centres[rings.ring], outward)
    way[rings.fixed] = 0
    missing = np.where(np.abs(areas / rings.areas - 1) > 1e-9, areas - rings.areas, 0)
    gain = np.bincount(rings.ring, (way * outward).sum(axis=1))
    shift = way * (missing / np.where(gain != 0, gain, np.inf))[rings.ring, None]
    return rings.shifted(shift / np.maximum(norm(shift) / (0.1 * scale), 1)[:, None])


def _divided_at_narrows(rings: Rings, size: Size) -> Rings:
    """Shorten the edges along land that is still narrow, so that its triangles aren't flat."""
    for _ in range(3):
        vertex, edge, _, gap = rings.narrows(0.25 * size(rings.xy))
        tip = (rings.after[vertex] == edge) | (rings.before[vertex] == rings.after[edge])
        flat = (cross(rings.edges[edge], gap) > 0) & (norm(gap) < 0.25 * rings.lengths[edge]) & ~tip
        if not flat.any():
            break
        rings = rings.divided(1 + np.isin(np.arange(len(rings.xy)), edge[flat]))
    return rings


def resample(land: shapely.MultiPolygon, size: Size, finest: float) -> Rings:
    """The coast, with edges about `size(points)` long. `finest` is the least such size."""
    drawn = Rings.of(land)
    land = shapely.simplify(land, 0.002 * finest)
    rings = _without_long_edges(Rings.of(land), size)
    resolved = np.minimum(rings.lengths, rings.lengths[rings.before]) >= _SHORTEST * size(rings.xy)
    corner = np.isin(rings.xy @ (1, 1j), _corners(land, size, finest) @ (1, 1j))
    rings = replace(rings, fixed=resolved | corner)
    island_size = np.bincount(drawn.ring, drawn.lengths) / 4

    for share in (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1, 1, 1):

        def scale_at(rings: Rings, share: float = share) -> Floats:
            return np.minimum(share * size(rings.xy), island_size[rings.ring])

        rings = _without_short_edges(_widened(rings, scale_at(rings)), scale_at)
        rings = _with_areas(rings, drawn.areas, scale_at(rings))
    rings = _without_long_edges(rings, size)
    rings = _widened(rings, scale_at(rings))
    for attempt in range(12):
        if attempt >= 3:  # a ring that is still off has too few free vertices
            off = np.abs(rings.areas / drawn.areas - 1) > 1e-3
            rings = replace(rings, fixed=~off[rings.ring])
        rings = _with_areas(rings, drawn.areas, scale_at(rings))
    return _divided_at_narrows(rings, size)
