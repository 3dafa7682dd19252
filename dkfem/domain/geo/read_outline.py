"""Polygons from GeoJSON, Shapefiles, GeoPackages and Python objects."""

import json
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from dkfem.arrays import Array
from dkfem.domain.geo.files import OUTLINE_SUFFIXES, first_bytes, plainly_named
from dkfem.domain.geo.projection import LONLAT
from dkfem.errors import DkfemError, suggest
from dkfem.limits import check_limit
from dkfem.text import read_text

_SIGNATURES = {".shp": b"\x00\x00\x27\x0a", ".zip": b"PK", ".gpkg": b"SQLite format 3\x00"}
_EXPORT = "Export it again as GeoJSON, a Shapefile or a GeoPackage."


def single_parts(geometries: Any) -> Array:
    """The points, lines and polygons in geometries, however deeply they are nested."""
    parts = shapely.get_parts(geometries)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return np.asarray(parts[~shapely.is_empty(parts)])


def polygons_in(geometries: Any) -> Array:
    """The polygons in geometries."""
    parts = single_parts(geometries)
    return np.asarray(parts[shapely.get_dimensions(parts) == 2])


def _geometries(item: Any) -> Iterator[Any]:
    """Each geometry in a tree of GeoJSON objects."""
    if isinstance(item, shapely.Geometry):
        yield item
    elif hasattr(item, "__geo_interface__"):
        yield from _geometries(item.__geo_interface__)
    elif isinstance(item, list | tuple | np.ndarray):
        for entry in item:
            yield from _geometries(entry)
    elif item is None:
        return
    elif item["type"] == "Topology":
        raise DkfemError(f"it is TopoJSON. {_EXPORT}")
    elif item["type"] in ("FeatureCollection", "Feature"):
        yield from _geometries(item.get("features", item.get("geometry")))
    else:
        yield shape(item)


def _from_tree(tree: Any) -> list[Any]:
    try:
        with np.errstate(invalid="ignore"):
            return list(_geometries(tree))
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as bad:
        raise DkfemError(
            f"it is not a GeoJSON or shapely geometry ({type(bad).__name__}: {bad}). {_EXPORT}"
        ) from None


def _read_geojson(path: Path) -> tuple[list[Any], Any]:
    try:
        tree = json.loads(read_text(path))
        geometries = _from_tree(tree)
    except (ValueError, RecursionError) as error:
        raise DkfemError(f"it is not valid JSON ({error}), perhaps cut short. {_EXPORT}") from None
    match tree:
        case {"crs": {"properties": {"name": crs} | {"code": crs}}}:
            return geometries, crs
    return geometries, None


def _polygon_layer(layers: Any, wanted: str | None) -> str:
    names = [str(name) for name, _ in layers]
    if wanted is not None:
        if wanted not in names:
            raise DkfemError(f"it has no layer '{wanted}'. {suggest(wanted, names)}")
        return wanted
    names = [str(name) for name, kind in layers if "Polygon" in str(kind)] or names
    if len(names) != 1:
        raise DkfemError(f"it has {len(names)} layers: {', '.join(names)}. Name one with layer.")
    return names[0]


def _read_with_gdal(path: Path, suffix: str, layer: str | None) -> tuple[Array, Any]:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    with plainly_named(path, suffix, (".shx", ".prj")) as link, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if suffix == ".shp" and not link.with_suffix(".shx").exists():
            raise DkfemError(f"{path.stem}.shx is missing. Copy it and the .prj beside the .shp.")
        try:
            layer = _polygon_layer(pyogrio.list_layers(link), layer) if suffix == ".gpkg" else None
            meta, _, wkb, _ = pyogrio.raw.read(link, layer=layer, columns=[])
        except (DataSourceError, DataLayerError) as error:
            cause = str(error).replace(str(link), path.name)
            raise DkfemError(f"it is damaged ({cause}). {_EXPORT}") from None
    if suffix == ".shp":
        with path.open("rb") as file:
            if 2 * int.from_bytes(file.read(28)[24:]) > path.stat().st_size:
                raise DkfemError(f"it is cut short. {_EXPORT}")
    return shapely.from_wkb([] if wkb is None else wkb, on_invalid="fix"), meta["crs"]


def _read_zip(path: Path, layer: str | None) -> tuple[Array, Any]:
    """The Shapefile in an archive. Only its geometry and its projection are unpacked."""
    try:
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
            parts = {Path(m.filename): m for m in archive.infolist() if "/._" not in m.filename}
            shapes = {part.stem: part for part in parts if part.suffix.lower() == ".shp"}
            if not shapes:
                raise DkfemError("it holds no Shapefile. Unpack it, and give the outline's file.")
            shp = shapes[_polygon_layer([(stem, "Polygon") for stem in shapes], layer)]
            for part, member in parts.items():
                wanted = part.suffix.lower() in (".shp", ".shx", ".prj")
                if wanted and part.with_suffix(shp.suffix) == shp:
                    cause = f"{part.name} unpacks to {member.file_size:.3g} bytes"
                    check_limit("output_bytes", member.file_size, cause, "Simplify it in a GIS")
                    Path(folder, part.name).write_bytes(archive.read(member))
            return _read_file(Path(folder, shp.name), None)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise DkfemError(f"it can't be unpacked ({error}). {_EXPORT}") from None


def _read_file(source: str | Path, layer: str | None) -> tuple[Any, Any]:
    start, path = first_bytes(source), Path(source)
    suffix = path.suffix.lower()
    if suffix not in OUTLINE_SUFFIXES:
        raise DkfemError(f"an outline's name ends in {', '.join(OUTLINE_SUFFIXES)}. {_EXPORT}")
    if suffix not in _SIGNATURES:
        return _read_geojson(path)
    if not start.startswith(_SIGNATURES[suffix]):
        raise DkfemError(f"it is not really a {suffix} file. {_EXPORT}")
    return _read_zip(path, layer) if suffix == ".zip" else _read_with_gdal(path, suffix, layer)


def _areas(geometries: Any, notes: list[str]) -> Array:
    """The polygons among the geometries, or else those that their lines enclose."""
    parts = single_parts(np.array(geometries, dtype=object))
    if shapely.has_z(parts).any():
        notes.append("Ignored the outline's z values.")
    parts = shapely.force_2d(parts)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise DkfemError(f"some of its coordinates are NaN or infinite. {_EXPORT}")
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
        geometries, stated = _read_file(source, layer)
    else:
        geometries, stated = _from_tree(source), getattr(source, "crs", None)
    polygons = _areas(geometries, notes)
    if crs is not None:
        return polygons, None if str(crs).lower() == "none" else crs
    if stated is not None or not (is_file or isinstance(source, Mapping)):
        return polygons, stated
    if (np.abs(shapely.total_bounds(polygons)) > (361, 90.001, 361, 90.001)).any():
        notes.append("The outline names no crs and is not in degrees: took it as plain x and y.")
        return polygons, None
    if is_file and Path(source).suffix.lower() in _SIGNATURES:
        raise DkfemError(
            "it doesn't say whether its coordinates are degrees (a Shapefile needs its .prj). "
            'Set crs = "EPSG:4326" for longitude and latitude, or crs = "none" for plain x and y.'
        )
    return polygons, LONLAT
