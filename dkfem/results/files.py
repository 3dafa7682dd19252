"""Write files whole or not at all, and read result files back."""

import io
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dkfem.support.errors import DkfemError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_REQUIRED = ("totals", "density_mean", "density_std", "node_measure", "points", "cells")

type PathLike = str | os.PathLike[str]


def is_among(path: PathLike, files: Collection[str]) -> bool:
    """Whether `path` is one of `files`, under whatever name."""
    path = os.path.expanduser(path)
    present = filter(os.path.exists, files if os.path.exists(path) else ())
    return any(os.path.samefile(path, file) for file in present)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file beside `path`, which takes its place once it is safely on disk."""
    path = Path(os.path.expanduser(path))
    scratch = path.parent / f".partial-{os.getpid()}-{path.name}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.unlink(missing_ok=True)  # it could be a link
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise DkfemError(
            f"Cannot write '{path}': {error.strerror or error}. "
            "Make room on the disk, or choose a folder that you may write to."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_dataset(dataset: "xr.Dataset", path: PathLike) -> None:
    """Write a dataset as netCDF-4."""
    packed = ["arrival_histogram"] + ["density_std"] * (dataset.sizes.get("run") == 1)
    encoding = {name: {"zlib": True, "complevel": 1} for name in packed if name in dataset}
    # HDF5 cannot recover from a full disk, so it writes to memory and Python writes the file.
    content = io.BytesIO()
    dataset.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getvalue())  # a view, kept by an error, would crash Python


def is_result(path: Path) -> bool:
    """Whether dkfem wrote this netCDF file."""
    if not path.is_file():
        return False
    import h5py

    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return "format_version" in file.attrs and "dkfem" in str(file.attrs.get("versions"))
    return False


def read_result(path: PathLike) -> "xr.Dataset":
    """Read a whole result file, or the result.nc in a folder."""
    import xarray as xr

    path = Path(os.path.expanduser(path))
    path = path / "result.nc" if path.is_dir() else path
    remedy = "Give the result.nc that a run wrote, or its folder."
    if not path.exists():
        raise DkfemError(f"There is no file '{path}'. {remedy}")
    try:
        dataset = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DkfemError(f"'{path}' is damaged or is not netCDF-4 ({error}). {remedy}") from error
    version = dataset.attrs.get("format_version")
    numbered = isinstance(version, int | np.integer)
    if numbered and dataset.attrs["format_version"] > FORMAT_VERSION:
        raise DkfemError(
            f"'{path}' has format version {version}, and this dkfem reads up to version "
            f"{FORMAT_VERSION}. Upgrade dkfem."
        )
    required = ("totals",) if "varied" in dataset.attrs else _REQUIRED  # a sweep may lack fields
    if not numbered or any(name not in dataset for name in required):
        raise DkfemError(f"'{path}' is not the result of a dkfem run. {remedy}")
    return dataset
