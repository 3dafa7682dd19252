"""The flat map for places on Earth, and how true its lengths are.

Degrees become Lambert's azimuthal equal-area projection about the middle of the land, in km, after
a shift from any other datum to WGS 84. Areas are true. Lengths are off by 1% at 1800 km from the
middle, and by 5% at 4000 km. A projected system is kept, in its own unit.
"""

from typing import Any

import numpy as np

from dkfem.domain.geo.projection import (
    LONLAT,
    TURNED,
    check_degrees,
    equal_area,
    is_none,
    note_datum,
    parse_crs,
    read_crs,
    transform,
    unproject,
)
from dkfem.support.arrays import Floats, Ints
from dkfem.support.errors import DkfemError

WIDEST_REACH = 85  # degrees from the middle of a map to its edge


def centre(lonlat: Floats) -> tuple[float, float, float]:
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


def map_for(lonlat: Floats, remedy: str, notes: list[str]) -> str:
    """The equal-area projection about the middle of some places. `remedy` is for too many."""
    longitude, latitude, reach = centre(lonlat)
    if reach > WIDEST_REACH:
        raise DkfemError(
            "it spans more than a hemisphere, which no flat map shows with true distances. "
            + remedy
        )
    stretch = 1 / np.cos(np.radians(reach) / 2) - 1
    if stretch > 0.05:
        notes.append(f"The map is so wide that lengths at its edge are off by {stretch:.0%}.")
    return equal_area(longitude, latitude)


def note_distortion(points: Floats, crs: str, notes: list[str]) -> None:
    """Say so if the projection makes lengths more than 5% off at any of the points."""
    import pyproj

    lonlat = unproject(crs, points[:: 1 + len(points) // 2000])
    try:
        factors = pyproj.Proj(crs).get_factors(*lonlat.T)
    except pyproj.exceptions.ProjError:
        return
    with np.errstate(divide="ignore"):
        scales = np.maximum(factors.tissot_semimajor, 1 / np.array(factors.tissot_semiminor))
    if (scale := scales[np.isfinite(scales)].max(initial=1)) > 1.05:
        notes.append(
            f"The projection '{read_crs(crs).name}' distorts lengths here by a factor of up to "
            f"{scale:.2f}. For true lengths, export the map in longitude and latitude."
        )


def place_mesh(
    points: Floats, cells: Ints, crs: Any, notes: list[str]
) -> tuple[Floats, str | None, str | None]:
    """A mesh's points as lengths, with their projection and unit. Degrees are projected."""
    system = None if is_none(crs) else read_crs(crs)
    if system is None or system.is_engineering:
        return points, None, None
    used = np.unique(cells)
    if not system.is_geographic:
        wkt, unit = parse_crs(system)
        if cells.shape[1] == 3:
            note_distortion(points[used, :2], wkt, notes)
        return points, wkt, unit
    if cells.shape[1] != 3:
        raise DkfemError(
            f"crs '{system.name}' is in degrees, and only a mesh of triangles can be projected. "
            "Give the coordinates as lengths."
        )
    lonlat = transform(system.to_wkt(), LONLAT, points[:, :2])
    check_degrees(lonlat[used])
    if np.ptp(points[used, 2:], axis=0).any():
        notes.append("Ignored the mesh's z values.")
    if np.abs(points[used, 0]).max() > 180.001:
        notes.append(TURNED)
    note_datum(system, lonlat[used[0]], notes)
    flat = map_for(lonlat[used], "Cut out the region you need, or leave out crs.", notes)
    notes.append("Projected the mesh from longitude and latitude to an equal-area map in km.")
    return transform(LONLAT, flat, lonlat), flat, "km"
