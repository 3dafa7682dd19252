"""What a result says of where it came from."""

import json
import platform
from functools import cache
from importlib import metadata
from typing import Any

from dkfem import __version__
from dkfem.model import Model
from dkfem.results.files import FORMAT_VERSION
from dkfem.results.layout import Layout

_PACKAGES = (
    "fenics-dolfinx", "dolfinx-solver-real", "fenics-ufl", "petsc4py", "mpi4py",
    "numpy", "scipy", "numba", "gmsh", "xarray",
)  # fmt: skip


@cache
def _versions() -> str:
    versions = {"dkfem": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        for distribution in metadata.distributions(name=package):
            versions.setdefault(package, distribution.version)
    return json.dumps(versions)


def units_of(layout: Layout) -> dict[str, Any]:
    """The attributes that give the numbers their meaning."""
    attributes = {
        "time_unit": layout.time.unit,
        "length_unit": layout.domain.unit,
        "crs": layout.domain.crs,
        "arrival_share": float(layout.observe.arrival_share),
    }
    return {key: value for key, value in attributes.items() if value is not None}


def origin_of(model: Model) -> dict[str, Any]:
    """The attributes that name the format, the model as it was run, and the software."""
    attributes = {
        "format_version": FORMAT_VERSION,
        "name": model.name,
        "model": json.dumps(model.description, ensure_ascii=False),
        "model_file": model.source,
        "versions": _versions(),
    }
    return {key: value for key, value in attributes.items() if value is not None}
