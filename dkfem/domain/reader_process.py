"""A program that turns a mesh file into arrays: `python reader_process.py REQUEST.json`.

On a damaged file gmsh can crash and meshio can loop for ever, so they get a process of their own,
with limits. It imports nothing of dkfem, to start quickly. The request has the keys `path`,
`format`, `out`, and either `bytes` or, for a script, `size` and `nodes`. The answer, in `out`, is
an .npz file of `points`, `cells/N/TYPE` and `field/NAME`, or else of `error`, `missing`
(a package) or `needed` (nodes).
"""

import json
import os
import re
import resource
import signal
import sys
import time
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

import numpy as np

type Arrays = dict[str, Any]

# Where a file declares how many cells it has; meshio returns fewer without an error.
_CELL_COUNTS = {
    "vtk": rb"\nCELL_TYPES +(\d+)",
    "vtu": rb'NumberOfCells="(\d+)"',
    "su2": rb"NELEM *= *(\d+)",
}


def _set_limits(size: int) -> None:
    """Allow far more time and memory than a sound file of `size` bytes needs."""
    seconds = int(time.process_time() + 5 + 3e-6 * size)
    signal.alarm(30 * seconds)
    for kind, value in (
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_CPU, seconds),
        (resource.RLIMIT_DATA, 2**32 + 100 * size),
    ):
        with suppress(ValueError, OSError):  # a stricter limit is in force
            resource.setrlimit(kind, (value, value))


def _start_gmsh() -> Any:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    return gmsh


def _gmsh_arrays(gmsh: Any, entities: list[tuple[int, int]]) -> Arrays:
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    tags, first = np.unique(tags, return_index=True)
    arrays = {"points": np.reshape(coordinates, (-1, 3))[first]}
    for entity in entities:
        kinds, _, nodes = gmsh.model.mesh.getElements(*entity)
        for kind, flat in zip(kinds, nodes, strict=True):
            name, _, _, width, *_ = gmsh.model.mesh.getElementProperties(kind)
            arrays[f"cells/{len(arrays)}/{name}"] = np.searchsorted(tags, flat).reshape(-1, width)
    for view in gmsh.view.getTags():
        with suppress(Exception):  # gmsh raises nothing finer for a view that is not on the mesh
            kind, at, data, _, width = gmsh.view.getHomogeneousModelData(view, 0)
            if kind == "NodeData":
                values = np.full((len(tags), width), np.nan)
                known = np.isin(at, tags)
                values[np.searchsorted(tags, at[known])] = np.reshape(data, (-1, width))[known]
                arrays[f"field/{gmsh.view.option.getString(view, 'Name')}"] = values
    return arrays


def _read_msh(path: str) -> Arrays:
    with open(path, "rb") as file:
        narrow = file.read(64).split()[2:4] == [b"1", b"4"]  # from a 32-bit gmsh
    if not narrow:
        with suppress(OSError):  # gmsh lacks a system library
            gmsh = _start_gmsh()
            gmsh.open(path)
            return _gmsh_arrays(gmsh, [(-1, -1)])
    return _read_with_meshio(path, "gmsh")


def _run_script(path: str, size: float | None, most_nodes: float) -> Arrays:
    gmsh = _start_gmsh()
    gmsh.open(path)
    d, mesh = gmsh.model.getDimension(), gmsh.model.mesh

    def generate(largest: float) -> None:
        mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeMax", largest)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0)
        mesh.generate(d)

    if d > 0 and size:
        span = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
        if span / size > most_nodes ** (1 / d):
            generate(span / 20)
            cells = np.concatenate(mesh.getElements(d)[1])
            measure = np.abs(mesh.getElementQualities(cells, "volume")).sum()
            if (needed := measure / size**d) > most_nodes:
                return {"needed": needed}
        generate(size)
    elif d > 0 and not len(mesh.getElements(d)[0]):
        mesh.generate(d)
    # As when gmsh saves a mesh, physical groups choose what belongs to it.
    groups = gmsh.model.getPhysicalGroups(d)
    chosen = {
        int(tag) for group in groups for tag in gmsh.model.getEntitiesForPhysicalGroup(*group)
    }
    return _gmsh_arrays(gmsh, [(d, tag) for tag in sorted(chosen)] or [(-1, -1)])


def _read_xdmf(path: str) -> Any:
    """The first mesh, with the first values of each nodal field; meshio expects a single grid."""
    from meshio.xdmf.common import xdmf_to_meshio_type
    from meshio.xdmf.main import XdmfReader

    root = ElementTree.parse(path).getroot()
    grid = ElementTree.Element("Grid")
    for tag in ("Geometry", "Topology"):
        part = root.find(f".//{tag}")
        if part is None:
            raise ValueError(f"it has no {tag}")
        grid.append(part)
    names = {name.lower(): name for name in xdmf_to_meshio_type}
    kind = grid[1].get("TopologyType") or grid[1].get("Type", "")
    grid[1].attrib = {"Type": names.get(kind.lower(), kind)}
    grid[0].attrib = {"Type": grid[0].get("GeometryType") or grid[0].get("Type", "XYZ")}
    fields: dict[str | None, ElementTree.Element] = {}
    for field in root.iter("Attribute"):
        if field.attrib.setdefault("Center", "Node") == "Node" and len(field) == 1:
            fields.setdefault(field.get("Name"), field)
    grid.extend(fields.values())
    single = ElementTree.Element("Xdmf")
    ElementTree.SubElement(single, "Domain").append(grid)
    return XdmfReader(path).read_xdmf3(single)


def _read_with_meshio(path: str, kind: str) -> Arrays:
    from meshio._helpers import reader_map  # meshio.read hides the cause of a failure

    mesh = _read_xdmf(path) if kind == "xdmf" else reader_map[kind](path)
    if kind in _CELL_COUNTS:
        with open(path, "rb") as file:
            declared = sum(map(int, re.findall(_CELL_COUNTS[kind], file.read())))
        if (found := sum(map(len, mesh.cells))) < declared:
            raise ValueError(f"only {found} of its {declared} cells are there and of a known type")
    arrays = {"points": np.asarray(mesh.points, float)}
    for block in mesh.cells:
        ragged = block.type.startswith("polyhedron")
        arrays[f"cells/{len(arrays)}/{block.type}"] = np.ones(1) if ragged else block.data
    for name, values in mesh.point_data.items():
        if values.dtype.kind in "biuf" and not name.startswith(("gmsh:", "medit:")):
            arrays[f"field/{name}"] = values
    return arrays


def _answer(request: dict[str, Any]) -> Arrays:
    path, kind = request["path"], request["format"]
    if kind == "script":
        return _run_script(path, request["size"], request["nodes"])
    _set_limits(request["bytes"])
    return _read_msh(path) if kind == "gmsh" else _read_with_meshio(path, kind)


def main() -> None:
    """Answer the request named on the command line."""
    with open(sys.argv[1]) as file:
        request = json.load(file)
    try:
        arrays = _answer(request)
    except ModuleNotFoundError as error:
        arrays = {"missing": str(error.name)}
    except Exception as error:  # the readers raise every kind
        arrays = {"error": str(error)}
    np.savez(request["out"], *arrays.values(), names=list(arrays), allow_pickle=False)
    os._exit(0)


if __name__ == "__main__":
    main()
