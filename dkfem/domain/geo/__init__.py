"""Maps: outlines, projections and rasters, on plain arrays.

The geographic libraries are slow to import, so each is loaded when first needed.
"""

from pathlib import Path

from dkfem.domain.geo.files import OUTLINE_SUFFIXES
from dkfem.domain.geo.options import OUTLINE_OPTIONS
from dkfem.domain.geo.rasters import RASTER_OPTIONS, RASTER_SUFFIXES, sample_raster

__all__ = [
    "OUTLINE_OPTIONS",
    "OUTLINE_SUFFIXES",
    "RASTER_OPTIONS",
    "RASTER_SUFFIXES",
    "is_outline",
    "sample_raster",
]


def is_outline(path: str | Path) -> bool:
    """Whether the file is named like an outline rather than a mesh."""
    return Path(path).suffix.lower() in OUTLINE_SUFFIXES
