"""Sites and agents' positions, from longitude and latitude or mesh coordinates."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dkfem.arrays import Array, frozen
from dkfem.domain import Domain
from dkfem.errors import DkfemError, blaming, show_point, suggest, warn
from dkfem.model import values
from dkfem.model.fields import AXES
from dkfem.model.shore import ashore
from dkfem.model.tables import Table, read_table
from dkfem.model.values import naming, show

_LONLAT = ("lon", "lat")
_GRID = ("easting", "northing")


def usual_axes(domain: Domain) -> tuple[str, ...]:
    """What bare coordinates mean. A map in km was projected from longitude and latitude."""
    return _LONLAT if domain.crs and domain.unit == "km" else AXES[: domain.dimension]


def _in_degrees(coordinates: Array) -> Array:
    return (np.abs(coordinates) <= (360, 90)).all(axis=1)


def _fits_as_lonlat(domain: Domain, coordinates: Array) -> bool:
    """Whether most of the points would be in the domain if they were longitude and latitude."""
    if not domain.crs or domain.dimension != 2 or not _in_degrees(coordinates).all():
        return False
    try:
        points = domain.project(coordinates[:1000])
    except DkfemError:
        return False
    return bool((domain.locate(points)[0] >= 0).mean() >= 0.5)


def _on_land(
    domain: Domain, given: Array, axes: Sequence[str], name: Callable[[int], str]
) -> Array:
    """Mesh coordinates inside the domain, for points given along `axes`."""

    def describe(row: int) -> str:
        return f"{name(row)} at ({', '.join(axes)}) = {show_point(given[row])}"

    if not len(given):
        return given
    for row in np.flatnonzero(~(np.abs(given) < values.LARGEST).all(axis=1)).tolist():
        raise DkfemError(f"{describe(row)} is not finite. Give numbers for its coordinates.")
    points, remedy = given, "Move it inside, or check its units."
    if tuple(axes) == _LONLAT:
        for row in np.flatnonzero(~_in_degrees(given)).tolist():
            raise DkfemError(
                f"{describe(row)} is not a longitude and latitude in degrees. Put longitude "
                "first, or for mesh coordinates write { x = ..., y = ... }."
            )
        points, remedy = (
            domain.project(given),
            "Move it onto land, and check that longitude is first.",
        )
        for row in np.flatnonzero(~np.isfinite(points).all(axis=1)).tolist():
            raise DkfemError(f"{describe(row)} is off the map. {remedy}")
    elif _fits_as_lonlat(domain, given):
        remedy = "For longitude and latitude, name the coordinates lon and lat."
    return frozen(ashore(domain, points, describe, remedy))


def _axes_among(names: Sequence[str], domain: Domain) -> tuple[str, ...] | None:
    """The set of coordinates to use, of those that a table has."""
    options = [AXES[: domain.dimension]]
    if domain.dimension == 2:
        options = [_LONLAT, _GRID, *options] if domain.crs else [*options, _GRID, _LONLAT]
    return next((axes for axes in options if set(axes) <= set(names)), None)


def site(source: Any, domain: Domain, name: str = "The site") -> Array:
    """One point, from bare coordinates or a table like { lon = 39.1, lat = 36.5 }."""
    axes: tuple[str, ...] | None = usual_axes(domain)
    form = f"[{', '.join(usual_axes(domain))}]"
    if isinstance(source, Mapping):
        axes = _axes_among(list(source), domain) if len(source) == domain.dimension else None
        numbers = [source[axis] for axis in axes or ()]
    else:
        numbers = list(source) if values.is_list(source) else [source]
    if not axes or len(numbers) != len(axes) or not all(map(values.is_number, numbers)):
        other = ", { lon = ..., lat = ... } or { x = ..., y = ... }" if domain.crs else ""
        raise DkfemError(f"{show(source)} is not a point of this domain. Write {form}{other}.")
    point = [[values.number(axis, each) for axis, each in zip(axes, numbers, strict=True)]]
    return _on_land(domain, np.array(point), axes, lambda _: name)[0]


def _table_points(table: Table, domain: Domain, name: Callable[[int], str]) -> Array:
    axes = _axes_among(table.header, domain)
    if axes is None:
        wanted = ", ".join(AXES[: domain.dimension]) + (" (or lon, lat)" if domain.crs else "")
        raise DkfemError(f"{table.path} lacks coordinates. Add a header with the columns {wanted}.")
    coordinates = table.numbers(axes)
    if len(coordinates) and axes == AXES[:2] and _fits_as_lonlat(domain, coordinates):
        raise DkfemError(
            f"{table.path} has columns x and y that look like longitude and latitude. "
            "Name them lon and lat, or if they are mesh coordinates, easting and northing."
        )
    return _on_land(domain, coordinates, axes, name)


def places(source: Any, domain: Domain) -> dict[str, Array]:
    """Named sites, from a table of names and points or from a CSV file."""
    if isinstance(source, str | os.PathLike):
        with naming("places"):
            return _places_in(read_table(source), domain)
    found = {}
    for key, point in values.table("places", {} if source is None else source).items():
        name = values.label("places", key)
        with naming(f"places.{name}"):
            found[name] = site(point, domain, show(name))
    return found


def _places_in(table: Table, domain: Domain) -> dict[str, Array]:
    labels = [each for each in table.header if each and each not in (*AXES, *_LONLAT, *_GRID)]
    if not labels:
        raise DkfemError(
            f"{table.path} lacks a header with names and coordinates. "
            f"Head its columns name, {', '.join(usual_axes(domain))}."
        )
    rows: dict[str, int] = {}
    for row, text in enumerate(table.texts("name" if "name" in labels else labels[0])):
        with blaming(table.where(row)):
            name = values.label("name", text)
        if rows.setdefault(name, row) != row:
            raise DkfemError(f"{table.where(row)}: {show(name)} comes twice. Rename or remove one.")
    names = list(rows)
    points = _table_points(table, domain, lambda row: f"{table.where(row)}: {show(names[row])}")
    return dict(zip(names, points, strict=True))


def agent_positions(source: Any, species: str, names: Sequence[str], domain: Domain) -> Array:
    """Positions from an array, or from a CSV file: all its rows, or those of this `species`."""
    axes = usual_axes(domain)
    if isinstance(source, str | os.PathLike):
        table = read_table(source)
        if (
            not table.header
            and table.rows
            and all(sum(map(bool, row)) == len(axes) for row in table.rows)
        ):
            table = dataclasses.replace(table, header=list(axes))
        if "count" in table.header:
            warn(f"{table.path}: Its column 'count' is not used. Each row is one agent.")
        if "species" in table.header:
            table = _rows_of(table, species, names)
        return _table_points(table, domain, lambda row: f"{table.where(row)}: The agent")
    given = values.real_array(source, "The positions")
    if given.size == 0 or (given.ndim == 1 and len(axes) == 1):
        given = given.reshape(-1, len(axes))
    if given.shape[1:] != (len(axes),):
        raise DkfemError(
            f"The array has shape {given.shape}. Give a row [{', '.join(axes)}] for each agent."
        )
    return _on_land(domain, given, axes, lambda row: f"Agent {row}")


def _rows_of(table: Table, species: str, names: Sequence[str]) -> Table:
    kinds = table.texts("species")
    known = {name.casefold(): name for name in names} | {name: name for name in names}
    meaning = {}
    for kind in dict.fromkeys(kinds):
        text = " ".join(kind.split())
        meaning[kind] = known.get(text) or known.get(text.casefold())
        if meaning[kind] is None:
            raise DkfemError(
                f"{table.where(kinds.index(kind))}: {show(kind)} is not among the species. "
                + suggest(text, names)
            )
    kept = [row for row, kind in enumerate(kinds) if meaning[kind] == species]
    rows, lines = [table.rows[row] for row in kept], [table.lines[row] for row in kept]
    return dataclasses.replace(table, rows=rows, lines=lines)
