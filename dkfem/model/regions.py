"""Named parts of the domain, as the share of each node's region that lies in them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dkfem.arrays import Array, frozen
from dkfem.domain import Domain
from dkfem.domain.geo import is_outline
from dkfem.errors import DkfemError, blaming
from dkfem.model import subcells, values
from dkfem.model.field_sources import as_field
from dkfem.model.fields import Field, Function, Nodal
from dkfem.model.sites import usual_axes

_BUDGET = 1 << 19
_MOST_PIECES = 256


def region_weights(source: Any, domain: Domain) -> dict[str, Array]:
    """Nodal weights in [0, 1] for each region of a table."""
    regions = {}
    for key, region in values.table("regions", {} if source is None else source).items():
        name = values.label("regions", key)
        field = _field(f"regions.{name}", region, domain)
        with values.naming(f"regions.{name}"):
            weights = field.at_nodes() if isinstance(field, Nodal) else _averages(field)
            if not 0 <= weights.min() <= weights.max() <= 1:
                raise DkfemError(
                    f"Its values run from {weights.min():g} to {weights.max():g}. "
                    'Give a condition, like "x < 100", or weights from 0 to 1.'
                )
            if not weights.any():
                raise DkfemError("No part of the domain is in it. Check its coordinates and units.")
        regions[name] = frozen(weights)
    return regions


def _field(key: str, region: Any, domain: Domain) -> Field:
    options: dict[str, Any] = {}
    if isinstance(region, Mapping) and {"file", "layer", "crs"} & {str(k).lower() for k in region}:
        options = values.table(key, region, ("file", "layer", "crs"), required=("file",))
        region = options.pop("file")
        if "layer" in options:
            options["layer"] = str(options["layer"])
    elif not hasattr(region, "__geo_interface__") and not (
        isinstance(region, str | os.PathLike) and is_outline(os.fspath(region))
    ):
        return as_field(key, region, domain)
    from dkfem.domain.geo.overlay import indicator

    path = Path(os.path.expanduser(region)) if isinstance(region, str | os.PathLike) else None
    with values.naming(key), blaming(path):
        degrees = usual_axes(domain) == ("lon", "lat")
        return Function(domain, indicator(path or region, domain, degrees=degrees, **options))


def _averages(field: Field) -> Array:
    """The field's mean over each node's region."""
    domain = field.domain
    pattern = subcells.pattern(domain.dimension, min(_BUDGET / len(domain.cells), _MOST_PIECES))
    regions = np.eye(domain.dimension + 1)[pattern.owner]
    chunks = pattern.chunks(np.arange(len(domain.cells)))
    sums = np.concatenate([field.in_cells(cells, pattern.centres) @ regions for cells in chunks])
    means, corners = (sums / regions.sum(axis=0)).ravel(), domain.cells.ravel()
    measures = domain.cell_measure.repeat(domain.dimension + 1)
    return np.bincount(corners, means * measures) / np.bincount(corners, measures)
