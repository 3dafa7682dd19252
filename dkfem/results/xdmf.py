"""Export a result as an XDMF time series, for ParaView."""

import io
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from dkfem.results.fields import ARRIVAL_FIELDS, SNAPSHOT_FIELDS, nodal_field
from dkfem.results.files import PathLike, replacing
from dkfem.results.selection import names
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError

if TYPE_CHECKING:
    from xarray import Dataset

_TOPOLOGIES = {1: "Polyline", 2: "Triangle", 3: "Tetrahedron"}


def _refer(parent: Element, file: str, key: str, values: Array) -> None:
    SubElement(
        parent,
        "DataItem",
        DataType="Int" if values.dtype.kind == "i" else "Float",
        Precision=str(values.itemsize),
        Dimensions=" ".join(map(str, values.shape)),
        Format="HDF",
    ).text = f"{file}:/{key}"


def heavy_file(path: PathLike) -> Path:
    """Where the arrays of an XDMF file go."""
    path = Path(os.path.expanduser(path))
    # Readers split references at colons, and strip spaces from their ends.
    return path.parent / (re.sub(r"[:;\s]", "_", path.stem) + ".h5")


def _is_export(heavy: Path) -> bool:
    import h5py

    with suppress(OSError), h5py.File(heavy, "r", locking=False) as file:
        return {"points", "cells", "density_0_0"} <= set(file) and not heavy.is_symlink()
    return False


def write_xdmf(dataset: "Dataset", path: PathLike) -> None:
    """Write the XML to `path`, and the arrays to a .h5 file of the same name beside it."""
    import h5py

    path = Path(path)
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        raise DkfemError(f"'{path}' is not the name of an XDMF file. End it in .xdmf.")
    heavy = heavy_file(path)
    if os.path.lexists(heavy) and not _is_export(heavy):
        raise DkfemError(
            f"The arrays of '{path}' would replace '{heavy}', which dkfem did not write. "
            "Choose another name."
        )
    cells, dimension = dataset["cells"].values, dataset.sizes["axis"]
    points = np.pad(dataset["points"].values, ((0, 0), (0, 3 - dimension)))
    quantities = [
        quantity
        for quantity in SNAPSHOT_FIELDS + ARRIVAL_FIELDS
        if dataset.sizes["run"] > 1 or "_" not in quantity
    ]
    root, content = Element("Xdmf", Version="3.0"), io.BytesIO()
    kind = {"GridType": "Collection", "CollectionType": "Temporal"}
    series = SubElement(SubElement(root, "Domain"), "Grid", kind, Name="snapshots")
    with h5py.File(content, "w") as arrays:
        arrays["points"], arrays["cells"] = points, cells
        for slot, time in enumerate(dataset["snapshot"].values):
            grid = SubElement(series, "Grid", Name="mesh", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(float(time)))
            sizes = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(dimension + 1)}
            topology = SubElement(grid, "Topology", sizes, TopologyType=_TOPOLOGIES[dimension])
            _refer(topology, heavy.name, "cells", cells)
            _refer(SubElement(grid, "Geometry", GeometryType="XYZ"), heavy.name, "points", points)
            for s, species in enumerate(names(dataset, "species")):
                for quantity in quantities:
                    key = f"{quantity}_{s}" + f"_{slot}" * (quantity in SNAPSHOT_FIELDS)
                    values = nodal_field(dataset, quantity, s, slot)
                    if key not in arrays:
                        arrays[key] = values
                    field = SubElement(grid, "Attribute", AttributeType="Scalar", Center="Node")
                    field.set("Name", f"{species}_{quantity}")
                    _refer(field, heavy.name, key, values)
    indent(root)
    with replacing(path) as light_scratch, replacing(heavy) as heavy_scratch:
        heavy_scratch.write_bytes(content.getvalue())
        ElementTree(root).write(light_scratch, encoding="utf-8", xml_declaration=True)
