"""Fill a coast with triangles by gmsh, graded where asked and round short edges."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dkfem.arrays import Floats, Ints
from dkfem.domain.geo.options import Patch
from dkfem.domain.geo.rings import Rings, norm
from dkfem.domain.gmsh_session import gmsh_session
from dkfem.errors import DkfemError

_GROWTH = 0.25  # of the mesh size with distance from a finer region
_NODES_PER_SQUARE = 2 / np.sqrt(3)  # of equilateral triangles with unit edges


@dataclass(frozen=True)
class Sizes:
    """The mesh size inland, along the coast, and in patches (in mesh coordinates)."""

    inland: float
    coast: float
    patches: list[Patch]

    @property
    def finest(self) -> float:
        """The least size anywhere."""
        return min([self.coast, *(patch.size for patch in self.patches)])

    def on_coast(self, xy: Floats) -> Floats:
        """The size at points of the coast."""
        sizes = np.full(len(xy), self.coast)
        for patch in self.patches:
            beyond = np.maximum(norm(xy - patch.near) - patch.radius, 0)
            sizes = np.minimum(sizes, patch.size + _GROWTH * beyond)
        return sizes

    def nodes(self, area: float, coast_length: float) -> float:
        """About how many nodes the mesh will have."""
        squares = area / self.inland / self.inland
        squares += coast_length * (1 / self.coast - 1 / self.inland) / _GROWTH
        for patch in self.patches:
            squares += min(np.pi * patch.radius**2, area) / patch.size / patch.size
        return float(max(_NODES_PER_SQUARE * squares, coast_length / self.coast))


def _add_land(gmsh: Any, rings: Rings, xy: Floats) -> None:
    """Vertex i and edge i get the tag i + 1, and each edge stays one element."""
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(xy.tolist(), start=1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, after in enumerate(rings.after.tolist(), start=1):
        geo.addLine(tag, after + 1, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)
    tags = np.split(np.arange(1, len(xy) + 1), rings.first[1:])
    loops = np.array([geo.addCurveLoop(ring.tolist()) for ring in tags])
    for part in np.split(loops, np.flatnonzero(np.diff(rings.part)) + 1):
        geo.addPlaneSurface(part.tolist())


def _add_grading(gmsh: Any, sources: list[tuple[list[int], float, float, float]]) -> None:
    """Each source is point tags, the size within a radius of them, and its growth beyond."""
    field = gmsh.model.mesh.field
    limits = []
    for tags, size, radius, growth in sources:
        distance, limit = field.add("Distance"), field.add("Threshold")
        field.setNumbers(distance, "PointsList", tags)
        settings = {"InField": distance, "SizeMin": size, "SizeMax": 1, "DistMin": radius}
        for name, value in {**settings, "DistMax": radius + (1 - size) / growth}.items():
            field.setNumber(limit, name, value)
        limits.append(limit)
    if limits:
        least = field.add("Min")
        field.setNumbers(least, "FieldsList", limits)
        field.setAsBackgroundMesh(least)


def triangulate(rings: Rings, sizes: Sizes) -> tuple[Floats, Ints]:
    """Points and triangles whose boundary is exactly the rings."""
    # gmsh's tolerances suit coordinates near the origin and sizes near 1.
    origin, unit = rings.xy.mean(axis=0), sizes.inland
    with gmsh_session({"Mesh.MeshSizeMax": 1, "Mesh.MeshSizeExtendFromBoundary": 0}) as gmsh:
        _add_land(gmsh, rings, (rings.xy - origin) / unit)
        sources = []
        if sizes.coast < unit:
            sources.append((list(range(1, len(rings.xy) + 1)), sizes.coast / unit, 0.0, _GROWTH))
        shortest = np.minimum(rings.lengths, rings.lengths[rings.before])
        halvings = np.minimum(np.floor(np.log2(sizes.coast / shortest)), 8)
        for level in np.unique(halvings[halvings > 0]):
            tags = (np.flatnonzero(halvings == level) + 1).tolist()
            sources.append((tags, sizes.coast / unit / 2**level, 0.0, 2 * _GROWTH))
        for patch in sizes.patches:
            tag = gmsh.model.geo.addPoint(*(patch.near - origin) / unit, 0)
            sources.append(([tag], patch.size / unit, patch.radius / unit, _GROWTH))
        gmsh.model.geo.synchronize()
        _add_grading(gmsh, sources)
        try:
            gmsh.model.mesh.generate(2)
        except Exception as error:  # gmsh raises nothing more specific
            raise DkfemError(
                f"gmsh could not mesh it ({error}). Try smooth = true, or another size."
            ) from None
        node_tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
        _, corner_tags = gmsh.model.mesh.getElementsByType(2)
    by_tag = np.empty((int(node_tags.max()) + 1, 2))
    by_tag[node_tags] = coordinates.reshape(-1, 3)[:, :2] * unit + origin
    used = np.zeros(len(by_tag), bool)
    used[corner_tags] = True
    return by_tag[used], (np.cumsum(used, dtype=np.int32) - 1)[corner_tags].reshape(-1, 3)
