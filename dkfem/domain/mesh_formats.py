"""Which format a mesh file has, and the map projection that dkfem adds to one."""

import json
import re
from pathlib import Path
from urllib.parse import quote, unquote

from dkfem.errors import DkfemError

_USUAL = {".msh": "gmsh", ".vtu": "vtu", ".vtk": "vtk", ".xdmf": "xdmf", ".xmf": "xdmf"}
_COMMENTS = {
    "gmsh": "$Comments\n{}\n$EndComments\n",
    "vtu": "<!-- {} -->\n",
    "xdmf": "<!-- {} -->\n",
}
_MARK = "dkfem projection: "


def mesh_format(path: Path) -> tuple[str, str]:
    """meshio's name for the format, and the file's extension in lower case."""
    if path.suffix.lower() in _USUAL:
        return _USUAL[path.suffix.lower()], path.suffix.lower()
    import meshio

    for suffix, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and suffix != ".svg":
            return formats[0], suffix
    raise DkfemError(
        f"'{path.suffix}' is not the extension of a mesh format. Meshes are .msh, .xdmf, .vtu, "
        ".vtk or another format of meshio; outlines are .geojson, .shp or .gpkg."
    )


def append_projection(path: Path, kind: str, crs: str | None, unit: str | None) -> None:
    """Record them in a comment at the end of the file, if its format has comments."""
    if kind in _COMMENTS and (crs or unit):
        text = quote(json.dumps([crs, unit])).replace("-", "%2D")
        with open(path, "a", encoding="ascii") as file:
            file.write(_COMMENTS[kind].format(_MARK + text))


def read_projection(path: Path) -> tuple[str | None, str | None]:
    """The projection and unit that `append_projection` recorded."""
    with open(path, "rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        found = re.search(_MARK + r"(\S+)", file.read().decode("latin-1"))
    try:
        crs, unit = json.loads(unquote(found[1])) if found else (None, None)
    except (ValueError, TypeError):
        raise DkfemError("Its map projection is damaged. Write the mesh again.") from None
    return crs and str(crs), unit and str(unit)
