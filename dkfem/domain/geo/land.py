"""From polygons as they were drawn to valid land on a plane: repair, clip and project."""

import numpy as np
import shapely

from dkfem.arrays import Array, Floats
from dkfem.domain.geo.layers import polygons_in
from dkfem.domain.geo.projection import LONLAT, equal_area, transform
from dkfem.errors import DkfemError

_STRAIGHT = 0.1  # degrees: an edge this short is as good as straight after projecting


def _repaired(polygons: Array, notes: list[str]) -> Array:
    invalid = ~shapely.is_valid(polygons)
    if invalid.any():
        reason = shapely.is_valid_reason(polygons[invalid][0]).replace("[", " at [").lower()
        notes.append(f"Repaired {invalid.sum()} invalid polygon(s), the first for {reason}.")
        polygons = polygons.copy()
        polygons[invalid] = shapely.make_valid(polygons[invalid], method="structure")
    return polygons_in(polygons)


def _merged(polygons: Array, notes: list[str]) -> shapely.MultiPolygon:
    land = shapely.MultiPolygon(list(polygons_in(shapely.union_all(polygons))))
    if land.is_empty:
        raise DkfemError("its polygons have no area. Check the file in a GIS.")
    if len(land.geoms) < len(polygons):
        notes.append(f"Merged {len(polygons)} touching polygons into {len(land.geoms)}.")
    return land


def _clipped(polygons: Array, copies: Array, box: Floats) -> Array:
    inside = polygons_in(shapely.intersection(copies, shapely.box(*box.ravel())))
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


def planar_land(polygons: Array, clip: Floats | None, notes: list[str]) -> shapely.MultiPolygon:
    """The land of polygons whose coordinates are already lengths."""
    polygons = _repaired(polygons, notes)
    if clip is not None:
        _check_order(clip)
        polygons = _clipped(polygons, polygons, clip)
    return _merged(polygons, notes)


def _unwrapped_ring(ring: shapely.LinearRing) -> Floats:
    """A ring's vertices, without the jump in longitude where it crosses the date line."""
    drawn = shapely.get_coordinates(ring)
    turns = np.r_[0, np.cumsum(np.round(np.diff(drawn[:, 0]) / 360))]
    ring_xy = drawn - np.outer(turns, (360, 0))
    if turns[-1] == 0:
        return np.asarray(ring_xy if np.ptp(ring_xy[:, 0]) > 0 else drawn)
    if np.abs(drawn[:, 1]).min() < 50:
        return np.asarray(drawn)
    pole = np.copysign(90, drawn[0, 1])
    return np.vstack([ring_xy, (ring_xy[-1, 0], pole), (ring_xy[0, 0], pole)])


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    if polygon.bounds[2] - polygon.bounds[0] <= 180:
        return polygon
    shell, *holes = map(_unwrapped_ring, shapely.get_rings(polygon))
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    holes = [hole + np.array([360 * round((middle - hole[0, 0]) / 360), 0]) for hole in holes]
    return shapely.Polygon(shell, holes)


def _centre(lonlat: Floats) -> tuple[float, float, float]:
    """The middle of some places, and the angle in degrees from there to the farthest."""
    lon, lat = np.radians(lonlat).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    middle = unit.mean(axis=0)
    for step in range(2, 60):  # walks towards the centre of the smallest enclosing ball
        middle = middle + (unit[np.argmin(unit @ middle)] - middle) / step
    middle /= max(np.linalg.norm(middle), 1e-12)
    reach = np.arccos(np.clip((unit @ middle).min(), -1, 1))
    angles = np.arctan2(middle[1], middle[0]), np.arctan2(middle[2], np.hypot(*middle[:2])), reach
    return tuple(np.degrees(angles))


def _outline_points(geometry: Array | shapely.Geometry) -> Floats:
    points = shapely.get_coordinates(shapely.segmentize(geometry, 1.0))
    return np.asarray(points[:: 1 + len(points) // 20_000])


def projected_land(
    polygons: Array, clip: Floats | None, notes: list[str]
) -> tuple[shapely.MultiPolygon, str]:
    """The land of polygons in longitude and latitude, and the equal-area projection it is in."""
    if (np.abs(shapely.total_bounds(polygons)) > (541, 90.001, 541, 90.001)).any():
        raise DkfemError(
            "its coordinates are too large to be longitude and then latitude. "
            'Set crs to their system, like "EPSG:32633", or to "none" for plain x and y.'
        )
    polygons = _repaired(np.array([_unwrapped(polygon) for polygon in polygons]), notes)
    if clip is None:
        middle = round(_centre(_outline_points(polygons))[0]) if len(polygons) else 0
        box = np.array([[middle - 180.0, -90], [middle + 180, 90]])
    else:
        box = clip + np.array([[0, 0], [360 * (clip[1, 0] < clip[0, 0]), 0]])
        _check_order(box)
    copies = [
        shapely.transform(polygons, np.array([shift, 0.0]).__add__) for shift in (-360, 0, 360)
    ]
    land = _merged(_clipped(polygons, np.concatenate(copies), box), notes)

    longitude, latitude, reach = _centre(_outline_points(land))
    if reach > 85:
        raise DkfemError(
            "it spans more than a hemisphere, which no flat map shows with true distances. "
            "Give a clip box round the region you need, like clip = [[-11, 35], [30, 60]] "
            '(west, south, east, north), or crs = "none" to mesh it in degrees.'
        )
    stretch = 1 / np.cos(np.radians(reach) / 2) - 1
    if stretch > 0.05:
        notes.append(f"The map is so wide that lengths at its edge are off by {stretch:.0%}.")
    crs = equal_area(longitude, latitude)
    flat = shapely.transform(
        shapely.segmentize(land, _STRAIGHT), lambda lonlat: transform(LONLAT, crs, lonlat)
    )
    parts = polygons_in(shapely.make_valid(shapely.get_parts(flat), method="structure"))
    if land.bounds[2] - land.bounds[0] > 359.999:  # round a pole: heal the cut along a meridian
        parts = shapely.buffer(parts, 1e-3, join_style="mitre")
    return _merged(parts, []), crs
