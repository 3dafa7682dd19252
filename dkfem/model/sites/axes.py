"""What a pair of coordinates means in a domain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkfem.domain import Domain
from dkfem.domain.geo.projection import LONLAT as WGS84
from dkfem.domain.geo.projection import transform
from dkfem.model.fields import AXES
from dkfem.support.arrays import Array

LONLAT = ("lon", "lat")
GRID = ("easting", "northing")


class Coordinates(NamedTuple):
    """The values `given` along the `axes`, and the `points` in mesh coordinates that they are.
    Both are NaN in a row that cannot be read from the `columns`, and points off the map are inf."""

    axes: Sequence[str]
    given: Array
    points: Array
    columns: Sequence[int] = ()


def usual_axes(domain: Domain) -> tuple[str, ...]:
    """What bare coordinates mean. A map in km was projected from longitude and latitude."""
    return LONLAT if domain.crs and domain.unit == "km" else AXES[: domain.dimension]


def possible_axes(domain: Domain) -> list[tuple[str, ...]]:
    """The sets of coordinates that can be used, the preferred one first."""
    plain = AXES[: domain.dimension]
    if domain.dimension != 2:
        return [plain]
    return [LONLAT, GRID, plain] if domain.crs else [plain, GRID, LONLAT]


def in_degrees(given: Array) -> Array:
    return (np.abs(given) <= (360, 90)).all(axis=1)


def fits_as_lonlat(domain: Domain, given: Array) -> bool:
    """Whether most of the points would be in the domain if they were longitude and latitude."""
    if not domain.crs or domain.dimension != 2:
        return False
    given = given[np.isfinite(given).all(axis=1)]
    if not len(given) or in_degrees(given).mean() < 0.9:
        return False
    points = domain.project(given[in_degrees(given)][:1000])
    inside = domain.locate(points[np.isfinite(points).all(axis=1)])[0] >= 0
    return bool(inside.sum() >= len(points) / 2)


def from_lonlat(domain: Domain, given: Array, crs: str = WGS84) -> Array:
    """Mesh coordinates, which are infinite for what is no place on Earth."""
    points, sound = np.full(given.shape, np.inf), in_degrees(given)
    if crs == WGS84 or not domain.crs:
        points[sound] = domain.project(given[sound])
    else:
        points[sound] = transform(crs, domain.crs, given[sound])
    return points
