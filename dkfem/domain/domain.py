"""The mesh that agents live on."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, wraps
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from dkfem.domain import geometry, topology
from dkfem.domain.cleaning import CELL_NAMES, checked_arrays, clean, counted
from dkfem.domain.dolfinx_mesh import gather_mesh
from dkfem.domain.geo import is_outline
from dkfem.domain.geo.flatten import place_mesh
from dkfem.domain.geo.options import parse_options
from dkfem.domain.geo.projection import project, unproject
from dkfem.domain.grids import checked_size, grid
from dkfem.domain.hilbert import hilbert_keys
from dkfem.domain.locate import Locator, build_locator, locate
from dkfem.domain.mesh_files.reading import read_mesh, run_script
from dkfem.domain.mesh_files.writing import write_mesh
from dkfem.domain.quality import shape_summary
from dkfem.support import display
from dkfem.support.arrays import Floats, Ints, frozen
from dkfem.support.errors import DkfemError, blaming
from dkfem.support.text import files_read, stamp

type PathLike = str | os.PathLike[str]


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DkfemError(f"A file name is needed, not a {type(path).__name__}. Give a path.")
    return Path(os.path.expanduser(path))


def _noting_files[**P, D](make: Callable[P, D]) -> Callable[P, D]:
    @wraps(make)
    def noting(*arguments: P.args, **options: P.kwargs) -> D:
        with files_read() as inputs:
            domain = make(*arguments, **options)
        vars(domain)["inputs"] = frozenset(inputs)
        return domain

    return noting


def _nodal_field(name: str, values: Any, given: int, kept: Ints) -> Floats:
    try:
        field = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DkfemError(f"Field '{name}' is not numeric. Give a number for each node.") from error
    if field.shape[:1] != (given,):
        raise DkfemError(
            f"Field '{name}' has shape {field.shape}. Give a value for each of the {given} nodes."
        )
    return frozen((field.ravel() if field.size == given else field)[kept])


def _on_map(
    points: Any, cells: Any, crs: Any, unit: str | None, notes: list[str]
) -> tuple[Floats, str | None, str | None]:
    given, cells = checked_arrays(points, cells)
    points, wkt, own_unit = place_mesh(given, cells, crs, notes)
    if points is not given:
        return points, wkt, own_unit
    # With the unit km, bare coordinates would mean degrees, which only the user may ask for.
    unit = unit or (None if own_unit == "km" else own_unit)
    return points, crs if wkt and isinstance(crs, str) else wkt, unit


class Domain:
    """A mesh of intervals, triangles or tetrahedra, as read-only arrays, whole on every rank.

    `points` has a row of coordinates for each node, and `cells` a row of node numbers for each
    cell. `fields` maps names to nodal values. Unused and repeated nodes, and flat and repeated
    cells, are removed, and `notes` says so. Nodes keep their order, but ascend on a line.
    If `crs` is longitude and latitude, the points are projected to an equal-area map in km.
    """

    points: Floats
    cells: Ints
    neighbours: Ints
    """The cell across the facet opposite each corner, or -1 at the boundary."""
    crs: str | None
    """The map projection of the coordinates, as WKT."""
    unit: str | None
    notes: tuple[str, ...]
    inputs: frozenset[str] = frozenset()
    """The paths of the files that it was made from."""
    _fields: dict[str, Floats]

    def __init__(
        self,
        points: Any,
        cells: Any,
        *,
        fields: Mapping[str, Any] | None = None,
        crs: str | None = None,
        unit: str | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        notes = list(notes)
        # dkfem's own projections come with their unit, and are not worth loading PROJ for.
        if crs is not None and not (unit and str(crs).startswith(("PROJCRS", "BOUNDCRS"))):
            points, crs, unit = _on_map(points, cells, crs, unit, notes)
        mesh = clean(points, cells)
        vars(self).update(
            points=frozen(mesh.points),
            cells=frozen(mesh.cells),
            neighbours=frozen(mesh.neighbours),
            crs=crs,
            unit=unit,
            notes=(*notes, *mesh.notes),
            _fields={
                str(name): _nodal_field(name, values, len(points), mesh.kept)
                for name, values in (fields or {}).items()
            },
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Domain cannot be changed. Make a new one to set '{name}'.")

    @classmethod
    def interval(cls, a: float, b: float, size: float) -> Self:
        """The interval from `a` to `b`, in equal cells of length near `size`."""
        return cls(*grid(a, b, size, 1))

    @classmethod
    def rectangle(cls, lo: Iterable[float], hi: Iterable[float], size: float) -> Self:
        """The rectangle between two corners, with nodes on a lattice of spacing near `size`."""
        return cls(*grid(lo, hi, size, 2))

    @classmethod
    def box(cls, lo: Iterable[float], hi: Iterable[float], size: float) -> Self:
        """The box between two corners, with nodes on a lattice of spacing near `size`."""
        return cls(*grid(lo, hi, size, 3))

    @classmethod
    @_noting_files
    def from_outline(cls, source: Any, size: float | None = None, **options: Any) -> Self:
        """Mesh the polygons of a GIS file or a shapely object, with edges of about `size`."""
        from dkfem.domain.geo.outline import outline_to_mesh

        notes: list[str] = []
        with blaming(source if isinstance(source, str | Path) else None):
            points, cells, crs, unit = outline_to_mesh(source, parse_options(size, options), notes)
        return cls(points, cells, crs=crs, unit=unit, notes=notes)

    @classmethod
    @_noting_files
    def from_file(cls, path: PathLike, size: float | None = None, **options: Any) -> Self:
        """Read a mesh, or mesh an outline. This never runs a script, whatever the file's name.

        The options are those of `from_outline`. A mesh takes only `crs`, which names the
        system of its coordinates. Degrees are projected.
        """
        stamp(path := _as_path(path))
        if is_outline(path):
            return cls.from_outline(path, size, **options)
        with blaming(path):
            given = options.pop("crs", None)
            if options:
                raise DkfemError(f"A mesh has no option '{next(iter(options))}'. Leave it out.")
            mesh = read_mesh(path)._asdict()
            if given is not None:
                arrays = checked_arrays(mesh["points"], mesh["cells"])
                placed = place_mesh(*arrays, given, mesh["notes"])
                mesh["points"], mesh["crs"], mesh["unit"] = placed
            if size is not None:
                mesh["notes"].append(f"Size {checked_size(size):g} was not used: this is a mesh.")
            return cls(**mesh)

    @classmethod
    @_noting_files
    def from_geo(cls, path: PathLike, size: float | None = None) -> Self:
        """Run a gmsh script and mesh its geometry. A script is code: run only those you trust.

        `size` caps the length of the edges.
        """
        stamp(path := _as_path(path))
        with blaming(path):
            return cls(**run_script(path, None if size is None else checked_size(size))._asdict())

    @classmethod
    def from_dolfinx(cls, mesh: Any) -> Self:
        """The whole of a DOLFINx mesh. Every rank that holds a part of it must call this."""
        points, cells, notes = gather_mesh(mesh)
        return cls(points, cells, notes=notes)

    def write(self, path: PathLike) -> None:
        """Save the mesh. .vtu, .xdmf and .msh files also keep the fields, projection and unit."""
        self._write(path, None)

    def _write(self, path: PathLike, check: Callable[[Path], None] | None) -> None:
        """As `write`, for `dkfem mesh`, which has its own rule for what may be replaced."""
        with blaming(path := _as_path(path)):
            write_mesh(path, self.points, self.cells, self.fields, self.crs, self.unit, check)

    def summary(self) -> dict[str, Any]:
        """Size and quality, as plain numbers. Angles are between facets, in degrees."""
        return {
            "dimension": self.dimension,
            "nodes": len(self.points),
            "cells": len(self.cells),
            "measure": self.measure,
            "components": self.components,
            "median_edge": self.size,
            **shape_summary(self.points, self.cells, self.gradients),
        }

    def __repr__(self) -> str:
        unit = f" {self.unit}{('', '²', '³')[self.dimension - 1]}" if self.unit else ""
        return (
            f"<Domain: {len(self.points):,} nodes, {len(self.cells):,} "
            f"{CELL_NAMES[self.dimension - 1]}, measure {self.measure:.6g}{unit}, "
            f"{counted(self.components, 'component')}>"
        )

    def _repr_html_(self) -> str:
        rows = {
            key.replace("_", " "): f"{value:,}" if isinstance(value, int) else f"{value:.6g}"
            for key, value in self.summary().items()
        }
        rows |= {"unit": self.unit or "", "fields": ", ".join(self.fields)}
        rows["notes"] = " ".join(self.notes)
        return display.as_html("Domain", [(key, text) for key, text in rows.items() if text])

    @property
    def dimension(self) -> int:
        """1, 2 or 3."""
        return self.points.shape[1]

    @property
    def fields(self) -> Mapping[str, Floats]:
        """Nodal values that came with the mesh, by name."""
        return MappingProxyType(self._fields)

    @cached_property
    def cell_measure(self) -> Floats:
        """The length, area or volume of each cell."""
        return frozen(geometry.signed_measure(self.points, self.cells))

    @cached_property
    def node_measure(self) -> Floats:
        """∫φᵢ: each node's share of the cells round it."""
        total = np.zeros(len(self.points))
        for corner in self.cells.T:
            total += np.bincount(corner, self.cell_measure, len(total))
        return frozen(total / (self.dimension + 1))

    @cached_property
    def measure(self) -> float:
        """The length, area or volume of the whole."""
        return float(self.cell_measure.sum())

    @cached_property
    def node_component(self) -> Ints:
        """The connected piece that each node is in, counted from 0."""
        return frozen(topology.label_components(self.cells, len(self.points)))

    @cached_property
    def components(self) -> int:
        """The number of connected pieces."""
        return int(self.node_component.max()) + 1

    @cached_property
    def size(self) -> float:
        """The median length of the cells' edges."""
        lengths = geometry.edge_lengths(self.points, self.cells).ravel()
        middle = (len(lengths) - 1) // 2
        lengths.partition(middle)
        return float(lengths[middle])

    @cached_property
    def cell_size(self) -> Floats:
        """The longest edge of each cell."""
        return frozen(geometry.edge_lengths(self.points, self.cells).max(axis=1))

    @cached_property
    def boundary_facets(self) -> Ints:
        """The nodes of each facet on the boundary. In 2D the domain is to the left of each."""
        return frozen(topology.facet_nodes(self.cells, self.neighbours < 0))

    @cached_property
    def gradients(self) -> Floats:
        """The gradients of the barycentric coordinates, with shape (cell, corner, axis)."""
        return frozen(geometry.barycentric_gradients(self.points, self.cells))

    @cached_property
    def ordering(self) -> Ints:
        """The nodes sorted by component, then along a Hilbert curve."""
        order = np.lexsort((hilbert_keys(self.points), self.node_component))
        return frozen(order.astype(np.int32))

    @cached_property
    def cell_ordering(self) -> Ints:
        """The cells, sorted by their first node in `ordering`."""
        return frozen(np.argsort(np.argsort(self.ordering)[self.cells].min(axis=1), kind="stable"))

    @cached_property
    def digest(self) -> str:
        """A hash of the points and cells."""
        digest = hashlib.sha256(repr((self.points.shape, self.cells.shape)).encode())
        digest.update(self.points.data)
        digest.update(self.cells.data)
        return digest.hexdigest()[:16]

    @cached_property
    def locator(self) -> Locator:
        """The search structure that compiled code passes to `locate.find_cell`."""
        longest = float(self.cell_size.max())
        return build_locator(self.points, self.cells, self.gradients, self.neighbours, longest)

    def _positions(self, points: Any) -> Floats:
        d = self.dimension
        remedy = f"Give an array of numbers with shape (points, {d})."
        try:
            array = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise DkfemError(f"The positions are not coordinates. {remedy}") from error
        if array.size and array.shape[-1:] != (d,) and not (d == 1 and array.ndim < 2):
            raise DkfemError(f"The positions have shape {array.shape} in a {d}D domain. {remedy}")
        return np.require(array.reshape(-1, d), requirements=["C", "W"])

    def locate(self, points: Any) -> tuple[Ints, Floats]:
        """The cell of each point and its barycentric coordinates there; -1 and zeros outside."""
        return locate(self.locator, self._positions(points))

    def nearest_node(self, points: Any) -> Ints:
        """The node that each point counts towards, or the closest one for a point outside."""
        points = self._positions(points)
        cell, weights = self.locate(points)
        nodes = self.cells[cell, weights.argmax(axis=1)]
        if (cell < 0).any():
            from scipy.spatial import KDTree

            if not (np.abs(points) < 1e150).all():
                raise DkfemError("A position is NaN or infinite. Give finite coordinates.")
            nodes[cell < 0] = KDTree(self.points).query(points[cell < 0])[1]
        return nodes

    def _projection(self) -> str:
        if self.crs is None:
            raise DkfemError(
                "The domain has no map projection, so it knows no longitude and latitude. "
                "Use mesh coordinates, or make the domain from an outline."
            )
        return self.crs

    def project(self, lonlat: Any) -> Floats:
        """Mesh coordinates for rows of longitude and latitude."""
        return project(self._projection(), self._positions(lonlat))

    def unproject(self, xy: Any) -> Floats:
        """Longitude and latitude for rows of mesh coordinates."""
        return unproject(self._projection(), self._positions(xy))
