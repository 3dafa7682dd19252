"""NetCDF files, and which of their values are data by the CF conventions.

Gaps are marked by `_FillValue` or else the type's default, by `missing_value`, and by
`valid_range`, `valid_min` and `valid_max`.
"""

import errno
import math
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dkfem.domain.geo.rasters.cf_axes import find_axes, locate, unit_in_metres
from dkfem.domain.geo.rasters.grid import EXPORT, Grid, band_index, marked, runs
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError, suggest, warn

NETCDF_STARTS = (b"CDF\1", b"CDF\2", b"\x89HDF")

# What was never written. Bytes have no such value, and that of floats is beyond any data.
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1}
_DEFAULT_FILL |= {"i8": 2 - 2**63, "u8": 2**64 - 2}


def _variable(dataset: Any, wanted: str | None) -> tuple[Any, Any, Any]:
    """The variable to read, and its coordinates that run east and north."""
    maps = {
        str(name): (data, *axes)
        for name, data in dataset.data_vars.items()
        if data.dtype.kind in "biuf" and (axes := find_axes(dataset, data))
    }
    if not maps:
        raise DkfemError(f"it has no variable on a grid of lon and lat, or x and y. {EXPORT}")
    if wanted is None:
        listed = (str(data.attrs.get("coordinates", "")) for data, *_ in maps.values())
        coordinates = " ".join(listed).split()
        names = [name for name in maps if name not in coordinates] or list(maps)
        if len(names) > 1:
            raise DkfemError(
                f"it has several variables: {', '.join(names)}. Name one with variable."
            )
        wanted = names[0]
    if wanted not in maps:
        raise DkfemError(f"it has no variable '{wanted}'. {suggest(str(wanted), maps)}")
    return maps[wanted]


def _meant_type(data: Any) -> np.dtype:
    """NetCDF 3 has only signed types, and says with an attribute if they are not meant."""
    kind = {"true": "u", "false": "i"}.get(str(data.attrs.get("_Unsigned")).lower())
    swapped = kind and data.dtype.kind in "iu"
    return np.dtype(f"{kind}{data.dtype.itemsize}" if swapped else data.dtype)


def _numbers(data: Any, key: str, default: Any = ()) -> Array:
    """An attribute's numbers, with the sign that is meant."""
    given = np.ravel(data.attrs.get(key, default))
    if given.dtype.kind in "biuf":
        meant = _meant_type(data)
        resigned = given.dtype.kind in "iu" and meant != data.dtype
        return given.astype(meant) if resigned else given
    try:
        words = " ".join(given.astype(str)).replace(",", " ").split()
        return np.array([word.rstrip("fs") for word in words], dtype=float)
    except ValueError:
        raise DkfemError(
            f"its attribute {key} is {data.attrs[key]!r:.60}. Make it a number, or remove it."
        ) from None


def _valid_range(data: Any, scale: float, offset: float, name: str) -> Floats:
    """The lowest and highest stored value that is data."""
    limits = _numbers(data, "valid_range")
    given = [limits] if len(limits) else [_numbers(data, f"valid_{end}") for end in ("min", "max")]
    if not len(limits):
        limits = np.r_[np.r_[given[0], -np.inf][0], np.r_[given[1], np.inf][0]]
    if len(limits) != 2 or not limits[0] <= limits[1]:
        warn(f"{name} has the valid range {limits.tolist()}, which is no range and was not used.")
        return np.array([-np.inf, np.inf])
    stored = _meant_type(data)
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return limits.astype(stored).astype(float)
    limits = limits.astype(float)
    in_floats = any(len(each) and each.dtype.kind == "f" for each in given)
    if not in_floats or (scale, offset) == (1, 0) or stored.kind == "b":
        return limits
    # CF wants the range packed like the data, but many files give it unpacked, as floats.
    packed, whole = np.sort((limits - offset) / scale), np.iinfo(stored)

    def fits(values: Floats) -> bool:
        values = values[np.isfinite(values)]
        return bool(((whole.min - 1 <= values) & (values <= whole.max + 1)).all())

    if fits(limits) and (limits == limits.round()).all():
        if not fits(packed):
            return limits
        warn(f"{name} gives its valid range as floats, so it was applied to the unpacked values.")
    return packed.round()


def _decoder(data: Any, scale: float, offset: float, name: str) -> Callable[[Array], Floats]:
    """The function from what is stored to doubles, with NaN in the gaps."""
    meant, (low, high) = _meant_type(data), _valid_range(data, scale, offset, name)
    default = _DEFAULT_FILL.get(data.dtype.str[1:], ())
    markers = [*_numbers(data, "_FillValue", default), *_numbers(data, "missing_value")]

    def decode(stored: Array) -> Floats:
        values = stored.astype(meant, copy=False).astype(float)
        gaps = (values < low) | (values > high)
        for marker in map(float, markers):
            gaps |= marked(values, marker) if meant.kind == "f" else values == marker
        values[gaps] = np.nan
        return values

    return decode


def _grid(path: Path, dataset: Any, variable: str | None, band: int | None) -> Grid:
    data, x, y = _variable(dataset, variable)
    crs, across, up = locate(dataset, data, x, y, str(path))
    (east,), (north,) = x.dims, y.dims
    chunks = dict(zip(data.dims, data.encoding.get("chunksizes") or (), strict=False))
    others = {name: size for name, size in data.sizes.items() if name not in (east, north)}
    index = band_index(path, band, math.prod(others.values()))
    position = np.unravel_index(index, tuple(others.values())) if others else ()
    layer = data.variable.isel(dict(zip(others, position, strict=True)))
    scale = float(_numbers(data, "scale_factor", 1.0)[0])
    offset = float(_numbers(data, "add_offset", 0.0)[0])
    decode = _decoder(data, scale, offset, str(path))

    def read(rows: slice, columns: slice) -> Floats:
        windows = [layer.isel({north: rows, east: run}) for run in runs(across.order[columns])]
        return decode(np.hstack([each.load().transpose(north, east).data for each in windows]))

    return Grid(
        (across.edges, up.edges),
        np.array([[across.sign, 0, 0], [0, up.sign, 0]]),
        None if crs is None else crs.to_wkt(),
        read,
        (chunks.get(east, 1), chunks.get(north, 1)),
        scale,
        offset,
        unit_in_metres(x) if crs is None else None,
    )


def _check_self_contained(path: Path) -> None:
    import h5py

    with h5py.File(path) as file:
        for name in file:
            linked = not isinstance(file.get(name, getlink=True), h5py.HardLink)
            if linked or any(getattr(file[name], how, None) for how in ("is_virtual", "external")):
                raise DkfemError(f"its variable '{name}' is kept somewhere else. {EXPORT}")


@contextmanager
def open_netcdf(
    path: Path, classic: bool, variable: str | None, band: int | None
) -> Iterator[Grid]:
    import xarray

    engine = "scipy" if classic else "h5netcdf"
    try:
        if not classic:
            _check_self_contained(path)
        with xarray.open_dataset(path.resolve(), engine=engine, decode_cf=False) as dataset:
            yield _grid(path, dataset, variable, band)
    except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError) as error:
        if getattr(error, "errno", None) == errno.ENOMEM or "allocat" in str(error):
            raise MemoryError from None
        with warnings.catch_warnings(action="ignore"):  # scipy's, of the file that it half opened
            traceback.clear_frames(error.__traceback__)
        raise DkfemError(f"it is damaged or cut short ({error!s:.100}). {EXPORT}") from None
