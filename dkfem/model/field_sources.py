"""From each way of giving a field to a `Field`."""

import os
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from dkfem.arrays import Array
from dkfem.domain import Domain, per_domain
from dkfem.domain.geo import OUTLINE_SUFFIXES, RASTER_OPTIONS, RASTER_SUFFIXES, sample_raster
from dkfem.errors import DkfemError, warn
from dkfem.model import values
from dkfem.model.expressions import Expression
from dkfem.model.fields import Field, Formula, Function, Keyframes, Nodal, parse_formula
from dkfem.model.raster_fields import MeansFormula, RegionMeans, split
from dkfem.model.values import SettingError, naming
from dkfem.text import stamp

# Names that should not be taken for faulty expressions, though few such files can be read.
_OTHER_SUFFIXES = (".csv", ".grd", ".hgt", ".img", ".jpg", ".kml", ".png", ".txt", ".vrt")
_KEYS = ("field", "raster", "expression", "scale", *RASTER_OPTIONS, "times", "fields")


def is_file_name(text: str) -> bool:
    """Whether text names a map's file, and is not an expression."""
    return text.strip().lower().endswith((*RASTER_SUFFIXES, *OUTLINE_SUFFIXES, *_OTHER_SUFFIXES))


def as_field(key: str, source: Any, domain: Domain, *, may_change: bool = False) -> Field:
    """The field that the setting `key` gives. Only a potential `may_change` in time."""
    return _checked(key, source, domain, may_change, potential=may_change)


def _checked(key: str, source: Any, domain: Domain, may_change: bool, potential: bool) -> Field:
    if isinstance(source, Mapping):
        source = values.table(key, source, _KEYS)
    with naming(key):
        field = _convert(source, domain, potential)
        if field.changes_in_time and not may_change:
            raise DkfemError("This field cannot change in time; only a potential can. Remove t.")
    return field


def _convert(source: Any, domain: Domain, potential: bool) -> Field:
    if isinstance(source, Mapping):
        return (
            _keyframes(source, domain)
            if {"times", "fields"} & {*source}
            else _data(source, domain, potential)
        )
    if isinstance(source, os.PathLike) or (isinstance(source, str) and is_file_name(source)):
        return _data({"raster": source}, domain, potential)
    if isinstance(source, str):
        return Formula(domain, source)
    if hasattr(source, "ufl_shape"):
        from dkfem.domain.dolfinx_mesh import nodal_values

        return Nodal(domain, nodal_values(domain, source))
    if callable(source):
        return Function(domain, source)
    if values.is_number(source):
        return Nodal(domain, source)
    if values.is_list(source) or hasattr(source, "__array__"):
        return Nodal(domain, source)
    raise DkfemError(
        f"{values.show(source)} is not a field. Give a number, an expression in quotes, "
        '{ raster = "file.tif" } or { field = "name" }.'
    )


def _keyframes(source: Mapping[str, Any], domain: Domain) -> Field:
    times, fields = source.get("times", 0), source.get("fields", 0)
    listed = len(source) == 2 and values.is_list(times) and values.is_list(fields)
    if not listed or not 0 < len(times) == len(fields):
        raise DkfemError(
            "A field that changes in time takes two lists of equal length and nothing else, "
            'like { times = [0, 500], fields = ["wet.tif", "dry.tif"] }.'
        )
    moments = [values.number(f"times.{k}", time) for k, time in enumerate(times)]
    if any(later <= earlier for earlier, later in pairwise(moments)):
        raise values.wrong("times", times, "in increasing order")
    frames = []
    for k, frame in enumerate(fields):
        field = _checked(f"fields.{k}", frame, domain, may_change=False, potential=True)
        with naming(f"fields.{k}"):
            frames.append(field.at_nodes())
    return Keyframes(domain, moments, frames)


def _data(source: Mapping[str, Any], domain: Domain, potential: bool) -> Field:
    """A raster or a mesh's point field, put through `expression` and then times `scale`."""
    if ("field" in source) == ("raster" in source):
        raise DkfemError('Give exactly one of raster = "file.tif" and field = "name".')
    scale = values.number("scale", source.get("scale", 1))
    if "expression" not in source:
        if "raster" in source:
            return RegionMeans(domain, scale * _raster(source, domain, potential))
        return Nodal(domain, scale * _point_field(source, domain))
    text = values.label("expression", source["expression"])
    scaled = text if scale == 1 else f"{scale!r}*({text})"
    with naming("expression"):
        expression = parse_formula(domain, text, "value")
        outer = parse_formula(domain, scaled, "value")
    if "field" in source:
        return Formula(domain, scaled, _point_field(source, domain))
    if expression.names <= {"value"}:
        return RegionMeans(domain, scale * _raster(source, domain, potential, expression))
    if (found := split(outer)) is None:
        warn(
            f"In {values.show(text)}, value is the mean of the pixels round each node, which is "
            "wrong for class codes. To work on pixels, add or multiply parts that hold value "
            'alone, like "(value == 10) * x".'
        )
    outer, parts = (
        found if found and found[1] else (outer, {"value": Expression("value", ["value"])})
    )
    means = {name: _raster(source, domain, potential, part, name) for name, part in parts.items()}
    return MeansFormula(domain, outer, means)


def _point_field(source: Mapping[str, Any], domain: Domain) -> Array:
    for option in RASTER_OPTIONS:
        if option in source:
            raise SettingError(f"{option} applies only to a raster. Remove it.")
    if not domain.fields:
        raise SettingError(
            f"field is {values.show(source['field'])}, but the mesh has no point fields. "
            "Use a mesh file that has them, or a raster or an expression."
        )
    return domain.fields[values.choice("field", source["field"], domain.fields)]


def _raster(
    source: Mapping[str, Any],
    domain: Domain,
    sloping: bool,
    expression: Expression | None = None,
    part: str = "",
) -> Array:
    """The means of the pixels, or of an `expression` of them, which may be a `part` of its text."""
    if not isinstance(source["raster"], str | os.PathLike):
        raise values.wrong("raster", source["raster"], "a file name, in quotes")
    options: dict[str, Any] = {}
    if "variable" in source:
        options["variable"] = values.label("variable", source["variable"])
    if "band" in source:
        options["band"] = values.whole("band", source["band"], 1)
    if "nodata" in source:
        if not values.is_number(source["nodata"]):
            raise values.wrong("nodata", source["nodata"], "the number that marks a gap")
        options["nodata"] = source["nodata"]
    if "fill" in source:
        check = values.label if isinstance(source["fill"], str) else values.number
        options["fill"] = check("fill", source["fill"])
    path, samples = Path(source["raster"]), _samples(domain)
    key, version = (
        (path, sloping, expression and expression.text, part, *options.items()),
        stamp(path),
    )
    if expression is not None:
        options["convert"] = lambda pixels: expression({"value": pixels}, len(pixels))
    if key not in samples or samples[key][0] != version:
        mesh = domain.points, domain.cells, domain.crs
        samples[key] = version, sample_raster(path, *mesh, sloping=sloping, **options)
    return samples[key][1]


@per_domain
def _samples(domain: Domain) -> dict[tuple[Any, ...], tuple[object, Array]]:
    """For each raster read so far, the version of its file and its nodal values."""
    return {}
