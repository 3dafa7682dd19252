"""Writing mesh files."""

import io
import os
import tempfile
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, suppress
from functools import partial
from html import escape
from pathlib import Path

import numpy as np

from dkfem.domain.mesh_files.formats import append_projection, mesh_format
from dkfem.domain.mesh_files.reading import companions, read_mesh
from dkfem.support.arrays import Floats, Ints
from dkfem.support.errors import DkfemError, warn

_REMEDY = "Use .vtu, .xdmf or .msh"


def _write(path: Path, kind: str, points: Floats, cells: Ints, fields: dict[str, Floats]) -> None:
    import meshio

    d = points.shape[1]
    if kind == "vtu":  # meshio writes these names as they are, in the locale's encoding
        fields = {
            escape(name).encode("ascii", "xmlcharrefreplace").decode(): values
            for name, values in fields.items()
        }
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - d))),
        [(("line", "triangle", "tetra")[d - 1], cells.astype(np.int64))],
        point_data=fields,
    )
    try:
        with redirect_stderr(io.StringIO()):
            meshio.write(path, mesh, "gmsh22" if kind == "gmsh" else kind)
    except OSError:
        raise
    except Exception as error:  # the writers raise every kind
        raise DkfemError(
            f"meshio cannot write the mesh in this format ({error}). {_REMEDY}."
        ) from None


def _check_companion(path: Path, target: Path) -> None:
    """A file beside the mesh is replaced only if it belongs to the mesh that is being replaced."""
    if target == path or not os.path.lexists(target):
        return
    with suppress(DkfemError):
        if path.is_file() and any(target.resolve() == own.resolve() for own in companions(path)):
            return
    raise DkfemError(f"It needs {target.name} beside it, which exists. Choose another name.")


def write_mesh(
    path: Path,
    points: Floats,
    cells: Ints,
    fields: Mapping[str, Floats],
    crs: str | None,
    unit: str | None,
    check: Callable[[Path], None] | None = None,
) -> None:
    """Write a mesh in the format of the path's extension, whole or not at all.

    Some formats take two files. `check` is shown each before any is replaced, and may refuse.
    """
    kind, suffix = mesh_format(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as folder:
            draft = Path(folder, path.name[: -len(suffix)] + suffix)
            _write(draft, kind, points, cells, dict(fields))
            append_projection(draft, kind, crs, unit)
            # Many of meshio's writers drop, without an error, what their format has no place for.
            try:
                back = read_mesh(draft)
            except DkfemError:
                back = None
            if back is None or back.cells.shape != cells.shape:
                raise DkfemError(f"meshio cannot write the mesh in this format. {_REMEDY}.")
            moves = {f: path.with_name(f.name) for f in Path(folder).iterdir() if f != draft}
            moves[draft] = path
            for target in moves.values():
                (check or partial(_check_companion, path))(target)
            for file, target in moves.items():
                os.replace(file, target)
    except OSError as error:
        raise DkfemError(
            f"It cannot be written: {error.strerror or error}. "
            "Choose a file in a folder that you may write to and that has room."
        ) from None
    lost = [f"the field '{name}'" for name in fields if name not in back.fields]
    lost += ["the map projection"] * (back.crs != crs)
    if lost:
        warn(f"{path} could not keep {' and '.join(lost)}. {_REMEDY}.")
