"""Polygons from files and Python objects."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from dkfem.arrays import Array
from dkfem.domain.geo.features import read_features
from dkfem.domain.geo.files import EXPORT
from dkfem.domain.geo.geojson import tree_features
from dkfem.domain.geo.layers import polygons_in, single_parts
from dkfem.errors import DkfemError


def _areas(geometries: Any, notes: list[str]) -> Array:
    """The polygons among the geometries, or else those that their lines enclose."""
    parts = single_parts(np.array(geometries, dtype=object))
    if shapely.has_z(parts).any():
        notes.append("Ignored the outline's z values.")
    parts = shapely.force_2d(parts)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise DkfemError(f"some of its coordinates are NaN or infinite. {EXPORT}")
    polygons = polygons_in(parts)
    if not len(polygons):
        polygons = polygons_in(shapely.build_area(shapely.union_all(parts)))
        if not len(polygons):
            raise DkfemError("it has no polygons and no closed lines. Export the land as polygons.")
        notes.append("The outline has no polygons: took the area that its lines enclose.")
    elif len(polygons) < len(parts):
        notes.append(f"Ignored {len(parts) - len(polygons)} point(s) or line(s).")
    return polygons


def read_outline(source: Any, layer: str | None, crs: Any, notes: list[str]) -> tuple[Array, Any]:
    """The polygons, not yet repaired, and their coordinate system (None for plain x and y)."""
    is_file = isinstance(source, str | Path)
    if is_file:
        geometries, _, stated = read_features(source, layer, notes=notes)
    else:
        geometries, _, stated = tree_features(source)
        stated = stated if isinstance(source, Mapping) else getattr(source, "crs", None)
    polygons = _areas(geometries, notes)
    if crs is not None:
        return polygons, None if str(crs).lower() == "none" else crs
    if stated is not None or not (is_file or isinstance(source, Mapping)):
        return polygons, stated
    if (np.abs(shapely.total_bounds(polygons)) > (361, 90.001, 361, 90.001)).any():
        notes.append("The outline names no crs and is not in degrees: took it as plain x and y.")
        return polygons, None
    raise DkfemError(
        "it doesn't say whether its coordinates are degrees (a Shapefile needs its .prj). "
        'Set crs = "EPSG:4326" for longitude and latitude, or crs = "none" for plain x and y.'
    )
