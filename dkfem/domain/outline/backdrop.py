"""What pictures show round a clipped map: the clip, and the land in it that is not modelled.

The rest of the clip is water. Without a clip, nothing is known of what lies outside the outline.
A backdrop is one array of points, as a result stores it: the clip's ring and then those of the
land, with a row of NaN after each.
"""

from contextlib import suppress

import numpy as np
import shapely

from dkfem.domain.outline.land import Land, ToMesh
from dkfem.io.shapes import Shapes
from dkfem.io.shapes.antimeridian import shifted_copies, unwrapped_box
from dkfem.io.shapes.features import polygons_in, reprojected
from dkfem.support.arrays import Floats
from dkfem.support.errors import DkfemError

_DETAIL = 1 / 2000  # of the clip's width, which is about a pixel
_PIECES = 200  # of each side of the clip, which a projection bends
_WIDE = 0.4  # of the mesh size. Redrawing the coast leaves strips up to twice this wide


def _in_system(shapes: Shapes, like: Shapes) -> np.ndarray:
    """Polygons in the coordinates of other shapes."""
    if shapes.system is None or like.system is None or shapes.system.equals(like.system):
        return shapes.parts
    moved = reprojected(shapes.parts, shapes.system.to_wkt(), like.system.to_wkt())
    return shapely.make_valid(moved[np.isfinite(shapely.length(moved))], method="structure")


def backdrop_of(
    outline: Shapes, more: Shapes | None, clip: Floats, to_mesh: ToMesh, modelled: Land, size: float
) -> Floats | None:
    """The clip, and the land of the `outline` and of `more` shapes that is not `modelled`."""
    parts = np.r_[outline.parts, _in_system(more, outline) if more else []]
    if outline.system is not None and outline.system.is_geographic:
        parts, clip = shifted_copies(parts), unwrapped_box(clip)
    box, detail = shapely.box(*clip.ravel()), _DETAIL * np.ptp(clip, axis=0).max()
    parts = shapely.simplify(polygons_in(shapely.intersection(parts, box)), detail)
    try:
        frame, *land = shapely.transform(shapely.segmentize([box, *parts], 20 * detail), to_mesh)
    except DkfemError:  # the clip reaches off the Earth
        return None
    if not (frame.is_valid and frame.buffer(size).contains(modelled.convex_hull.centroid)):
        return None  # it goes round a pole, or to the far side of the Earth
    land = shapely.union_all(polygons_in(shapely.make_valid(land, method="structure")))
    modelled = modelled.simplify(size / 20)
    left = polygons_in(land.difference(modelled))
    left = left[shapely.area(left) > (_DETAIL * frame.length / 4) ** 2]
    is_apart = ~shapely.dwithin(modelled, left, size / 50)
    left = left[is_apart | ~shapely.is_empty(shapely.buffer(left, -_WIDE * size, quad_segs=2))]
    rings = shapely.get_rings(shapely.orient_polygons([frame, *left]))
    return np.vstack([row for ring in rings for row in (ring.coords, [(np.nan, np.nan)])])


def edge_of(clip: Floats, outline: Shapes, to_mesh: ToMesh) -> Floats | None:
    """The sides of the clip, as short segments by (segment, end, axis) in mesh coordinates."""
    in_degrees = outline.system is not None and outline.system.is_geographic
    if in_degrees:
        clip = unwrapped_box(clip).clip([-np.inf, -90], [np.inf, 90])
    (west, south), (east, north) = clip
    sides = [((west, y), (east, y)) for y in (south, north) if not (in_degrees and abs(y) == 90)]
    if not (in_degrees and east - west >= 360):  # or else it goes round the Earth
        sides += [((x, south), (x, north)) for x in (west, east)]
    segments = []
    for start, end in sides:
        with suppress(DkfemError):  # this side is off the Earth
            points = to_mesh(np.linspace(start, end, _PIECES + 1))
            segments.append(np.stack([points[:-1], points[1:]], axis=1))
    return np.vstack(segments) if segments else None


def rings_of(backdrop: Floats | None) -> tuple[Floats | None, list[Floats]]:
    """The ring of the clip, and those of the land."""
    if backdrop is None:
        return None, []
    ends = np.flatnonzero(np.isnan(backdrop[:, 0]))
    clip, *land = (ring[:-1] for ring in np.split(backdrop, ends[:-1] + 1))
    return clip, land
