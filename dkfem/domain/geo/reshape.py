"""Changes to the land before it is meshed: bridges, islands, smoothing, specks and pinches."""

import numpy as np
import shapely

from dkfem.domain.geo.layers import polygons_in
from dkfem.domain.geo.rings import Rings
from dkfem.support.arrays import Floats
from dkfem.support.errors import DkfemError

type Land = shapely.MultiPolygon


def as_land(geometry: object) -> Land:
    """The polygons in a geometry, as one."""
    return shapely.MultiPolygon(list(polygons_in(geometry)))


def bridge(land: Land, ends: Floats, width: float, written: Floats) -> shapely.Polygon:
    """The strip between two points that are on land, or nearly."""
    gaps = shapely.distance(land, shapely.points(ends))
    if not gaps.max() < width / 2:
        raise DkfemError(
            f"the end {written[gaps.argmax()].tolist()} in bridges is {gaps.max():.3g} from land. "
            "Move it onto land; it is in the outline's coordinates, with x or longitude first."
        )
    return shapely.LineString(ends).buffer(width / 2)


def without_islands(land: Land, least: float) -> tuple[Land, Floats]:
    """The largest part and all others of at least this area, and the areas of the rest."""
    parts = shapely.get_parts(land)
    areas = shapely.area(parts)
    keep = areas >= min(least, areas.max())
    return as_land(parts[keep]), areas[~keep]


def smoothed(land: Land, radius: float, bridges: list[shapely.Polygon]) -> Land:
    """Fill water, and then remove land, that is narrower than twice the radius.

    Bridges stay, with any narrow land that leads to them.
    """
    rough = land
    for distance in (radius, -2 * radius, radius):
        land = land.simplify(radius / 50).buffer(distance, quad_segs=4)
    if bridges:
        lost = polygons_in(rough - land.buffer(radius / 10, quad_segs=1))
        needed = lost[shapely.intersects(lost, shapely.union_all(bridges))]
        land = shapely.union_all([land, *shapely.buffer(needed, radius / 5, quad_segs=2)])
    if land.is_empty:
        raise DkfemError(
            f"smooth, with a radius of {radius:g}, leaves no land. Give a smaller size or radius."
        )
    return as_land(land)


def without_specks(land: Land, size: float, notes: list[str]) -> Land:
    """Fill holes far below the mesh size, while that adds no more than 0.1% to the area.

    Such a hole has a perimeter under `size`, or is some thousand times thinner than that.
    """
    rings, part = shapely.get_rings(shapely.get_parts(land), return_index=True)
    areas, lengths = shapely.area(shapely.polygons(rings)), shapely.length(rings)
    is_hole = np.r_[False, part[1:] == part[:-1]]
    specks = np.flatnonzero(is_hole & ((lengths < size) | (areas < 1e-4 * size * lengths)))
    specks = specks[np.argsort(areas[specks], kind="stable")]
    specks = specks[np.cumsum(areas[specks]) <= 1e-3 * land.area]
    if not len(specks):
        return land
    notes.append(f"Filled {len(specks)} hole(s) far smaller than the mesh size.")
    parts = shapely.polygons(np.delete(rings, specks), indices=np.delete(part, specks))
    return as_land(shapely.union_all(parts))


def without_pinches(land: Land, size: float, notes: list[str]) -> Land:
    """Part the coast where it touches itself at a point, through which no agent can pass."""
    if shapely.is_simple(land.boundary):
        return land
    points = shapely.points(Rings.of(land).pinches())
    notes.append(f"Parted the outline at {len(points)} point(s) where it touches itself.")
    parts = shapely.get_parts(land)
    radii = np.full(len(points), size / 100)
    point, part = shapely.STRtree(parts).query(points, "dwithin", size / 100)
    np.minimum.at(radii, point, (shapely.area(parts) / shapely.length(parts))[part] / 20)
    return as_land(land.difference(shapely.union_all(shapely.buffer(points, radii, quad_segs=1))))
