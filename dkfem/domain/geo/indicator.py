"""Whether points of a mesh lie in an outline."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dkfem.arrays import Array
from dkfem.domain.geo.projection import LONLAT, read_crs, transform


def indicator(outline: Any, mesh_crs: str | None, degrees: bool) -> Callable[[Array], Array]:
    """A test for points (2, k) of the mesh, made in the outline's own coordinates.

    With `degrees`, an outline that names no system is in longitude and latitude if it can be.
    """
    import shapely

    from dkfem.domain.geo.read_outline import read_outline

    polygons, crs = read_outline(outline, None, None if mesh_crs else "none", [])
    if crs is None and degrees:
        crs = LONLAT if np.abs(shapely.total_bounds(polygons)).max() <= 360 else None
    system = None if crs is None else read_crs(crs)
    turns = (0, -360, 360) if system and system.is_geographic else (0,)
    area = shapely.union_all(shapely.make_valid(polygons))
    shapely.prepare(area)

    def inside(x: Array) -> Array:
        if system and mesh_crs:
            x = transform(mesh_crs, system.to_wkt(), x.T).T
        return np.any([shapely.contains_xy(area, x[0] + turn, x[1]) for turn in turns], axis=0)

    return inside
