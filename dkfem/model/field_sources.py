"""From each way of giving a field to a `Field`.

A raster's expression may also use x, lon, t and the other names, which are taken at the node. Its
parts in `value` alone are still worked out for each pixel, as in `(value == 10) * x`. Where it
cannot be taken apart so, as with `max(value, x)`, `value` is the node's mean, with a warning.
"""

import os
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from dkfem.domain import Domain
from dkfem.domain.geo import OUTLINE_SUFFIXES, RASTER_OPTIONS, RASTER_SUFFIXES, sample_raster
from dkfem.model import values
from dkfem.model.averaging import split
from dkfem.model.distances import distances
from dkfem.model.expressions import Expression
from dkfem.model.fields import Field, Function, Keyframes, Nodal, RegionMeans
from dkfem.model.formulas import formula, parse_formula
from dkfem.model.scope import Scope
from dkfem.model.values import SettingError, naming
from dkfem.support.arrays import Array
from dkfem.support.cache import cached_per_owner
from dkfem.support.errors import DkfemError, warn
from dkfem.support.text import stamp

# Names that should not be taken for faulty expressions, though few such files can be read.
_OTHER_SUFFIXES = (
    ".csv", ".tsv", ".xlsx", ".grd", ".hgt", ".img", ".jpg", ".kml", ".png", ".txt", ".vrt",
)  # fmt: skip
_OPTIONS = {"raster": RASTER_OPTIONS, "distance": ("layer", "crs"), "field": ()}
_KEYS = (*_OPTIONS, "expression", "scale", *RASTER_OPTIONS, "layer", "crs", "times", "fields")
_REMEMBERED = 32


def is_file_name(text: str) -> bool:
    """Whether text names a map's file, and is not an expression."""
    return text.strip().lower().endswith((*RASTER_SUFFIXES, *OUTLINE_SUFFIXES, *_OTHER_SUFFIXES))


def as_field(
    key: str, source: Any, scope: Scope, *, may_change: bool = False, potential: bool = False
) -> Field:
    """The field that the setting `key` gives. In a `potential`, a raster's pixels slope."""
    if isinstance(source, Mapping):
        source = values.table(key, source, _KEYS)
    with naming(key):
        field = _convert(source, scope, potential)
        if field.changes_in_time and not may_change:
            raise DkfemError("This field cannot change in time. Remove t.")
    return field


def _convert(source: Any, scope: Scope, potential: bool) -> Field:
    domain = scope.domain
    if isinstance(source, Mapping):
        changes = {"times", "fields"} & {*source}
        return (_keyframes if changes else _data)(source, scope, potential)
    if isinstance(source, os.PathLike) or (isinstance(source, str) and is_file_name(source)):
        return _data({"raster": source}, scope, potential)
    if isinstance(source, str):
        return formula(scope, parse_formula(scope, source), potential)
    if hasattr(source, "ufl_shape"):
        from dkfem.domain.dolfinx_mesh import nodal_values

        return Nodal(domain, nodal_values(domain, source))
    if callable(source):
        return Function(domain, source)
    if values.is_number(source) or values.is_list(source) or hasattr(source, "__array__"):
        return Nodal(domain, source)
    raise DkfemError(
        f"{values.show(source)} is not a field. Give a number, an expression in quotes, "
        '{ raster = "file.tif" } or { field = "name" }.'
    )


def _keyframes(source: Mapping[str, Any], scope: Scope, potential: bool) -> Field:
    times, fields = source.get("times", 0), source.get("fields", 0)
    listed = len(source) == 2 and values.is_list(times) and values.is_list(fields)
    if not listed or not 0 < len(times) == len(fields):
        raise DkfemError(
            "A field that changes in time takes two lists of equal length and nothing else, "
            'like { times = [0, 500], fields = ["wet.tif", "dry.tif"] }.'
        )
    times = [scope.number(f"times.{k}", time) for k, time in enumerate(times)]
    moments = [values.number(f"times.{k}", time) for k, time in enumerate(times)]
    if any(later <= earlier for earlier, later in pairwise(moments)):
        raise values.wrong("times", times, "in increasing order")
    frames = []
    for k, frame in enumerate(fields):
        field = as_field(f"fields.{k}", frame, scope, potential=potential)
        with naming(f"fields.{k}"):
            frames.append(field.at_nodes())
    return Keyframes(scope.domain, moments, frames)


