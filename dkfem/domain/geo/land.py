"""From valid polygons to land on a plane: clip, merge and project."""

from functools import partial
from typing import Any

import numpy as np
import shapely

from dkfem.domain.geo.dateline import copies, counted_on
from dkfem.domain.geo.flatten import centre, map_for
from dkfem.domain.geo.layers import polygons_in
from dkfem.domain.geo.projection import LONLAT, note_datum, transform
from dkfem.domain.geo.reshape import Land, as_land
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError

_STRAIGHT = 0.1  # degrees: an edge this short is as good as straight after projecting


def _merged(polygons: Array, notes: list[str]) -> Land:
    land = as_land(shapely.union_all(polygons))
    if land.is_empty:
        raise DkfemError("its polygons have no area. Check the file in a GIS.")
    if len(land.geoms) < len(polygons):
        notes.append(f"Merged {len(polygons)} touching polygons into {len(land.geoms)}.")
    return land


def _clipped(polygons: Array, candidates: Array, box: Floats) -> Array:
    inside = polygons_in(shapely.intersection(candidates, shapely.box(*box.ravel())))
    if len(polygons) and not len(inside):
        west, south, east, north = shapely.total_bounds(polygons)
        raise DkfemError(
            f"clip {box.tolist()} holds none of the outline, which spans [[{west:g}, {south:g}], "
            f"[{east:g}, {north:g}]]. Give [[west, south], [east, north]] in those coordinates."
        )
    return inside


def _check_order(clip: Floats) -> None:
    if not (clip[0] < clip[1]).all():
        raise DkfemError(f"clip {clip.tolist()} is empty. Give [[west, south], [east, north]].")


def planar_land(polygons: Array, clip: Floats | None, notes: list[str]) -> Land:
    """The land of polygons whose coordinates are already lengths."""
    if clip is not None:
        _check_order(clip)
        polygons = _clipped(polygons, polygons, clip)
    return _merged(polygons, notes)


def _outline_points(geometry: Array | shapely.Geometry) -> Floats:
    points = shapely.get_coordinates(shapely.segmentize(geometry, 1.0))
    return np.asarray(points[:: 1 + len(points) // 20_000])


def to_map(system: Any, crs: str, lonlat: Floats) -> Floats:
    """Longitudes and latitudes on the datum of `system`, in the coordinates of `crs`."""
    return transform(LONLAT, crs, transform(system.to_wkt(), LONLAT, lonlat))


def projected_land(
    polygons: Array, system: Any, clip: Floats | None, notes: list[str]
) -> tuple[Land, str]:
    """The land of polygons in longitude and latitude, and the equal-area projection it is in."""
    if clip is None:
        middle = round(centre(_outline_points(polygons))[0]) if len(polygons) else 0
        box = np.array([[middle - 180.0, -90], [middle + 180, 90]])
    else:
        box = counted_on(clip)
        _check_order(box)
    land = _merged(_clipped(polygons, copies(polygons), box), notes)

    remedy = (
        "Give a clip box round the region you need, like clip = [[-11, 35], [30, 60]] "
        '(west, south, east, north), or crs = "none" to mesh it in degrees. '
        "For a shape across the Pacific, count longitudes on beyond 180."
    )
    crs = map_for(coast := _outline_points(land), remedy, notes)
    note_datum(system, coast[0], notes)
    flat = shapely.transform(shapely.segmentize(land, _STRAIGHT), partial(to_map, system, crs))
    parts = polygons_in(shapely.make_valid(shapely.get_parts(flat), method="structure"))
    if land.bounds[2] - land.bounds[0] > 359.999:  # round a pole: heal the cut along a meridian
        parts = shapely.buffer(parts, 1e-3, join_style="mitre")
    return _merged(parts, []), crs
