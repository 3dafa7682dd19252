"""Coordinate reference systems, held as WKT, and the way between them."""

from functools import lru_cache
from typing import Any

import numpy as np

from dkfem.arrays import Floats
from dkfem.errors import DkfemError

LONLAT = "EPSG:4326"
_UNITS = {1.0: "m", 1000.0: "km"}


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
            f"crs '{system.name}' is not a projection, and a mesh needs coordinates that are "
            "lengths. Project the mesh, or give an outline, which is projected for you."
        )
    return system.to_wkt(), _UNITS.get(system.axis_info[0].unit_conversion_factor)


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


def project(crs: str, lonlat: Floats) -> Floats:
    """Longitudes and latitudes (..., 2) in the coordinates of `crs`."""
    lonlat = np.asarray(lonlat, dtype=float)
    pairs = lonlat.reshape(-1, 2)
    for longitude, latitude in pairs[~(np.abs(pairs) <= (360, 90)).all(axis=1)]:
        raise DkfemError(
            f"({longitude:g}, {latitude:g}) is not a place on Earth. "
            "Give longitude and then latitude, in degrees."
        )
    return transform(LONLAT, crs, lonlat)


def unproject(crs: str, xy: Floats) -> Floats:
    """The longitudes and latitudes (..., 2) of points in the coordinates of `crs`."""
    return transform(crs, LONLAT, xy)
