"""`Domain`, the public face of a mesh, and the ways to make one."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, wraps
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from dkfem.domain import geometry
from dkfem.domain.cleaning import CELL_NAMES, checked_arrays, clean, nodal_field
from dkfem.domain.dolfinx_mesh import gather_mesh, vertex_function
from dkfem.domain.grids import checked_size, grid
from dkfem.domain.mesh import Mesh
from dkfem.io.files import is_outline
from dkfem.io.meshes import read_mesh, run_script, write_mesh
from dkfem.io.projection import LONLAT, checked_lonlat, project_mesh, required_crs, transform
from dkfem.support import display
from dkfem.support.arrays import Floats, frozen
from dkfem.support.errors import DkfemError, blaming, counted, suggest
from dkfem.support.text import files_read, stamp

type PathLike = str | os.PathLike[str]

OUTLINE_OPTIONS = (
    "crs", "layer", "unit", "clip", "backdrop", "bridges", "islands", "smooth", "coast_size",
    "refine",
)  # fmt: skip


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DkfemError(f"A file name is needed, not a {type(path).__name__}. Give a path.")
    return Path(os.path.expanduser(path))


def _noting_files[**P, D](make: Callable[P, D]) -> Callable[P, D]:
    """Record in the new domain's `inputs` which files were read to make it."""

    @wraps(make)
    def noting(*arguments: P.args, **options: P.kwargs) -> D:
        with files_read() as inputs:
            domain = make(*arguments, **options)
        vars(domain)["inputs"] = frozenset(inputs)
        return domain

    return noting


def _on_map(
    points: Any, cells: Any, crs: Any, unit: str | None, notes: list[str]
) -> tuple[Floats, str | None, str | None]:
    """The points, CRS and unit of a domain that is made from arrays with a `crs`."""
    given, cells = checked_arrays(points, cells)
    points, wkt, own_unit = project_mesh(given, cells, crs, notes)
    if points is not given:
        return points, wkt, own_unit
    # On a map in km, a model's positions are read as degrees, so only the user may set that unit.
    unit = unit or (None if own_unit == "km" else own_unit)
    return points, crs if wkt and isinstance(crs, str) else wkt, unit


