"""How well shaped the cells are."""

from itertools import combinations

import numpy as np

from dkfem.domain.geometry import edge_lengths
from dkfem.support.arrays import Floats, Ints


def shape_summary(points: Floats, cells: Ints, gradients: Floats) -> dict[str, float]:
    """The extremes of edge length and of the angle between facets, and the cells' quality.

    Quality is the radius of the inscribed ball over the longest edge, scaled to 1 for a regular
    simplex.
    """
    d = points.shape[1]
    lengths = edge_lengths(points, cells)
    summary = {"shortest_edge": lengths.min(), "longest_edge": lengths.max()}
    if d > 1:
        # Each gradient is normal to a facet, and as long as the inverse of the height over it.
        steepness = np.sqrt(np.einsum("cka,cka->ck", gradients, gradients))
        cosines = []
        for i, j in combinations(range(d + 1), 2):
            cosine = -np.einsum("ca,ca->c", gradients[:, i], gradients[:, j])
            cosine /= steepness[:, i] * steepness[:, j]
            cosines += [cosine.min(), cosine.max()]
        angles = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
        quality = np.sqrt(2 * d * (d + 1)) / (steepness.sum(axis=1) * lengths.max(axis=1))
        summary |= {
            "smallest_angle": angles.min(),
            "largest_angle": angles.max(),
            "worst_quality": quality.min(),
            "median_quality": np.median(quality),
        }
    return {key: float(value) for key, value in summary.items()}
