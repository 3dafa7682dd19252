"""The way from an outline to a mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from dkfem.arrays import Floats, Ints
from dkfem.domain.geo import reshape
from dkfem.domain.geo.land import planar_land, projected_land
from dkfem.domain.geo.options import Options
from dkfem.domain.geo.projection import LONLAT, parse_crs, project, read_crs, transform, unproject
from dkfem.domain.geo.read_outline import read_outline
from dkfem.domain.geo.resample import resample
from dkfem.domain.geo.reshape import Land
from dkfem.domain.geo.rings import cross
from dkfem.domain.geo.triangulate import Sizes, triangulate
from dkfem.errors import DkfemError
from dkfem.limits import check_limit

type Place = Callable[[Floats], Floats]

_DEFAULT_NODES = 5000
_SMOOTHING = 0.3  # radius, as a share of the size on the coast


def _note_distortion(land: Land, crs: str, notes: list[str]) -> None:
    import pyproj

    factors = pyproj.Proj(crs).get_factors(*unproject(crs, np.array(land.centroid.coords[0])))
    scale = max(factors.tissot_semimajor, 1 / factors.tissot_semiminor)
    if 1.05 < scale < np.inf:
        notes.append(
            f"The projection '{read_crs(crs).name}' distorts lengths here by a factor of "
            f"{scale:.2f}. For true lengths, export the outline in longitude and latitude."
        )


def _flat_land(source: Any, options: Options, notes: list[str]) -> tuple[Land, str | None, Place]:
    """The land in mesh coordinates, their system, and the map from the outline's to them."""
    polygons, stated = read_outline(source, options.layer, options.crs, notes)
    system = None if stated is None else read_crs(stated)
    if system is not None and system.is_geographic:
        if system.prime_meridian.longitude or "deg" not in system.axis_info[0].unit_name.lower():
            polygons = shapely.transform(polygons, partial(transform, system.to_wkt(), LONLAT))
        land, crs = projected_land(polygons, options.clip, notes)
        return land, crs, partial(project, crs)
    land = planar_land(polygons, options.clip, notes)
    if system is None or not system.is_projected:
        return land, None, np.asarray
    _note_distortion(land, system.to_wkt(), notes)
    return land, system.to_wkt(), np.asarray


def _sizes(land: Land, options: Options, place: Place, unit: str | None, notes: list[str]) -> Sizes:
    """The mesh sizes, refused if they can't be meant."""
    width, height = np.ptp(np.reshape(land.bounds, (2, 2)), axis=0)
    suggested = float(f"{np.sqrt(1.15 * land.area / _DEFAULT_NODES):.2g}")
    size, in_unit = options.size or suggested, f" {unit}" if unit else ""
    if options.size is None:
        notes.append(f"No size was given: chose {size:g}{in_unit}.")
    patches = [replace(patch, near=place(patch.near)) for patch in options.refine]
    for key, finer in [("coast_size", options.coast_size), *(("refine", p.size) for p in patches)]:
        if finer is not None and finer > size:
            raise DkfemError(f"{key} asks for {finer:g}, above size {size:g}. Give a smaller one.")
    for patch, written in zip(patches, options.refine, strict=True):
        if not land.distance(shapely.Point(patch.near)) <= patch.radius + size:
            raise DkfemError(
                f"near = {written.near.tolist()}, in refine, is off the map. "
                "Give it in the outline's coordinates, with x or longitude first."
            )
    sizes = Sizes(size, options.coast_size or size, patches)

    extent = f"an outline of {width:.4g} by {height:.4g}{in_unit}"
    remedy = f"Give size in {unit or 'the units of the outline'} ({suggested:g} would do)"
    if place is not np.asarray:
        remedy += ', or crs = "none" if the coordinates are not longitude and latitude'
    if size > np.hypot(width, height):
        raise DkfemError(f"size {size:g} is larger than all of {extent}. {remedy}.")
    nodes = sizes.nodes(land.area, land.convex_hull.length if sizes.coast == size else land.length)
    asked = f"size {size:g}" + (f", refined to {sizes.finest:g}," if sizes.finest < size else "")
    check_limit("nodes", nodes, f"{asked} gives about {nodes:.2g} nodes on {extent}", remedy)
    return sizes


def _reshaped(land: Land, options: Options, sizes: Sizes, place: Place, notes: list[str]) -> Land:
    """The land with its bridges, without unwanted islands, and smoothed if asked."""
    bridges = [
        reshape.bridge(land, place(bridge.ends), bridge.width or 1.5 * sizes.coast, bridge.ends)
        for bridge in options.bridges
    ]
    if bridges:
        land = reshape.as_land(shapely.union_all([land, *bridges]))
    land, dropped = reshape.without_islands(land, options.islands)
    if options.smooth:
        radius = _SMOOTHING * sizes.coast if options.smooth is True else options.smooth
        rough = land
        land = reshape.smoothed(rough, radius, bridges)
        land, cut_off = reshape.without_islands(land, options.islands)
        dropped = np.r_[dropped, cut_off]
        parts = f", and the number of parts from {len(rough.geoms)} to {len(land.geoms)}"
        notes.append(
            f"Smoothed away land and water narrower than {2 * radius:.3g}: the area changed by "
            f"{land.area / rough.area - 1:+.2%}{parts * (len(rough.geoms) != len(land.geoms))}."
        )
    if len(dropped):
        share = dropped.sum() / (dropped.sum() + land.area)
        notes.append(f"Dropped {len(dropped)} island(s), {share:.2%} of the land.")
    return land


def outline_to_mesh(
    source: Any, options: Options
) -> tuple[Floats, Ints, str | None, str | None, tuple[str, ...]]:
    """Points, cells, coordinate system, unit and notes."""
    notes: list[str] = []
    land, crs, place = _flat_land(source, options, notes)
    unit = None if crs is None else parse_crs(crs)[1]
    sizes = _sizes(land, options, place, unit, notes)
    land = _reshaped(land, options, sizes, place, notes)

    land, crumbs = reshape.without_islands(land, (1e-5 * sizes.finest) ** 2)
    if len(crumbs):
        notes.append(f"Dropped {len(crumbs)} part(s) with next to no area.")
    land = reshape.without_specks(land, sizes.finest, notes)
    area, parts = land.area, shapely.area(shapely.get_parts(land))
    if small := int((parts < 0.1 * sizes.coast**2).sum()):
        notes.append(
            f"Kept {small} part(s) much smaller than a cell, which get tiny cells. "
            f"To drop them, set islands = {sizes.coast**2:.6g}, the least area to keep."
        )
    land = reshape.without_pinches(land, sizes.finest, notes)
    points, cells = triangulate(resample(land, sizes.on_coast, sizes.finest), sizes)

    a, b, c = points[cells.T]
    change = np.abs(cross(b - a, c - a)).sum() / 2 / area - 1
    if abs(change) > 1e-3:
        notes.append(f"The mesh's area is {change:+.1%} off the outline's. A smaller size helps.")
    return points, cells, crs, unit, tuple(notes)
