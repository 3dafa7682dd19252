"""The distance from each node to the boundary, or to the shapes on a map."""

import os
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.domain.geo import is_outline
from dkfem.model import sites, values
from dkfem.model.sites.nearest import nearest_inside
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError, blaming


def segments(lines: Array) -> Array:
    """The straight pieces of some lines, by (piece, end, axis)."""
    import shapely

    xy, line = shapely.get_coordinates(lines, return_index=True)
    return np.stack([xy[:-1], xy[1:]], axis=1)[line[:-1] == line[1:]].reshape(-1, 2, 2)


def _to_shapes(domain: Domain, shapes: Array) -> Array:
    """It is 0 inside a polygon."""
    import shapely

    nodes, kind = shapely.points(domain.points), shapely.get_dimensions(shapes)
    lines = np.r_[shapes[kind == 1], shapely.get_rings(shapes[kind == 2])]
    edges = shapely.linestrings(segments(lines))  # a tree finds the nearest short one quickly
    tree = shapely.STRtree(np.r_[shapes[kind == 0], edges])
    (node, _), found = tree.query_nearest(nodes, return_distance=True, all_matches=False)
    distances = np.empty(len(nodes))
    distances[node] = found
    distances[shapely.STRtree(nodes).query(shapes[kind == 2], "intersects")[1]] = 0.0
    return distances


def _to_boundary(domain: Domain) -> Array:
    if domain.dimension == 2:
        import shapely

        return _to_shapes(domain, shapely.linestrings(domain.points[domain.boundary_facets]))
    distances = nearest_inside(domain, domain.points)[1]
    distances[domain.boundary_facets] = 0.0
    return distances


def distances(source: Any, domain: Domain, layer: str | None, crs: Any) -> Array:
    """Straight distances, in the mesh's unit."""
    if isinstance(source, str) and source.strip().lower() == "boundary":
        return _to_boundary(domain)
    is_path = isinstance(source, os.PathLike)
    if is_path and not is_outline(os.fspath(source)):
        from scipy.spatial import KDTree

        points = list(sites.places({"file": source, "crs": crs}, domain).values())
        return np.asarray(KDTree(points).query(domain.points)[0])
    if not (is_path or hasattr(source, "__geo_interface__") or values.is_list(source)):
        raise values.wrong("distance", source, '"boundary", or a file of points, lines or polygons')
    return _to_shapes(domain, shapes_in(source, domain, layer, crs))


def shapes_in(source: Any, domain: Domain, layer: str | None, crs: Any) -> Array:
    """The points, lines and polygons of a file or an object, in the mesh's coordinates."""
    from dkfem.domain.geo.overlay import in_mesh_coordinates

    with blaming(source if isinstance(source, os.PathLike) else None):
        degrees = sites.usual_axes(domain) == ("lon", "lat")
        shapes = in_mesh_coordinates(
            source, domain, layer, crs, prefer="LineString", degrees=degrees
        )
        if not len(shapes):
            raise DkfemError(
                "it has no points, lines or polygons on or near the domain. Check its coordinates."
            )
    return shapes