class Domain(Mesh):
    """The place where agents live: a mesh of intervals, triangles or tetrahedra.

    Most domains come from `from_file`, for a coastline or a mesh, or from `interval`, `rectangle`
    or `box`. Call `Domain` itself if you have the mesh as arrays. It cannot be changed afterwards.

    Repeated nodes are merged, and unused nodes and flat or repeated cells are dropped. The other
    nodes keep their order, except that they ascend on a line. So compute values for the nodes
    from the domain's own `points`.

    Args:
        points: A row of one to three coordinates for each node.
        cells: A row of node numbers, counted from 0, for each cell: two for an interval, three
            for a triangle and four for a tetrahedron.
        fields: Data by name, each with a value for every row of `points`.
        crs: The coordinate system of `points` if they are on a map, like `"EPSG:32632"`.
            Longitudes and latitudes (`"EPSG:4326"`) are projected to an equal-area map in km.
        unit: The name of the unit of length, like `"m"`. Without it, `crs` may supply one.
        notes: Remarks of your own, which go before those about repairs.

    Attributes:
        points: The coordinates of the nodes, with shape (node, axis).
        cells: The node numbers of the cells, with shape (cell, corner).
        crs: The map projection of `points`, as WKT or as the code that you gave, or `None`.
        unit: The unit of length, like `"km"`, or `None` if it is not known.
        notes: A sentence for each thing that was repaired, dropped or guessed.

    Examples:
        >>> import dkfem
        >>> corners = [(0, 0), (2, 0), (2, 1), (0, 1), (9, 9)]
        >>> plot = dkfem.Domain(corners, [(0, 1, 2), (0, 2, 3)], unit="m")
        >>> plot
        <Domain: 4 nodes, 2 triangles, measure 2 m², 1 component>
        >>> plot.notes
        ('Dropped 1 unused node.',)
    """

    crs: str | None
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
                str(name): nodal_field(name, values, len(points), mesh.kept)
                for name, values in (fields or {}).items()
            },
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Domain cannot be changed. Make a new one to set '{name}'.")

    @classmethod
    def interval(cls, a: float, b: float, size: float) -> Self:
        """A line in equal cells, such as a river or a transect.

        Args:
            a: The lower end.
            b: The upper end.
            size: The length of a cell. It is adjusted so that a whole number of them fit.

        Examples:
            >>> import dkfem
            >>> dkfem.Domain.interval(0, 10, size=0.5)
            <Domain: 21 nodes, 20 intervals, measure 10, 1 component>
        """
        return cls(*grid(a, b, size, 1))

    @classmethod
    def rectangle(cls, lo: Iterable[float], hi: Iterable[float], size: float) -> Self:
        """A rectangle of triangles, with its nodes on a regular grid.

        Args:
            lo: The corner (x, y) with the lowest coordinates.
            hi: The opposite corner.
            size: The distance between nodes, at most the longer side. It is adjusted to fit.

        Examples:
            >>> import dkfem
            >>> dkfem.Domain.rectangle((0, 0), (2, 1), size=0.1)
            <Domain: 231 nodes, 400 triangles, measure 2, 1 component>
        """
        return cls(*grid(lo, hi, size, 2))

    @classmethod
    def box(cls, lo: Iterable[float], hi: Iterable[float], size: float) -> Self:
        """A box of tetrahedra, with its nodes on a regular grid.

        Args:
            lo: The corner (x, y, z) with the lowest coordinates.
            hi: The opposite corner.
            size: The distance between nodes, at most the longest side. It is adjusted to fit.

        Examples:
            >>> import dkfem
            >>> dkfem.Domain.box((0, 0, 0), (2, 1, 1), size=0.5)
            <Domain: 45 nodes, 96 tetrahedra, measure 2, 1 component>
        """
        return cls(*grid(lo, hi, size, 3))

    @classmethod
    @_noting_files
    def from_outline(cls, source: Any, size: float | None = None, **options: Any) -> Self:
        """Fill a coastline, or any other outline, with triangles.

        The polygons are the land. Longitudes and latitudes are projected to an equal-area map in
        km, and other coordinates keep their unit. Positions in the options are in the outline's
        coordinates, with longitude or x first. Lengths and areas are in the mesh's unit. Each
        repair and each guess is listed in the domain's `notes`.

        Args:
            source: The path of a GeoJSON, TopoJSON, Shapefile, GeoPackage, KML or zip file; or a
                shapely geometry, a list of them, or a GeoDataFrame.
            size: The length of the triangles' edges. The default gives about 5000 nodes.
            **options: Any of the following.

        Keyword Args:
            crs: The outline's coordinate system, like `"EPSG:4326"` for longitude and latitude,
                or `"none"` for plain x and y. The default is what the file or GeoDataFrame states.
                A shapely geometry is in plain x and y.
            layer: The layer to read, if several have polygons. In KML it is a folder.
            unit: `"km"` treats a projected outline, such as one in UTM, as if it were in longitude
                and latitude. Lengths are then in km, and positions in degrees.
            clip: The part to keep, as `[[west, south], [east, north]]`. If west is above east,
                it crosses the date line. Pictures show the rest of this box as water, so leave it
                out if the outline is a border and not a coast.
            backdrop: A file with more land, which pictures show within the `clip`. No agent goes
                there, and no voyage over water crosses it.
            bridges: Strips of land to add, like `[{"ends": [(x0, y0), (x1, y1)], "width": 30}]`.
                Both ends must be on land. The default width is 1.5 times `coast_size`.
            islands: `"keep"`, the default; `"drop"` for the largest part alone; or the least area
                of an island that is kept.
            smooth: A radius. Water, and then land, narrower than twice this is removed, which
                gives better triangles but may close straits. `True` is 0.3 times `coast_size`.
                The default is `False`.
            coast_size: A smaller size along the boundary. The default is `size`.
            refine: Discs with a smaller size, like `[{"near": (x, y), "radius": 100, "size": 5}]`.

        Examples:
            >>> import dkfem
            >>> import shapely
            >>> land = [shapely.box(0, 0, 10, 10), shapely.box(12, 0, 14, 2)]
            >>> mainland = dkfem.Domain.from_outline(land, size=1, islands="drop")
            >>> round(mainland.measure), mainland.notes
            (100, ('Dropped 1 island(s), 3.85% of the land.',))
        """
        from dkfem.domain.outline import outline_to_mesh, parse_options

        notes: list[str] = []
        with blaming(path := _as_path(source) if isinstance(source, str | os.PathLike) else None):
            for name in (name for name in options if name not in OUTLINE_OPTIONS):
                remedy = suggest(name, OUTLINE_OPTIONS)
                raise DkfemError(f"an outline has no option '{name}'. {remedy}")
            mesh = outline_to_mesh(path or source, parse_options(size, options), notes)
        points, cells, crs, unit, backdrop, clip_edge = mesh
        return cls(points, cells, crs=crs, unit=unit, notes=notes).on(backdrop, clip_edge)

    @classmethod
    @_noting_files
    def from_file(cls, path: PathLike, size: float | None = None, **options: Any) -> Self:
        """Read a mesh, or mesh an outline. This never runs a script, whatever the file's name.

        Args:
            path: A mesh (`.msh`, `.xdmf`, `.vtu`, `.vtk` or another format of meshio), or an
                outline (`.geojson`, `.json`, `.topojson`, `.shp`, `.gpkg`, `.kml`, `.kmz` or
                `.zip`). A mesh's point data become the domain's `fields`.
            size: For an outline, the length of the triangles' edges, which is in km if the outline
                is in degrees. The default gives about 5000 nodes. A mesh keeps its own cells.
            **options: For an outline, those of `from_outline`. A mesh takes only `crs`, the system
                of its coordinates, like `"EPSG:32632"`. A mesh in degrees is projected to km.

        Examples:
            >>> import dkfem
            >>> import shapely
            >>> with open("land.geojson", "w") as file:  # 10°E to 12°E, and 50°N to 51°N
            ...     print(shapely.to_geojson(shapely.box(10, 50, 12, 51)), file=file)
            >>> land = dkfem.Domain.from_file("land.geojson", size=20)
            >>> land.unit, round(land.measure, -2)
            ('km', 15800.0)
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
                placed = project_mesh(*arrays, given, mesh["notes"])
                mesh["points"], mesh["crs"], mesh["unit"] = placed
            if size is not None:
                mesh["notes"].append(f"Size {checked_size(size):g} was not used: this is a mesh.")
            return cls(**mesh)

    @classmethod
    @_noting_files
    def from_geo(cls, path: PathLike, size: float | None = None) -> Self:
        """Run a gmsh script, and mesh its geometry.

        A script is code, and can run any command on your machine. Run only those that you trust.

        Args:
            path: The `.geo` file. If it has physical groups of surfaces, or of volumes in 3D, only
                those are kept. Its `Mesh.ScalingFactor` is applied.
            size: About the longest that an edge may be, in the scaled unit. Without it, the
                script's own sizes are used.

        Examples:
            >>> import dkfem
            >>> with open("pond.geo", "w") as file:
            ...     print('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};', file=file)
            >>> round(dkfem.Domain.from_geo("pond.geo", size=0.1).measure, 2)
            3.14
        """
        stamp(path := _as_path(path))
        with blaming(path):
            return cls(**run_script(path, None if size is None else checked_size(size))._asdict())

    @classmethod
    def from_dolfinx(cls, mesh: Any) -> Self:
        """Take a mesh that you made with DOLFINx.

        Functions and UFL expressions on that mesh can then be a model's fields, and
        `Result.density` gives functions on it. Under MPI, every rank that holds a part of the mesh
        must call this, and each gets the whole.

        Args:
            mesh: A `dolfinx.mesh.Mesh` with one type of cell. Cells of other shapes are split into
                triangles or tetrahedra.

        Examples:
            >>> import dkfem
            >>> from mpi4py import MPI
            >>> from dolfinx.mesh import create_unit_square
            >>> dkfem.Domain.from_dolfinx(create_unit_square(MPI.COMM_WORLD, 4, 4))
            <Domain: 25 nodes, 32 triangles, measure 1, 1 component>
        """
        points, cells, notes = gather_mesh(mesh)
        domain = cls(points, cells, notes=notes)
        vars(domain)["users_function"] = vertex_function(domain, mesh, points)
        return domain

    def write(self, path: PathLike) -> None:
        """Save the mesh, for `from_file` or for a viewer such as ParaView.

        Args:
            path: The file, which is replaced if it exists. Its ending chooses the format. `.vtu`,
                `.xdmf` and `.msh` keep the fields, projection and unit. Other formats of meshio
                give a warning if they lose a field or the projection.

        Examples:
            >>> import dkfem
            >>> import os
            >>> dkfem.Domain.rectangle((0, 0), (2, 1), size=0.5).write("plot.vtu")
            >>> os.path.exists("plot.vtu")
            True
        """
        self._write(path, None)

    def _write(self, path: PathLike, check: Callable[[Path], None] | None) -> None:
        """As `write`, for `dkfem mesh`, which has its own rule for what may be replaced."""
        with blaming(path := _as_path(path)):
            write_mesh(path, self.points, self.cells, self.fields, self.crs, self.unit, check)

    def summary(self) -> dict[str, Any]:
        """The size of the mesh and the quality of its cells.

        Returns:
            A dictionary of numbers, with the keys `dimension`, `nodes`, `cells`, `measure`,
            `components`, `median_edge`, `shortest_edge` and `longest_edge`. In 2D and 3D it also
            has `smallest_angle` and `largest_angle` between a cell's sides, in degrees, and
            `worst_quality` and `median_quality`. Quality is a cell's inradius over its longest
            edge, scaled to 1 for a regular cell. It is near 0 for a sliver.

        Examples:
            >>> import dkfem
            >>> summary = dkfem.Domain.rectangle((0, 0), (2, 1), size=0.5).summary()
            >>> summary["nodes"], round(summary["smallest_angle"])
            (15, 45)
        """
        return {
            "dimension": self.dimension,
            "nodes": len(self.points),
            "cells": len(self.cells),
            "measure": self.measure,
            "components": self.components,
            "median_edge": self.size,
            **geometry.shape_summary(self.points, self.cells, self.gradients),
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
        """The number of coordinates: 1 for a line, 2 for an area and 3 for a volume."""
        return self.points.shape[1]

    @property
    def fields(self) -> Mapping[str, Floats]:
        """The data that came with the mesh, by name, each with a value for every node."""
        return MappingProxyType(self._fields)

    @cached_property
    def node_measure(self) -> Floats:
        """Each node's share of the length, area or volume: times a density, it gives agents."""
        total = np.zeros(len(self.points))
        for corner in self.cells.T:
            total += np.bincount(corner, self.cell_measure, len(total))
        return frozen(total / (self.dimension + 1))

    @cached_property
    def measure(self) -> float:
        """The length, area or volume of the whole domain, in the mesh's unit."""
        return float(self.cell_measure.sum())

    @cached_property
    def components(self) -> int:
        """The number of separate pieces, such as a mainland and its islands."""
        return int(self.node_component.max()) + 1

    @cached_property
    def size(self) -> float:
        """The median length of the cells' edges, in the mesh's unit."""
        lengths = geometry.edge_lengths(self.points, self.cells).ravel()
        middle = (len(lengths) - 1) // 2
        lengths.partition(middle)
        return float(lengths[middle])

    def project(self, lonlat: Any) -> Floats:
        """Convert longitudes and latitudes to mesh coordinates. The domain must have a `crs`.

        Args:
            lonlat: A pair (longitude, latitude) in degrees on WGS 84, or rows of such pairs.

        Returns:
            An array with a row (x, y) for each place, in the mesh's unit.

        Examples:
            >>> import dkfem
            >>> corners = [(4e5, 0), (6e5, 0), (5e5, 2e5)]  # in metres, in UTM zone 33N
            >>> land = dkfem.Domain(corners, [(0, 1, 2)], crs="EPSG:32633")
            >>> land.project([(15, 1)]).round().tolist()
            [[500000.0, 110530.0]]
        """
        return transform(LONLAT, required_crs(self.crs), checked_lonlat(self._positions(lonlat)))

    def unproject(self, xy: Any) -> Floats:
        """Convert mesh coordinates to longitudes and latitudes. The domain must have a `crs`.

        Args:
            xy: A pair (x, y) in the mesh's unit, or rows of such pairs, like `points`.

        Returns:
            An array with a row (longitude, latitude) for each place, in degrees on WGS 84.

        Examples:
            >>> import dkfem
            >>> land = dkfem.Domain([(10, 50), (12, 50), (11, 51)], [(0, 1, 2)], crs="EPSG:4326")
            >>> land.unproject(land.points).round(3).tolist()
            [[10.0, 50.0], [12.0, 50.0], [11.0, 51.0]]
        """
        return transform(required_crs(self.crs), LONLAT, self._positions(xy))
