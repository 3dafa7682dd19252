"""How many agents of a type are within a radius of each agent.

They are sorted into cubes that hold about two each. A row of cubes that lies wholly in the ball is
counted at a glance, so only those on its rim are looked into.
"""

import math

import numpy as np

from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled, inline


@compiled
def _sort(points: Floats, keys: Ints, cubes: int) -> tuple[Floats, Ints]:
    starts, by_cube = np.zeros(cubes + 1, np.int64), np.empty_like(points)
    for key in keys:
        starts[key] += 1
    starts = np.cumsum(starts)
    for i, key in enumerate(keys):
        starts[key] -= 1
        by_cube[:, starts[key]] = points[:, i]
    return by_cube, starts


@inline
def _span(low: float, high: float, cubes: int) -> tuple[int, int]:
    """The cubes from the one at `low` to the one at `high`."""
    return int(min(max(low, 0.0), cubes)), int(min(max(high + 1.0, 0.0), cubes))


@inline
def _gaps(x: float, cube: int) -> tuple[float, float]:
    """The squares of the least and the greatest distance from x to a cube, along one axis."""
    apart = abs(x - cube - 0.5)
    return max(apart - 0.5, 0.0) ** 2, (apart + 0.5) ** 2


@compiled
def _count(centres: Floats, points: Floats, starts: Ints, shape: Ints, d: int, r: float) -> Floats:
    counts, (xs, ys, zs) = np.zeros(centres.shape[1]), (points[0], points[1], points[2])
    for i in range(len(counts)):
        x, y, z, total = centres[0, i], centres[1, i], centres[2, i], 0
        for layer in range(*_span(z - r, z + r, shape[2])):
            for row in range(*_span(y - r, y + r, shape[1])):
                (near_y, far_y), (near_z, far_z) = _gaps(y, row), _gaps(z, layer)
                if near_y + near_z > r * r:
                    continue
                base = (layer * shape[1] + row) * shape[0]
                outer = math.sqrt(r * r - near_y - near_z)
                inner = math.sqrt(max(r * r - far_y * (d > 1) - far_z * (d > 2), 0.0))
                first, last = _span(x - outer, x + outer, shape[0])
                begin, end = _span(x - inner + 1.0, x + inner - 1.0, shape[0])
                begin, end = (begin, end) if begin < end else (first, first)
                total += starts[base + end] - starts[base + begin]
                for low, high in ((first, begin), (end, last)):
                    for j in range(np.uint64(starts[base + low]), np.uint64(starts[base + high])):
                        total += (xs[j] - x) ** 2 + (ys[j] - y) ** 2 + (zs[j] - z) ** 2 <= r * r
        counts[i] = total
    return counts


def _coordinates(agents: Array) -> Floats:
    return np.array([agents["x"], agents["y"], agents["z"]])


def others_near(agents: Array, others: Array, kind: int, radius: float, d: int) -> Floats:
    """For each of the `agents`, which are also the first of the `others`, perhaps changed."""
    is_counted = others["kind"] == kind
    if not is_counted.any():
        return np.zeros(len(agents))
    points = _coordinates(others)[:, is_counted]
    low, most = points.min(axis=1, keepdims=True), points.shape[1] / 2 + 8
    extent = points.max(axis=1) - low[:, 0]
    side = max(float(np.prod(extent[:d]) / most) ** (1 / d), radius * 0.1 ** (4 - d))
    while np.prod(extent // side + 1) > 2 * most:
        side *= 1.3
    points = np.ascontiguousarray((points - low) / side)
    shape = points.max(axis=1).astype(np.int64) + 1
    keys = np.ravel_multi_index(tuple(points[::-1].astype(np.int64)), tuple(shape[::-1]))
    by_cube = _sort(points, keys, int(shape.prod()))
    counts = _count((_coordinates(agents) - low) / side, *by_cube, shape, d, radius / side)
    return counts - is_counted[: len(agents)]
