"""Meshing an outline as the user's options ask. `outline_to_mesh` has the steps in order.

The polygons are clipped and repaired (`land`), their boundary is redrawn at the mesh size
(`coast`), and the inside is filled with triangles (`triangulate`).
"""

import math
import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from dkfem.domain.geometry import triangle_areas
from dkfem.domain.outline.backdrop import backdrop_of, edge_of
from dkfem.domain.outline.coast import resample
from dkfem.domain.outline.land import (
    Land,
    ToMesh,
    as_land,
    bridge_strip,
    flat_land,
    hairline_width,
    smoothed,
    without_hairlines,
    without_islands,
    without_pinches,
    without_tiny_holes,
)
from dkfem.domain.outline.triangulate import Patch, Sizes, triangulate
from dkfem.io.projection import LONLAT, parse_crs
from dkfem.io.shapes import Shapes, read_shapes
from dkfem.io.shapes.antimeridian import unwrapped_box
from dkfem.io.shapes.features import reprojected
from dkfem.support.arrays import Floats, Ints
from dkfem.support.errors import DkfemError, blaming, suggest
from dkfem.support.limits import check_limit
from dkfem.support.text import stamp

_DEFAULT_NODES = 5000
_SMOOTHING = 0.3  # radius, as a share of the size on the coast


class Bridge(NamedTuple):
    """A strip of land along a line."""

    ends: Floats
    width: float | None


class Options(NamedTuple):
    """Positions are in the outline's coordinates, and lengths in the mesh's unit."""

    size: float | None
    crs: Any
    layer: str | None
    in_km: bool
    clip: Floats | None  # [[west, south], [east, north]]
    backdrop: Any
    bridges: list[Bridge]
    islands: float  # the least area of an island that is kept
    smooth: bool | float
    coast_size: float | None
    refine: list[Patch]


def _length(key: str, value: Any, remedy: str = "Give a positive number.") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DkfemError(f"{key} is {value!r}. {remedy}")
    return float(value)


def _optional_length(key: str, value: Any) -> float | None:
    return None if value is None else _length(key, value)


def _coordinates(key: str, value: Any, shapes: list[tuple[int, ...]], form: str) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape not in shapes or not np.isfinite(array).all():
        raise DkfemError(f"{key} is {value!r}. Write it as {form}.")
    return array


def _tables(given: Mapping[str, Any], key: str, names: tuple[str, ...]) -> list[Mapping[str, Any]]:
    """The tables under `key`. An entry that is no table is the value of the first name."""
    value = given.get(key, [])
    entries = value if isinstance(value, list | tuple | np.ndarray) else [value]
    tables = [entry if isinstance(entry, Mapping) else {names[0]: entry} for entry in entries]
    for name in (name for table in tables for name in table if name not in names):
        raise DkfemError(f"{key} has no key '{name}'. {suggest(str(name), names)}")
    return tables


def _bridge(table: Mapping[str, Any]) -> Bridge:
    form = "bridges = [{ ends = [[x0, y0], [x1, y1]], width = 30 }]"
    return Bridge(
        _coordinates("ends, in bridges,", table.get("ends"), [(2, 2)], form),
        _optional_length("width, in bridges,", table.get("width")),
    )


def _patch(table: Mapping[str, Any]) -> Patch:
    form = "refine = [{ near = [x, y], radius = 100, size = 5 }]"
    return Patch(
        _coordinates("near, in refine,", table.get("near"), [(2,)], form),
        _length("radius, in refine,", table["radius"]) if table.get("radius") else 0.0,
        _length("size, in refine,", table.get("size")),
    )


def _islands(value: Any) -> float:
    if isinstance(value, str) and value.lower() in ("keep", "drop"):
        return 0.0 if value.lower() == "keep" else math.inf
    return _length("islands", value, 'Give "keep", "drop", or the least area to keep.')


def parse_options(size: Any, given: Mapping[str, Any]) -> Options:
    """Check the values of the options. `Domain.from_outline` has checked their names."""
    given = {name: value for name, value in given.items() if value is not None}
    if not (isinstance(unit := given.get("unit", "km"), str) and unit == "km"):
        raise DkfemError(f'unit is {unit!r}. Give "km", or leave it out for the outline\'s own.')
    clip = given.get("clip")
    if clip is not None:
        form = "[[west, south], [east, north]]"
        clip = _coordinates("clip", clip, [(2, 2), (4,)], form).reshape(2, 2)
    elif "backdrop" in given:
        raise DkfemError("backdrop is drawn within a clip, and there is none. Give clip too.")
    smooth = given.get("smooth") or False
    if not isinstance(smooth, bool):
        smooth = _length("smooth", smooth, "Give true, false or a radius.")
    return Options(
        size=_optional_length("size", size),
        crs=given.get("crs"),
        layer=None if "layer" not in given else str(given["layer"]),
        in_km="unit" in given,
        clip=clip,
        backdrop=given.get("backdrop"),
        bridges=[_bridge(t) for t in _tables(given, "bridges", ("ends", "width"))],
        islands=_islands(given.get("islands", "keep")),
        smooth=smooth,
        coast_size=_optional_length("coast_size", given.get("coast_size")),
        refine=[_patch(t) for t in _tables(given, "refine", ("near", "radius", "size"))],
    )


def _without_gaps(land: Land, width: float, size: float, notes: list[str]) -> Land:
    """The land without hairline gaps. Tiny holes are filled first, but only if there are gaps."""
    said: list[str] = []
    filled = without_tiny_holes(land, size, said)
    closed = without_hairlines(filled, width, notes)
    if closed is filled:
        return land
    notes.extend(said)
    return closed


