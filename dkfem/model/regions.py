"""Named parts of the domain, as the share of each node's region that lies in them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dkfem.domain.geo import is_outline
from dkfem.model import subcells, values
from dkfem.model.field_sources import as_field
from dkfem.model.fields import Field, Function, Nodal
from dkfem.model.scope import Scope
from dkfem.model.sites import usual_axes
from dkfem.support.arrays import Array, frozen
from dkfem.support.errors import DkfemError, blaming

_BUDGET = 1 << 19
_MOST_PIECES = 256


def node_shares(field: Field, t: float = 0.0) -> Array:
    """The mean over each node's region of a field that must lie in [0, 1]."""
    plain = isinstance(field, Nodal) or field.constant is not None
    weights = field.at_nodes(t) if plain else _averages(field, t)
    if not -1e-12 <= weights.min() <= weights.max() <= 1 + 1e-12:
        raise DkfemError(
            f"Its values run from {weights.min():g} to {weights.max():g}. "
            'Give a condition, like "x < 100", or weights from 0 to 1.'
        )
    return frozen(weights.clip(0, 1))


def region_weights(field: Field) -> Array:
    """Those of a region, which must not be empty."""
    if not (weights := node_shares(field)).any():
        raise DkfemError("No part of the domain is in it. Check its coordinates and units.")
    return weights


def region_field(key: str, region: Any, scope: Scope, may_change: bool = False) -> Field:
    """Any field, or 1 inside an outline and 0 outside."""
    domain = scope.domain
    options: dict[str, Any] = {}
    keys = {str(name).lower() for name in region} if isinstance(region, Mapping) else set()
    if keys & {"file", "layer", "crs"} and "distance" not in keys:
        options = values.table(key, region, ("file", "layer", "crs"), required=("file",))
        region = options.pop("file")
        if "layer" in options:
            options["layer"] = str(options["layer"])
    elif not hasattr(region, "__geo_interface__") and not (
        isinstance(region, str | os.PathLike) and is_outline(os.fspath(region))
    ):
        return as_field(key, region, scope, may_change=may_change)
    from dkfem.domain.geo.overlay import indicator

    path = Path(os.path.expanduser(region)) if isinstance(region, str | os.PathLike) else None
    with values.naming(key), blaming(path):
        degrees = usual_axes(domain) == ("lon", "lat")
        return Function(domain, indicator(path or region, domain, degrees=degrees, **options))


def _averages(field: Field, t: float) -> Array:
    """The field's mean over each node's region."""
    domain = field.domain
    pattern = subcells.pattern(domain.dimension, min(_BUDGET / len(domain.cells), _MOST_PIECES))
    regions = np.eye(domain.dimension + 1)[pattern.owner]
    chunks = pattern.chunks(np.arange(len(domain.cells)))
    with np.errstate(invalid="ignore"):  # the caller refuses what is not finite
        sums = np.vstack([field.in_cells(part, pattern.centres, t) @ regions for part in chunks])
    means, corners = (sums / regions.sum(axis=0)).ravel(), domain.cells.ravel()
    measures = domain.cell_measure.repeat(domain.dimension + 1)
    return np.bincount(corners, means * measures) / np.bincount(corners, measures)
