"""GeoTIFF and NetCDF files as grids of numbers that know where they are."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dkfem.arrays import Floats
from dkfem.domain.geo.files import first_bytes, plainly_named
from dkfem.domain.geo.projection import LONLAT, read_crs
from dkfem.errors import DkfemError, suggest, warn

_EXPORT = "Export it again as a GeoTIFF or as NetCDF with CF coordinates."
_AXES = {
    "x": {"x", "easting", "projection_x_coordinate", "rlon", "grid_longitude"},
    "y": {"y", "northing", "projection_y_coordinate", "rlat", "grid_latitude"},
    "lon": {"lon", "long", "longitude", "degrees_east", "degree_east"},
    "lat": {"lat", "latitude", "degrees_north", "degree_north"},
}


@dataclass(frozen=True)
class Grid:
    """One band of a raster. Pixel (i, j) covers rows i to i + 1 and columns j to j + 1."""

    shape: tuple[int, int]
    crs: str | None
    bounds: Floats  # [[west, south], [east, north]]
    to_pixels: Callable[[Floats], Floats]  # from points (k, 2) to fractional (row, column)
    read: Callable[[slice, slice], Floats]  # stored values, NaN where there are none
    scale: float
    offset: float


def _band(path: Path, band: int | None, count: int) -> int:
    if band is None and count > 1:
        warn(f"{path} has {count} bands, and the first was taken. Set band to choose.")
    if band is not None and (type(band) is not int or not 1 <= band <= count):
        raise DkfemError(f"band is {band!r}. Give a whole number from 1 to {count}.")
    return band or 1


@contextmanager
def _proj_data_named() -> Iterator[None]:
    """To look up a unit like km, libgeotiff starts a PROJ that reads only the environment."""
    from rasterio.env import PROJDataFinder

    folder = None if {"PROJ_DATA", "PROJ_LIB"} & set(os.environ) else PROJDataFinder().search()
    if folder:
        os.environ["PROJ_DATA"] = folder
    try:
        yield
    finally:
        if folder:
            del os.environ["PROJ_DATA"]


@contextmanager
def _open_geotiff(path: Path, band: int | None) -> Iterator[Grid]:
    import rasterio
    from rasterio.windows import Window

    try:
        with plainly_named(path, ".tif", (".tfw",)) as link, rasterio.Env(GDAL_CACHEMAX=2**26):
            with warnings.catch_warnings(action="ignore"), _proj_data_named():
                file = rasterio.open(link, driver="GTiff")
            with file:
                if file.transform.is_identity or file.transform.is_degenerate:
                    raise DkfemError(f"it doesn't say where its pixels are. {_EXPORT}")
                index = _band(path, band, file.count)
                matrix = np.reshape(tuple(file.transform)[:6], (2, 3))
                linear, origin = matrix[:, 1::-1], matrix[:, 2]
                corners = (
                    np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * file.shape @ linear.T + origin
                )

                def read(rows: slice, columns: slice) -> Floats:
                    values = file.read(index, window=Window.from_slices(rows, columns), masked=True)
                    return np.asarray(values.astype(float).filled(np.nan))

                yield Grid(
                    file.shape,
                    file.crs.to_wkt() if file.crs else None,
                    np.array([corners.min(axis=0), corners.max(axis=0)]),
                    lambda xy: (xy - origin) @ np.linalg.inv(linear).T,
                    read,
                    file.scales[index - 1],
                    file.offsets[index - 1],
                )
    except rasterio.errors.RasterioError:
        raise DkfemError(f"it is damaged or cut short. {_EXPORT}") from None


def _axis(data: Any, *kinds: str) -> tuple[Any, bool]:
    """The coordinate that runs east, or north, and whether it is of the first of these kinds."""
    for kind in kinds:
        for name, axis in data.coords.items():
            labels = [name, *(axis.attrs.get(key) for key in ("standard_name", "units"))]
            if axis.ndim == 1 and _AXES[kind] & {str(label).lower() for label in labels}:
                return axis, kind == kinds[0]
    return None, False


def _variable(dataset: Any, wanted: str | None) -> Any:
    maps = [
        str(name)
        for name, data in dataset.data_vars.items()
        if _axis(data, "lon", "x")[0] is not None and _axis(data, "lat", "y")[0] is not None
    ]
    if not maps:
        raise DkfemError(f"it has no variable on a grid of lon and lat, or x and y. {_EXPORT}")
    if wanted is None and len(maps) > 1:
        raise DkfemError(f"it has several variables: {', '.join(maps)}. Name one with variable.")
    if wanted is not None and wanted not in maps:
        raise DkfemError(f"it has no variable '{wanted}'. {suggest(str(wanted), maps)}")
    return dataset[wanted or maps[0]]


def _netcdf_crs(dataset: Any, data: Any) -> Any:
    import pyproj

    for name in (data.attrs.get("grid_mapping"), "crs", "spatial_ref"):
        if name in dataset.variables:
            try:
                return pyproj.CRS.from_cf(dataset[name].attrs)
            except (pyproj.exceptions.CRSError, KeyError):
                raise DkfemError(f"its grid mapping '{name}' is incomplete. {_EXPORT}") from None
    return read_crs(dataset.attrs["crs"]) if "crs" in dataset.attrs else None


def _pixel_edges(axis: Any, crs: Any) -> Floats:
    """The borders between pixels, from their centres, in the unit of `crs`."""
    centres = np.asarray(axis, dtype=float)
    if crs is not None and crs.is_geographic:
        centres = np.unwrap(centres, period=360)
    elif crs is not None and (metres := {"m": 1, "km": 1000}.get(axis.attrs.get("units"))):
        centres = centres * metres / crs.axis_info[0].unit_conversion_factor
    steps = np.diff(centres)
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise DkfemError(f"its coordinate '{axis.name}' neither rises nor falls. {_EXPORT}")
    return np.r_[centres[0] - steps[0] / 2, centres[:-1] + steps / 2, centres[-1] + steps[-1] / 2]


def _pixel(edges: Floats, at: Floats) -> Floats:
    """The fractional pixel at a coordinate, carried on beyond the ends."""
    pixels = np.arange(len(edges), dtype=float)
    order = slice(None, None, 1 if edges[0] < edges[-1] else -1)
    beyond = at - np.clip(at, edges.min(), edges.max())
    return np.interp(at, edges[order], pixels[order]) + beyond / np.diff(edges).mean()


def _netcdf_grid(path: Path, dataset: Any, variable: str | None, band: int | None) -> Grid:
    data = _variable(dataset, variable)
    (x, in_degrees), (y, _) = _axis(data, "lon", "x"), _axis(data, "lat", "y")
    crs = read_crs(LONLAT) if in_degrees else _netcdf_crs(dataset, data)
    others = {name: size for name, size in data.sizes.items() if name not in x.dims + y.dims}
    index = _band(path, band, int(np.prod(list(others.values())))) - 1
    if others:
        position = np.unravel_index(index, tuple(others.values()))
        data = data.isel(dict(zip(others, position, strict=True)))
    across, up = _pixel_edges(x, crs), _pixel_edges(y, crs)
    markers = np.hstack([data.attrs.get(key, []) for key in ("_FillValue", "missing_value")])

    def read(rows: slice, columns: slice) -> Floats:
        window = data.isel({y.dims[0]: rows, x.dims[0]: columns})
        stored = window.load().transpose(*y.dims, *x.dims).to_numpy()
        missing = np.isin(stored, markers.astype(stored.dtype))
        if str(data.attrs.get("_Unsigned")).lower() == "true":
            stored = stored.astype(f"u{stored.itemsize}")
        return np.where(missing, np.nan, stored.astype(float))

    return Grid(
        (len(y), len(x)),
        None if crs is None else crs.to_wkt(),
        np.array([[across.min(), up.min()], [across.max(), up.max()]]),
        lambda xy: np.column_stack([_pixel(up, xy[:, 1]), _pixel(across, xy[:, 0])]),
        read,
        float(data.attrs.get("scale_factor", 1)),
        float(data.attrs.get("add_offset", 0)),
    )


@contextmanager
def _open_netcdf(
    path: Path, classic: bool, variable: str | None, band: int | None
) -> Iterator[Grid]:
    import xarray

    engine = "scipy" if classic else "h5netcdf"
    try:
        with xarray.open_dataset(path.resolve(), engine=engine, decode_cf=False) as dataset:
            yield _netcdf_grid(path, dataset, variable, band)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise DkfemError(f"it is damaged or cut short ({error!s:.100}). {_EXPORT}") from None


def open_grid(
    path: str | Path, variable: str | None, band: int | None
) -> AbstractContextManager[Grid]:
    """Open a local raster, whose format is told from its content."""
    start = first_bytes(path)
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        if variable is not None:
            raise DkfemError("a GeoTIFF has bands, not variables. Give band instead of variable.")
        return _open_geotiff(Path(path), band)
    if start[:4] in (b"CDF\1", b"CDF\2", b"\x89HDF"):
        return _open_netcdf(Path(path), start.startswith(b"CDF"), variable, band)
    raise DkfemError(f"it is neither a GeoTIFF nor a NetCDF 3 or 4 file. {_EXPORT}")