def _sizes(
    land: Land, options: Options, to_mesh: ToMesh, unit: str | None, notes: list[str]
) -> Sizes:
    """The mesh sizes, checked against the size of the land and the limit on nodes."""
    width, height = np.ptp(np.reshape(land.bounds, (2, 2)), axis=0)
    suggested = float(f"{np.sqrt(1.15 * land.area / _DEFAULT_NODES):.2g}")
    size, in_unit = options.size or suggested, f" {unit}" if unit else ""
    if options.size is None:
        notes.append(f"No size was given: chose {size:g}{in_unit}.")
    patches = [patch._replace(near=to_mesh(patch.near)) for patch in options.refine]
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
    if to_mesh is not np.asarray:
        remedy += ', or crs = "none" if the coordinates are not longitude and latitude'
    if size > np.hypot(width, height):
        raise DkfemError(f"size {size:g} is larger than all of {extent}. {remedy}.")
    nodes = sizes.nodes(land.area, land.convex_hull.length if sizes.coast == size else land.length)
    asked = f"size {size:g}" + (f", refined to {sizes.finest:g}," if sizes.finest < size else "")
    check_limit("nodes", nodes, f"{asked} gives about {nodes:.2g} nodes on {extent}", remedy)
    return sizes


def _reshaped(
    land: Land, options: Options, sizes: Sizes, to_mesh: ToMesh, notes: list[str]
) -> Land:
    """The land with its bridges, without unwanted islands, and smoothed if asked."""
    bridges = [
        bridge_strip(land, to_mesh(bridge.ends), bridge.width or 1.5 * sizes.coast, bridge.ends)
        for bridge in options.bridges
    ]
    if bridges:
        land = as_land(shapely.union_all([land, *bridges]))
    land, dropped = without_islands(land, options.islands)
    if options.smooth:
        radius = _SMOOTHING * sizes.coast if options.smooth is True else options.smooth
        rough = land
        land = smoothed(rough, radius, bridges)
        land, cut_off = without_islands(land, options.islands)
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


def _in_degrees(shapes: Shapes, map_lons: Floats, notes: list[str]) -> Shapes:
    """The outline in longitude and latitude, for unit = "km"."""
    if shapes.system is None:
        raise DkfemError(
            'unit = "km" needs an outline on Earth, and this one is in plain x and y. Give its '
            'crs, like "EPSG:32633", or leave out unit.'
        )
    if shapes.system.is_geographic:
        return shapes
    extent = np.ptp(shapely.get_coordinates(shapes.parts), axis=0).max()
    dense = shapely.segmentize(shapes.parts, extent / 500)
    moved = reprojected(dense, shapes.system.to_wkt(), LONLAT)
    return read_shapes(list(moved), None, LONLAT, map_lons, notes)


def _backdrop_shapes(options: Options, outline: Shapes, map_lons: Floats) -> Shapes | None:
    if (source := options.backdrop) is None:
        return None
    if is_file := isinstance(source, str | os.PathLike):
        stamp(source := Path(source).expanduser())
    with blaming(f"backdrop '{source}'" if is_file else "backdrop"):
        return read_shapes(source, None, None if outline.system else "none", map_lons, [])


def outline_to_mesh(
    source: Any, options: Options, notes: list[str]
) -> tuple[Floats, Ints, str | None, str | None, Floats | None, Floats | None]:
    """Points, cells, CRS, unit, backdrop and clip's edge, with a note for each repair or guess."""
    map_lons = np.empty(0)
    if options.clip is not None:
        west, east = unwrapped_box(options.clip)[:, 0]
        map_lons = np.linspace(west, east, 9)
    shapes = read_shapes(source, options.layer, options.crs, map_lons, notes)
    if options.in_km:
        shapes = _in_degrees(shapes, map_lons, notes)
    others = _backdrop_shapes(options, shapes, map_lons)
    land, crs, to_mesh = flat_land(shapes, options.clip, notes)
    unit = None if crs is None else parse_crs(crs)[1]
    sizes = _sizes(land, options, to_mesh, unit, notes)
    width = hairline_width(land, len(shapes.parts), crs)
    land = _without_gaps(land, width, sizes.finest, notes)
    land = _reshaped(land, options, sizes, to_mesh, notes)

    land, degenerate = without_islands(land, (1e-5 * sizes.finest) ** 2)
    if len(degenerate):
        notes.append(f"Dropped {len(degenerate)} part(s) with next to no area.")
    land = without_tiny_holes(land, sizes.finest, notes)
    area, parts = land.area, shapely.area(shapely.get_parts(land))
    if small := int((parts < 0.1 * sizes.coast**2).sum()):
        notes.append(
            f"Kept {small} part(s) much smaller than a cell, which get tiny cells. "
            f"To drop them, set islands = {sizes.coast**2:.6g}, the least area to keep."
        )
    land = without_pinches(land, sizes.finest, notes)
    points, cells = triangulate(resample(land, sizes.on_coast, sizes.finest), sizes)

    change = triangle_areas(points[cells]).sum() / area - 1
    if abs(change) > 1e-3:
        notes.append(f"The mesh's area is {change:+.1%} off the outline's. A smaller size helps.")
    if options.clip is None:
        return points, cells, crs, unit, None, None
    edge = edge_of(options.clip, shapes, to_mesh)
    if not (crs or others):  # a floor plan has no sea
        return points, cells, crs, unit, None, edge
    backdrop = backdrop_of(shapes, others, options.clip, to_mesh, land, sizes.coast)
    return points, cells, crs, unit, backdrop, edge