def _data(source: Mapping[str, Any], scope: Scope, potential: bool) -> Field:
    """A raster, a distance or a mesh's point field, put through `expression`, times `scale`."""
    kinds, domain = [kind for kind in _OPTIONS if kind in source], scope.domain
    if len(kinds) != 1:
        raise DkfemError(
            'Give exactly one of raster = "file.tif", distance = "file.geojson" and field = "name".'
        )
    for kind, options in _OPTIONS.items():
        for option in source.keys() & options if kind not in source else ():
            raise SettingError(f"{option} applies only to a {kind}. Remove it.")
    scale = values.number("scale", scope.number("scale", source.get("scale", 1)))
    if "expression" not in source:
        if "raster" in source:
            return RegionMeans(domain, scale * _raster(source, scope, potential))
        return Nodal(domain, scale * _nodal(source, domain))
    text = values.label("expression", source["expression"])
    with naming("expression"):
        expression = parse_formula(scope, text, "value")
        outer = parse_formula(scope, f"{scale!r}*({text})", "value") if scale != 1 else expression
    if "raster" not in source:
        return formula(scope, outer, potential, value=Nodal(domain, _nodal(source, domain)))
    if expression.names <= {"value"}:
        return RegionMeans(domain, scale * _raster(source, scope, potential, expression))
    if (found := split(outer, "value")) is None:
        warn(
            f"In {values.show(text)}, value is the mean of the pixels round each node, which is "
            "wrong for class codes. To work on pixels, add or multiply parts that hold value "
            'alone, like "(value == 10) * x".'
        )
    outer, parts = found if found and found[1] else (outer, {"value": None})
    means = {n: RegionMeans(domain, _raster(source, scope, potential, p)) for n, p in parts.items()}
    return formula(scope, outer, potential, **means)


def _nodal(source: Mapping[str, Any], domain: Domain) -> Array:
    """A distance, or one of the mesh's point fields."""
    if "distance" in source:
        layer = str(source["layer"]) if "layer" in source else None
        shapes, crs = source["distance"], source.get("crs")
        work = partial(distances, shapes, domain, layer, crs)
        return remembered(domain, shapes, (layer, str(crs)), work)
    if not domain.fields:
        raise SettingError(
            f"field is {values.show(source['field'])}, but the mesh has no point fields. "
            "Use a mesh file that has them, or a raster or an expression."
        )
    return domain.fields[values.choice("field", source["field"], domain.fields)]


def _raster(
    source: Mapping[str, Any], scope: Scope, sloping: bool, expression: Expression | None = None
) -> Array:
    """The means of the pixels, or of an `expression` of them."""
    if not isinstance(source["raster"], str | os.PathLike):
        raise values.wrong("raster", source["raster"], "a file name, in quotes")
    options: dict[str, Any] = {"sloping": sloping}
    if "variable" in source:
        options["variable"] = values.label("variable", source["variable"])
    if "band" in source:
        options["band"] = values.whole("band", scope.number("band", source["band"], whole=True), 1)
    if "nodata" in source:
        options["nodata"] = scope.number("nodata", source["nodata"])
        if not values.is_number(options["nodata"]):
            raise values.wrong("nodata", source["nodata"], "the number that marks a gap")
    if "fill" in source:
        fill = source["fill"]
        nearest = isinstance(fill, str) and fill.strip() == "nearest"
        if isinstance(fill, str) and fill.isidentifier() and fill not in scope.parameters:
            values.choice("fill", fill, ["nearest", *scope.parameters])
        options["fill"] = (
            "nearest" if nearest else values.number("fill", scope.number("fill", fill))
        )
    path, domain = Path(source["raster"]), scope.domain
    key: tuple[Any, ...] = tuple(options.items())
    if expression is not None:
        key += (expression.signature,)
        options["convert"] = lambda pixels: expression({"value": pixels}, len(pixels))
    mesh = domain.points, domain.cells, domain.crs
    return remembered(domain, path, key, partial(sample_raster, path, *mesh, **options))


def remembered(domain: Domain, source: Any, key: Hashable, work: Callable[[], Array]) -> Array:
    """What was worked out from a file lately, for models that are made anew again and again."""
    if not isinstance(source, str | os.PathLike):
        return work()
    version = stamp(source) if isinstance(source, os.PathLike) else source
    kept, key = _lately(domain), (version, key)
    kept[key] = kept.pop(key) if key in kept else work()
    if len(kept) > _REMEMBERED:
        del kept[next(iter(kept))]
    return kept[key]


@cached_per_owner
def _lately(domain: Domain) -> dict[Hashable, Array]:
    return {}
