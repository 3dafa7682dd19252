"""Bilinear interpolation between the centres of pixels, as a surface on each quarter of a pixel.

What a pixel gains from its neighbour, the neighbour loses, so the total stays the same.
"""

import numpy as np

from dkfem.support.arrays import Array, Floats

REACH = 3  # the pixels on each side that a pixel's slopes depend on


def halved(edges: Floats) -> Floats:
    return np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)


def _joined(values: Floats) -> Array:
    """Which neighbours in a row have a slope between them.

    None leads into a gap, nor off a plateau, which is the mark of classes, masks and counts.
    A plateau is three equal pixels, or two that end at a gap or at the raster's edge.
    """
    steps = np.diff(values)
    around = np.pad(steps, ((0, 0), (2, 2)), constant_values=np.nan)
    level, changes = around == 0, np.abs(around) > 0
    plateau = (level[:, 1:-3] & ~changes[:, :-4]) | (level[:, 3:-1] & ~changes[:, 4:])
    return np.asarray((steps == 0) | (np.isfinite(steps) & ~plateau))


def _halves(values: Floats, widths: Floats, joined: Array, tilt: float) -> tuple[Floats, Floats]:
    """The mean and the slope of each half of each pixel in a row."""
    between = np.where(joined, tilt * np.diff(values) / ((widths[1:] + widths[:-1]) / 2), 0)
    slopes = np.pad(between.repeat(2, axis=1), ((0, 0), (1, 1)))
    offsets = np.outer(widths, [-0.25, 0.25]).ravel()
    return values.repeat(2, axis=1) + slopes * offsets, slopes


def quarters(values: Floats, widths: Floats, heights: Floats, tilt: float) -> Floats:
    """For each quarter, its mean and its slopes in u, v and uv, times `tilt`. Gaps are NaN."""
    with np.errstate(all="ignore"):
        across = _halves(values, widths, _joined(values), tilt)
        joined = _joined(values.T).repeat(2, axis=0)
        (means, in_v), (in_u, in_uv) = (_halves(each.T, heights, joined, tilt) for each in across)
    return np.array([means.T, in_u.T, in_v.T, in_uv.T])
