"""Which grids of an XDMF file make up its mesh. meshio reads only a single, plain grid."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from dkfem.support.errors import DkfemError

_INCLUDE = "{*}include"
_MERGE = "Merge its blocks into one grid, for example in ParaView, and save that as .vtu."


def _parse(path: Path) -> Element:
    try:
        return ElementTree.parse(path).getroot()
    except OSError as error:
        raise DkfemError(f"It cannot be read: {error.strerror}. Check its permissions.") from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise DkfemError(
            f"It is not valid XML ({error}). It may be truncated: save it again, or copy it again."
        ) from None


def data_files(path: Path) -> list[Path]:
    """The files in which an XDMF file keeps its arrays, as far as they exist."""
    names = {
        (item.text or "").strip().partition(":")[0]
        for item in _parse(path).iter("DataItem")
        if item.get("Format") in ("HDF", "Binary")
    }
    return [file for name in sorted(names) if (file := path.resolve().parent / name).is_file()]


def _grids(parent: Element) -> Iterator[Element]:
    """The grids that are no collections, at the first time."""
    if parent.find(_INCLUDE + "[@href]") is not None:
        raise DkfemError(f"It includes other XDMF files, which are not followed. {_MERGE}")
    children = parent.findall("Grid") + parent.findall("Domain")
    if parent.get("CollectionType", "").lower() == "temporal":
        children = children[:1]
    for child in children:
        yield from _grids(child)
    if not children:
        yield parent


def _part(root: Element, grid: Element, tag: str) -> Element | None:
    """A grid's own Geometry or Topology, or the one that it points to."""
    own = grid.find(tag)
    if own is not None and "Reference" not in own.attrib:
        return own
    pointers = [link.get("xpointer", "") for link in grid.iterfind(_INCLUDE)]
    if own is not None:
        pointers = [own.attrib["Reference"].replace("XML", own.text or "", 1)]
    for pointer in (pointer for pointer in pointers if tag in pointer):
        # ElementTree knows paths, but not the test for either of two tags that FEniCS writes.
        path = re.sub(r"\*\[self::.*\]", tag, re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip()))
        try:
            found = root.find("." + path.removeprefix("/Xdmf"))
        except (SyntaxError, LookupError, TypeError):
            found = None
        if found is not None:
            return found
    shared = [part for part in root.iter(tag) if len(part)]
    if len(shared) > 1 and any(tag in pointer for pointer in pointers):
        raise DkfemError(f"A grid points to a {tag} that cannot be found. {_MERGE}")
    return shared[0] if len(shared) == 1 else None


def blocks(path: Path) -> list[dict[str, Any]]:
    """For each block, the places of its geometry, topology and nodal fields among all elements.

    `whole` is the same for blocks that the file declares to be parts of one collection.
    """
    root = _parse(path)
    places = {element: k for k, element in enumerate(root.iter())}
    wholes = {grid: k for k, top in enumerate(root.iterfind("*/Grid")) for grid in top.iter("Grid")}
    found: list[dict[str, Any]] = []
    for grid in _grids(root):
        geometry, topology = (_part(root, grid, tag) for tag in ("Geometry", "Topology"))
        if geometry is not None and topology is not None:
            found.append(
                {
                    "geometry": places[geometry],
                    "topology": places[topology],
                    "fields": [places[field] for field in grid.iter("Attribute")],
                    "whole": wholes.get(grid, 0),
                }
            )
        elif grid.find("Topology") is not None:
            raise DkfemError(f"A grid has cells but no Geometry. {_MERGE}")
    if not found:
        raise DkfemError("It has no grid with a Geometry and a Topology. Save the mesh again.")
    if len({block["geometry"] for block in found}) == 1:  # then every field is on these nodes
        found[0]["fields"] = [places[field] for field in root.iter("Attribute")]
    return found
