"""Coordinate reference systems, held as WKT, and the way between them."""

from functools import lru_cache
from typing import Any

import numpy as np

from dkfem.support.arrays import Floats
from dkfem.support.errors import DkfemError

LONLAT = "EPSG:4326"
TURNED = "The longitudes pass ±180, but lon in an expression runs from -180 to 180."
_UNITS = {1.0: "m", 1000.0: "km", 0.3048: "ft", 0.30480061: "ftUS"}


def read_crs(crs: Any) -> Any:
    """The pyproj CRS for a code, a PROJ string, WKT or another library's object."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs).to_2d()
    except pyproj.exceptions.CRSError:
        raise DkfemError(
            f"crs {crs!r:.80} is not a coordinate system that PROJ knows. Give a code like "
            '"EPSG:4326" (longitude and latitude), or "none" for plain x and y.'
        ) from None


def parse_crs(crs: Any) -> tuple[str, str | None]:
    """The WKT and the unit of length of a projection that a mesh is in."""
    system = read_crs(crs)
    if not system.is_projected:
        raise DkfemError(
            f"crs '{system.name}' is not a flat map. Give a projection like "
            '"EPSG:32633", "EPSG:4326" for longitude and latitude, or "none" for plain x and y.'
        )
    return system.to_wkt(), _UNITS.get(round(unit_size(system), 8), system.axis_info[0].unit_name)


def is_none(crs: Any) -> bool:
    """Whether a user's `crs` stands for plain x and y."""
    return str(crs).lower() == "none"


def is_plain_lonlat(system: Any) -> bool:
    """Whether a geographic system counts degrees from Greenwich and the equator."""
    in_degrees = "deg" in system.axis_info[0].unit_name.lower()
    rotated = (system.source_crs if system.is_bound else system).is_derived
    return in_degrees and not system.prime_meridian.longitude and not rotated


def unit_size(system: Any) -> float:
    """The unit of a system's coordinates, in metres or else in radians."""
    return float(system.axis_info[0].unit_conversion_factor)


def metres_in_unit(crs: Any) -> float | None:
    """The length of a unit of the coordinates, if they have a system. For degrees, roughly."""
    if crs is None:
        return None
    system = read_crs(crs)
    return unit_size(system) * (6.371e6 if system.is_geographic else 1)


def check_degrees(points: Floats) -> None:
    """Refuse points (k, 2) that are said to be longitude and latitude, but cannot be."""
    if not (np.abs(points) <= (541, 90.001)).all():
        raise DkfemError(
            "its coordinates are too large to be longitude and then latitude. "
            'Set crs to their system, like "EPSG:32633", or to "none" for plain x and y.'
        )


def note_datum(system: Any, lonlat: Floats, notes: list[str], guess_only: bool = False) -> None:
    """Say how far a geographic system is from WGS 84 at a place, or that nobody knows."""
    if not is_plain_lonlat(system):
        return
    moved = transform(system.to_wkt(), LONLAT, lonlat)
    shift = read_crs(LONLAT).get_geod().inv(*lonlat, *moved)[2]
    if shift < 1e-3 and abs(system.ellipsoid.semi_major_metre - 6378137) > 3:
        notes.append(
            f"No shift is known here from '{system.name}' to WGS 84, so none was made. "
            "Positions may be off by some hundred metres."
        )
    elif shift > 3 and not guess_only:
        notes.append(
            f"Shifted the map by {shift:.0f} m, from '{system.name}' to WGS 84, "
            "which the longitudes and latitudes of sites and expressions are in."
        )


def could_be_degrees(points: Floats) -> bool:
    """Whether points (k, 2) lie in the range of longitude and latitude."""
    return not (np.abs(points) > (361, 90.001)).any()


def equal_area(longitude: float, latitude: float) -> str:
    """Lambert's azimuthal equal-area projection about a point, in km."""
    centre = f"+lon_0={(longitude + 180) % 360 - 180:.2f} +lat_0={latitude:.2f}"
    return str(read_crs(f"+proj=laea {centre} +datum=WGS84 +units=km").to_wkt())


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise DkfemError(
            f"there is no way from the coordinate system '{read_crs(source).name}' to "
            f"'{read_crs(target).name}'. Export the file in a standard one, like EPSG:4326."
        ) from None


def transform(source: str, target: str, points: Floats) -> Floats:
    """Points (..., 2) in another system, east first; infinite where that system has none."""
    points = np.asarray(points, dtype=float)
    x, y = points.reshape(-1, 2).T
    moved = _transformer(source, target).transform(*((x, y) if len(x) != 1 else (x[0], y[0])))
    return np.stack(moved, axis=-1).reshape(points.shape)


def on_earth(lonlat: Floats) -> Floats:
    """A user's longitudes and latitudes (..., 2), checked."""
    lonlat = np.asarray(lonlat, dtype=float)
    pairs = lonlat.reshape(-1, 2)
    for longitude, latitude in pairs[~(np.abs(pairs) <= (360, 90)).all(axis=1)]:
        raise DkfemError(
            f"({longitude:g}, {latitude:g}) is not a place on Earth. "
            "Give longitude and then latitude, in degrees."
        )
    return lonlat


def project(crs: str, lonlat: Floats) -> Floats:
    """Longitudes and latitudes (..., 2) in the coordinates of `crs`."""
    return transform(LONLAT, crs, on_earth(lonlat))


def unproject(crs: str, xy: Floats) -> Floats:
    """The longitudes and latitudes (..., 2) of points in the coordinates of `crs`."""
    return transform(crs, LONLAT, xy)
