"""Maps: outlines, projections and rasters, on plain arrays.

The geographic libraries are slow to import, so each is loaded when first needed.
"""

from pathlib import Path
from typing import Any, NamedTuple

from dkfem.domain.geo.files import OUTLINE_SUFFIXES
from dkfem.domain.geo.options import OUTLINE_OPTIONS, parse_options
from dkfem.domain.geo.projection import project, unproject
from dkfem.domain.geo.rasters import RASTER_OPTIONS, RASTER_SUFFIXES, sample_raster
from dkfem.support.arrays import Floats, Ints
from dkfem.support.errors import blaming

__all__ = [
    "OUTLINE_OPTIONS",
    "OUTLINE_SUFFIXES",
    "RASTER_OPTIONS",
    "RASTER_SUFFIXES",
    "MeshedOutline",
    "is_outline",
    "mesh_outline",
    "project",
    "sample_raster",
    "unproject",
]


class MeshedOutline(NamedTuple):
    """Triangles, where on Earth they are, and what was repaired or dropped on the way."""

    points: Floats
    cells: Ints
    crs: str | None
    unit: str | None
    notes: tuple[str, ...]


def is_outline(path: str | Path) -> bool:
    """Whether the file is named like an outline rather than a mesh."""
    return Path(path).suffix.lower() in OUTLINE_SUFFIXES


def mesh_outline(source: Any, size: float | None = None, **options: Any) -> MeshedOutline:
    """Mesh a file, or an object with a `__geo_interface__`, with edges about `size` long."""
    from dkfem.domain.geo.outline import outline_to_mesh

    with blaming(source if isinstance(source, str | Path) else None):
        return MeshedOutline(*outline_to_mesh(source, parse_options(size, options)))
