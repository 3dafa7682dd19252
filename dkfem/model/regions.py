"""Named parts of the domain, as the share of each node's region that lies in them."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from dkfem.arrays import Array
from dkfem.domain import Domain
from dkfem.domain.geo import is_outline
from dkfem.errors import DkfemError
from dkfem.model import subcells, values
from dkfem.model.field_sources import as_field
from dkfem.model.fields import Field, Function, Nodal
from dkfem.model.sites import usual_axes
from dkfem.model.values import blaming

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
        regions[name] = values.frozen(weights)
    return regions


def _field(key: str, region: Any, domain: Domain) -> Field:
    in_file = isinstance(region, str | os.PathLike) and is_outline(os.fspath(region))
    if not in_file and not hasattr(region, "__geo_interface__"):
        return as_field(key, region, domain)
    with values.naming(key), blaming(region if in_file else None):
        return Function(domain, _indicator(region, domain))


def _indicator(outline: Any, domain: Domain) -> Callable[[Array], Array]:
    """Whether points of the mesh are in an outline, tested in the outline's own coordinates."""
    import shapely

    from dkfem.domain.geo.projection import LONLAT, read_crs, transform
    from dkfem.domain.geo.read_outline import read_outline

    if domain.dimension != 2:
        raise DkfemError("An outline needs a 2D domain. Give a condition in x, y and z.")
    polygons, crs = read_outline(outline, None, None if domain.crs else "none", [])
    if crs is None and usual_axes(domain) == ("lon", "lat"):
        crs = LONLAT if np.abs(shapely.total_bounds(polygons)).max() <= 360 else None
    system = None if crs is None else read_crs(crs)
    turns = (0, -360, 360) if system and system.is_geographic else (0,)
    area = shapely.union_all(shapely.make_valid(polygons))
    shapely.prepare(area)

    def inside(x: Array) -> Array:
        if system and domain.crs:
            x = transform(domain.crs, system.to_wkt(), x.T).T
        return np.any([shapely.contains_xy(area, x[0] + turn, x[1]) for turn in turns], axis=0)

    return inside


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
