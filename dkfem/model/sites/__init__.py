"""Sites and agents' positions, from longitude and latitude or mesh coordinates.

A site less than a cell outside the mesh is moved onto its edge, with a warning, and one further out
is an error. The modules that read files import pandas, and so are loaded only for a file.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.model import values
from dkfem.model.sites.axes import LONLAT, Coordinates, from_lonlat, possible_axes, usual_axes
from dkfem.model.sites.faults import Survey
from dkfem.model.sites.settings import TABLE_SUFFIXES, is_file, table_file
from dkfem.model.values import naming, show
from dkfem.support.arrays import Array, frozen
from dkfem.support.errors import DkfemError, warn

__all__ = ["TABLE_SUFFIXES", "agent_positions", "is_file", "places", "site", "usual_axes"]


def _surveyed(
    domain: Domain, given: Array, axes: Sequence[str], name: Callable[[int], str]
) -> Survey:
    points = from_lonlat(domain, given) if axes == LONLAT else given
    survey = Survey(domain, Coordinates(axes, given, points), name)
    survey.locate()
    return survey


def _inside(survey: Survey) -> Array:
    """The points, if all are in the domain or less than a cell from it."""
    if survey.faulty:
        remedy = "Give a position inside, and check its units."
        if survey.found.axes == LONLAT:
            remedy = "Put longitude first, or for mesh coordinates write { x = ..., y = ... }."
            remedy = f"Give a position on land. {remedy}"
        raise DkfemError(survey.report() + (survey.hint().strip() or remedy))
    if changes := survey.changes():
        warn(changes)
    return frozen(survey.points)


def _point(source: Any, domain: Domain) -> tuple[tuple[str, ...], list[float]]:
    """The axes and the numbers of bare coordinates, or of a table like { lon = 39, lat = 36 }."""
    axes = usual_axes(domain)
    if isinstance(source, Mapping):
        axes = next((each for each in possible_axes(domain) if set(each) == set(source)), ())
        numbers = [source[axis] for axis in axes]
    else:
        numbers = list(source) if values.is_list(source) else [source]
    if not axes or len(numbers) != len(axes) or not all(map(values.is_number, numbers)):
        form = f"[{', '.join(usual_axes(domain))}]"
        other = ", { lon = ..., lat = ... } or { x = ..., y = ... }" if domain.crs else ""
        raise DkfemError(f"{show(source)} is not a point of this domain. Write {form}{other}.")
    return axes, [values.number(axis, each) for axis, each in zip(axes, numbers, strict=True)]


def site(source: Any, domain: Domain) -> Array:
    """One point."""
    axes, point = _point(source, domain)
    return _inside(_surveyed(domain, np.array([point]), axes, lambda _: "The site"))[0]


def places(source: Any, domain: Domain) -> dict[str, Array]:
    """Named sites, from a table of names and points or from a file."""
    with naming("places"):
        if file := table_file(source):
            from dkfem.model.sites.named import places_in

            return places_in(file, domain)
    given = {}
    for key, point in values.table("places", {} if source is None else source).items():
        name = values.label("places", key)
        with naming(f"places.{name}"):
            given[name] = _point(point, domain)
    found = dict.fromkeys(given, np.empty(0))
    for axes in dict.fromkeys(axes for axes, _ in given.values()):
        found |= _named(domain, axes, {k: v[1] for k, v in given.items() if v[0] == axes})
    return found


def _named(domain: Domain, axes: Sequence[str], given: dict[str, list[float]]) -> dict[str, Array]:
    names = list(given)
    with naming("places"):
        survey = _surveyed(domain, np.array([*given.values()]), axes, lambda k: show(names[k]))
    with naming(f"places.{names[survey.sound.argmin()]}" if survey.faulty == 1 else "places"):
        return dict(zip(names, _inside(survey), strict=True))


def agent_positions(
    source: Any, species: str, names: Sequence[str], domain: Domain
) -> tuple[Array, Array]:
    """Points from an array or a file, and the number of agents of this `species` at each."""
    if file := table_file(source, "count", "species"):
        from dkfem.model.sites.agents import agents_in

        return agents_in(file, species, names, domain)
    if isinstance(source, Mapping):
        raise DkfemError('A table needs a file, like { file = "agents.csv", skip = true }.')
    axes, given = usual_axes(domain), values.real_array(source, "The positions")
    if given.size == 0 or (given.ndim == 1 and len(axes) == 1):
        given = given.reshape(-1, len(axes))
    if given.shape[1:] != (len(axes),):
        raise DkfemError(
            f"The array has shape {given.shape}. Give a row [{', '.join(axes)}] for each agent."
        )
    points = _inside(_surveyed(domain, given, axes, lambda row: f"Agent {row}"))
    return points, np.ones(len(points), dtype=np.int64)
