"""Closing the cracks between neighbouring polygons whose borders don't quite agree.

A hairline is 500 times longer than it is wide. Its width is at most 1/10,000 of the outline's
extent. Where the unit is known, that limit is kept from 2 to 12 m, but never above 1/1000 of the
extent. Within a single polygon it is ten times less.
"""

import numpy as np
import shapely

from dkfem.domain.geo.layers import polygons_in
from dkfem.domain.geo.reshape import Land, as_land
from dkfem.domain.geo.rings import Rings
from dkfem.support.arrays import Array, Floats

_SLENDER = 500  # the least length of a hairline, in widths. Straits and inlets are far stouter


def hairline_width(land: Land, polygons: int, metres: float | None) -> float:
    """The widest gap that is a flaw of drawing, in land merged from this many polygons.

    `metres` is the length of a unit, if known. The mesh size has no say, so that every mesh of an
    outline is joined up alike. A gap in a single polygon is more likely to be meant.
    """
    extent = float(np.ptp(np.reshape(land.bounds, (2, 2)), axis=0).max())
    width = 1e-4 * extent
    if metres:  # degrees that are rounded to 5 and 4 decimals are off by 1.1 and 11 m
        width = min(max(width, min(2 / metres, 1e-3 * extent)), 12 / metres)
    return width if polygons > 1 else width / 10


def _suspect(land: Land, widest: float) -> shapely.Geometry:
    """The land near where a stretch of coast has land close in front of it. This saves time."""
    shapely.prepare(land)
    coast = Rings.of(land)
    coast = coast.divided(np.ceil(coast.lengths / max(3 * widest, land.length / 5e5)).astype(int))
    middles = coast.xy + coast.edges / 2
    seaward = coast.edges[:, ::-1] * (1, -1) / np.maximum(coast.lengths, 1e-300)[:, None]
    facing = shapely.contains_xy(land, *(middles + widest * seaward).T)
    stretch = np.cumsum(~facing)
    facing &= np.bincount(stretch, coast.lengths * facing)[stretch] > 4 * widest
    side = max(100 * widest, land.length / 1e5)
    low = side * (np.unique(np.floor(middles[facing] / side), axis=0) - 0.25)
    return land & shapely.union_all(shapely.box(*low.T, *(low + 1.5 * side).T))


def _gaps(land: Land, widest: float) -> tuple[Array, Floats]:
    """The slender stretches of water narrower than `widest`, and their mean widths."""
    # Shrinking by a little more than was grown leaves no rounding errors along the open coast.
    grown = _suspect(land, widest).buffer(widest / 2, join_style="mitre")
    gaps = polygons_in(grown.buffer(-0.52 * widest, join_style="mitre") - land)
    lengths = shapely.length(gaps) / 2
    widths = shapely.area(gaps) / lengths
    slender = (lengths > _SLENDER * widths) & (lengths > 10 * widest)
    return gaps[slender], widths[slender]


def without_hairlines(land: Land, width: float, notes: list[str]) -> Land:
    """The land with its slender gaps filled, if they are at most `width` wide on average."""
    closed = 0
    # The first pass takes wedges whole. The second takes hairlines that open into wider channels.
    for widest in 4 * width, width:
        gaps, widths = _gaps(land, widest)
        thin = widths <= width
        if thin.any():
            patches = shapely.buffer(gaps[thin], 0.02 * widest, join_style="mitre")
            land = as_land(shapely.union_all([land, *patches]))
            closed += int(thin.sum())
        if thin.all():
            break
        if widest > width:
            notes.append(
                f"Kept {(~thin).sum()} long gap(s), from {widths[~thin].min():.2g} wide, which "
                f"agents cannot cross. To close them, set smooth = {widest:.2g}."
            )
    if closed:
        notes.append(f"Closed {closed} hairline gap(s), under {width:.2g} wide.")
    return land
