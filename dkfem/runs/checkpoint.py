"""Checkpoint files: NumPy archives without pickles, with a JSON header and a checksum."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dkfem.arrays import Array
from dkfem.errors import DkfemError
from dkfem.results.files import replacing

FORMAT_VERSION = 1


class Damaged(Exception):
    """A file is not as it was written."""


def write_atomically(
    path: Path, write: Callable[[BinaryIO], object], backup: Path | None = None
) -> None:
    """Replace a file only once its successor is safe on disk. The old one becomes `backup`."""
    try:
        with replacing(path) as draft:
            with draft.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            if backup is not None and path.exists():
                path.replace(backup)
    except DkfemError as error:
        cause = getattr(error.__cause__, "strerror", None) or error.__cause__
        raise DkfemError(
            f"Cannot write '{path}': {cause}. What was saved earlier is intact. "
            "Make room on the disk or check the folder's permissions, then resume."
        ) from error
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _checksum(arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def previous(path: Path) -> Path:
    """Where the checkpoint before the one at `path` is kept."""
    return path.with_suffix(".previous.npz")


def write(path: Path, job: Mapping[str, Any], state: Mapping[str, Array]) -> None:
    """Save a state, with the job that it belongs to."""
    header = json.dumps({"format_version": FORMAT_VERSION, "job": job})
    arrays: dict[str, Any] = {name: np.asarray(array) for name, array in state.items()}
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    arrays["sha256"] = np.array(_checksum(arrays))
    write_atomically(
        path, lambda file: np.savez(file, allow_pickle=False, **arrays), previous(path)
    )


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """The job and the state in a file."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        intact = str(arrays.pop("sha256")) == _checksum(arrays)
        header = json.loads(arrays.pop("header").tobytes())
    except PermissionError as error:
        raise DkfemError(f"Cannot read '{path}': {error.strerror}. Check who owns it.") from error
    except Exception as error:  # zipfile and NumPy fail in a dozen ways on arbitrary bytes
        raise Damaged from error
    if not intact:
        raise Damaged
    check_version(path, header["format_version"])
    return header["job"], arrays


def check_version(path: Path, version: object) -> None:
    """Refuse a format that this release cannot read."""
    if version != FORMAT_VERSION:
        raise DkfemError(
            f"'{path}' has format version {version}, and this dkfem reads version "
            f"{FORMAT_VERSION}. Resume with the dkfem that wrote it."
        )
