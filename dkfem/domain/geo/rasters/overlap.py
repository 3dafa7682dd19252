"""Exact integrals over triangles of a function that is given pixel by pixel."""

import numpy as np

from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled, inline

SUM, AREA, LOWEST, HIGHEST = range(4)

_SLIVER = 1e-9  # a smaller share of both a pixel and a triangle is a rounding error


@inline
def _clip(polygon: Floats, count: int, axis: int, limit: float, side: float, kept: Floats) -> int:
    """Put in `kept` the part of a convex polygon on one side of a line, and count its corners."""
    size, last = 0, count - 1
    for k in range(count):
        before, now = side * (polygon[last, axis] - limit), side * (polygon[k, axis] - limit)
        if before * now < 0:
            a, b = polygon[last, 1 - axis], polygon[k, 1 - axis]
            kept[size, axis], kept[size, 1 - axis] = limit, a + (b - a) * before / (before - now)
            size += 1
        if now >= 0:
            kept[size, 0], kept[size, 1] = polygon[k, 0], polygon[k, 1]
            size += 1
        last = k
    return size


@inline
def _moments(polygon: Floats, count: int, u: float, v: float) -> tuple[float, float, float, float]:
    """A convex polygon's area, and its means of u, v and uv about a point."""
    area = mean_u = mean_v = mean_uv = 0.0
    u0, v0 = polygon[0, 0] - u, polygon[0, 1] - v
    for k in range(2, count):
        u1, v1 = polygon[k - 1, 0] - u, polygon[k - 1, 1] - v
        u2, v2 = polygon[k, 0] - u, polygon[k, 1] - v
        part = abs((u1 - u0) * (v2 - v0) - (u2 - u0) * (v1 - v0)) / 2
        us, vs = u0 + u1 + u2, v0 + v1 + v2
        area += part
        mean_u += part * us / 3
        mean_v += part * vs / 3
        mean_uv += part * (us * vs + u0 * v0 + u1 * v1 + u2 * v2) / 12
    return area, mean_u / area, mean_v / area, mean_uv / area


@inline
def _extent(polygon: Floats, count: int, v: float) -> tuple[float, float]:
    """The range of u over the corners that are at `v`, or over all of them if that is NaN."""
    low, high = np.inf, -np.inf
    for k in range(count):
        if polygon[k, 1] == v or np.isnan(v):
            low, high = min(low, polygon[k, 0]), max(high, polygon[k, 0])
    return low, high


@inline
def _add(sums: Floats, node: int, value: float, area: float) -> None:
    sums[node, SUM] += value * area
    sums[node, AREA] += area
    sums[node, LOWEST] = min(sums[node, LOWEST], value)
    sums[node, HIGHEST] = max(sums[node, HIGHEST], value)


@compiled
def add_overlaps(
    corners: Floats,
    areas: Floats,
    nodes: Ints,
    first: Ints,
    us: Floats,
    vs: Floats,
    known: Array,
    terms: Floats,
    sums: Floats,
) -> None:
    """Add to each node's `sums` what its triangles hold of the pixels that are `known`.

    `us` and `vs` are the pixels' edges, and `first` the column and row where each triangle starts.
    `terms` (term, row, column) has their values, and perhaps their slopes in u, v and uv.
    A triangle counts with its entry in `areas`, even if it has shrunk to a point.
    """
    strip, part, spare = np.empty((16, 2)), np.empty((16, 2)), np.empty((16, 2))
    for k in range(len(corners)):
        triangle, node, row, start = corners[k], nodes[k], first[k, 1], first[k, 0]
        whole = _moments(triangle, 3, triangle[0, 0], triangle[0, 1])[0]
        if whole == 0:
            u, v = triangle[0, 0], triangle[0, 1]
            if us[0] <= u < us[-1] and vs[0] <= v < vs[-1] and known[row, start]:
                _add(sums, node, terms[0, row, start], areas[k])
            continue
        weight, last_v = areas[k] / whole, max(triangle[0, 1], triangle[1, 1], triangle[2, 1])
        while row < len(vs) - 1 and vs[row] < last_v:
            top, bottom = vs[row], vs[row + 1]
            count = _clip(spare, _clip(triangle, 3, 1, top, 1.0, spare), 1, bottom, -1.0, strip)
            left, right = _extent(strip, count, np.nan)
            upper, lower = _extent(strip, count, top), _extent(strip, count, bottom)
            full_from, full_to = max(upper[0], lower[0]), min(upper[1], lower[1])
            for column in range(start, len(us) - 1):
                west, east = us[column], us[column + 1]
                if west >= right:
                    break
                if east <= left or not known[row, column]:
                    continue
                value, area = terms[0, row, column], (east - west) * (bottom - top)
                if west < full_from or east > full_to:
                    size = _clip(strip, count, 0, west, 1.0, spare)
                    size = _clip(spare, size, 0, east, -1.0, part)
                    least = _SLIVER * min(area, whole)
                    area, u, v, uv = _moments(part, size, (west + east) / 2, (top + bottom) / 2)
                    if area <= least:
                        continue
                    if len(terms) > 1:
                        value += terms[1, row, column] * u + terms[2, row, column] * v
                        value += terms[3, row, column] * uv
                _add(sums, node, value, area * weight)
            row += 1
