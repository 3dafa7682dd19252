"""Quantities that vary over the domain, and perhaps in time."""

import inspect
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np

from dkfem.arrays import Array, Ints, frozen
from dkfem.domain import Domain, per_domain
from dkfem.domain.geo.projection import TURNED
from dkfem.errors import DkfemError, show_point, warn
from dkfem.model.expressions import Expression
from dkfem.model.values import LARGEST, digest, real_array, show

AXES = ("x", "y", "z")


class Field(ABC):
    """Values anywhere in a domain. `description` is a number or text that identifies them."""

    domain: Domain
    description: Any
    changes_in_time = False
    constant: float | None = None

    @abstractmethod
    def _at_nodes(self, t: float) -> Array: ...

    def at_nodes(self, t: float = 0.0) -> Array:
        """Nodal values, checked to be finite."""
        values = self._at_nodes(t)
        if not np.abs(values).max() < LARGEST:
            when = f" at t = {t:g}" if self.changes_in_time else ""
            raise not_finite(values, self.domain.points, when)
        return frozen(values)

    def in_cells(self, cells: Ints, barycentric: Array) -> Array:
        """Values (cell, point) at the same barycentric points of each cell."""
        return interpolate(self.domain, self._still, cells, barycentric)

    @cached_property
    def _still(self) -> Array:
        return self.at_nodes()


def interpolate(domain: Domain, nodal: Array, cells: Ints, barycentric: Array) -> Array:
    """The P1 interpolant (cell, point) at the same barycentric points of each cell."""
    return nodal[domain.cells[cells]] @ barycentric.T


def not_finite(values: Array, points: Array, when: str = "") -> DkfemError:
    first = np.flatnonzero(~(np.abs(values) < LARGEST))[0]
    return DkfemError(
        f"The field is {'NaN' if np.isnan(values[first]) else 'infinite or huge'} at "
        f"{show_point(points[first])}{when}. Give it a finite value everywhere: fill gaps in the "
        "data, and guard divisions, roots and logarithms with where() or max()."
    )


class Nodal(Field):
    """One value, or one for each node with linear interpolation between them."""

    def __init__(self, domain: Domain, values: Any) -> None:
        self.domain = domain
        self._values = real_array(values, "Nodal values")
        nodes = len(domain.points)
        if self._values.ndim == 0:
            self.description = self.constant = float(self._values)
        elif self._values.shape in ((nodes,), (nodes, 1)):
            self._values = self._values.ravel()
            self.description = digest(self._values)
        else:
            raise DkfemError(
                f"The values have shape {self._values.shape}, but the mesh has {nodes} nodes. "
                "Give one value for each row of domain.points, or an expression."
            )

    def _at_nodes(self, t: float) -> Array:
        return self._values if self._values.ndim else np.full(len(self.domain.points), self._values)


@per_domain
def _lonlat(domain: Domain) -> Array:
    return np.ascontiguousarray(domain.unproject(domain.points).T)


def _check_longitudes(domain: Domain, text: str) -> None:
    """Warn if the writer of an expression may expect lon to run otherwise than it does."""
    lon = _lonlat(domain)[0]
    numbers = np.array(re.findall(r"(?<![\w.])\d+\.?\d*", text), float)
    west, east = lon.min(), lon.max()
    if 360 in numbers and "%" in text:
        return
    if np.ptp(lon[domain.cells], axis=1).max() > 180 or (west < -150 and east > 150):
        cause = "jumps from 180 to -180 on this map"
    elif west < 0 and (
        ((numbers > max(180, west + 350)) & (numbers < min(360, east + 370))).any()
        or (TURNED in domain.notes and not ((-numbers >= west) & (-numbers <= min(east, -1))).any())
    ):
        cause = f"is {west:.4g} to {east:.4g} on this map"
    else:
        return
    warn(f"In '{text}', lon runs from -180 to 180, and {cause}. For 0 to 360, write (lon % 360).")


def parse_formula(domain: Domain, text: str, *more: str) -> Expression:
    """An expression in the names that have a meaning on the domain, and `more`."""
    fields = [name for name, values in domain.fields.items() if values.ndim == 1]
    return Expression(text, [*AXES, "t", *(("lon", "lat") if domain.crs else ()), *fields, *more])


class Formula(Field):
    """An expression in the coordinates, the mesh's point fields, t, and `value` if given."""

    def __init__(self, domain: Domain, text: str, value: Array | None = None) -> None:
        self.domain = domain
        data = {name: values for name, values in domain.fields.items() if values.ndim == 1}
        data |= {} if value is None else {"value": value}
        self._expression = parse_formula(domain, text, *data)
        names = sorted(self._expression.names - {*AXES, "t"})
        self._data = {
            name: data[name] if name in data else _lonlat(domain)[("lon", "lat").index(name)]
            for name in names
        }
        self._geographic = [name for name in names if name not in data]
        if "lon" in self._geographic:
            _check_longitudes(domain, text)
        self.description = f"{text} [{digest(*self._data.values())}]" if names else text
        self.changes_in_time = "t" in self._expression.names
        if not self._expression.names:
            self.constant = float(self._expression({}, 1)[0])
        for axis in self._expression.names.intersection(AXES[domain.dimension :]):
            self._data[axis] = np.zeros(len(domain.points))
        for axis, coordinates in zip(AXES, domain.points.T, strict=False):
            if axis in self._expression.names:
                self._data[axis] = coordinates

    def _at_nodes(self, t: float) -> Array:
        return self._expression({**self._data, "t": t}, len(self.domain.points))

    def _variable_in_cells(self, name: str, cells: Ints, barycentric: Array) -> Array:
        return interpolate(self.domain, self._data[name], cells, barycentric)

    def in_cells(self, cells: Ints, barycentric: Array) -> Array:
        domain = self.domain
        values = {name: self._variable_in_cells(name, cells, barycentric) for name in self._data}
        if self._geographic:
            # Across the date line and round a pole, degrees are far from linear in a cell.
            astride = np.ptp(_lonlat(domain)[0][domain.cells[cells]], axis=1) > 180
            points = barycentric @ domain.points[domain.cells[cells[astride]]]
            for name, exact in zip(("lon", "lat"), domain.unproject(points).T, strict=True):
                if name in self._geographic:
                    values[name][astride] = exact.reshape(points.shape[:2])
        values = {name: each.ravel() for name, each in values.items()}
        return self._expression(values, len(cells) * len(barycentric)).reshape(len(cells), -1)


def _required_parameters(function: Callable[..., Any]) -> Collection[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ["x"]
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    needed = [
        each.name
        for each in parameters
        if each.kind in positional and (each.default is each.empty or each.name == "t")
    ]
    return needed or ["x"]


def call_user(function: Callable[..., Any], arguments: list[Any], size: int, usage: str) -> Array:
    """The `size` values of a user's function. `usage` says how it is called."""
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments)
    except Exception as error:
        raise DkfemError(f"The function raised {show(error)}. {usage}") from error
    values = real_array(result, "The function's result")
    if values.shape not in ((), (size,), (1, size), (size, 1)):
        raise DkfemError(f"The function gave shape {values.shape} for {size} points. {usage}")
    return values.ravel() if values.ndim else np.full(size, values)


class Function(Field):
    """f(x) or f(x, t) with x of shape (dimension, points); or f(x, y, ...), one array an axis."""

    _USAGE = (
        "It is called as f(x) or f(x, t), with arrays x[0], x[1], ... for the axes, or as "
        "f(x, y, ...) if its parameters have those names, and must give one value a point."
    )

    def __init__(self, domain: Domain, function: Callable[..., Any]) -> None:
        self.domain = domain
        self._function = function
        self._names = list(_required_parameters(function))
        self._by_axis = "y" in self._names and set(self._names) <= {*AXES, "t"}
        if not self._by_axis and self._names[1:] not in ([], ["t"], ["time"]):
            raise DkfemError(f"The function takes ({', '.join(self._names)}). {self._USAGE}")
        self.changes_in_time = "t" in self._names if self._by_axis else len(self._names) == 2
        self.description = "function"

    def _evaluate(self, x: Array, t: float) -> Array:
        arguments: list[Any] = [x, t][: len(self._names)]
        if self._by_axis:
            known = {"t": t, **dict(zip(AXES, x, strict=False))}
            arguments = [known.get(name, np.zeros(x.shape[1])) for name in self._names]
        return call_user(self._function, arguments, x.shape[1], self._USAGE)

    def _at_nodes(self, t: float) -> Array:
        return self._evaluate(self.domain.points.T.copy(), t)

    def in_cells(self, cells: Ints, barycentric: Array) -> Array:
        x = [interpolate(self.domain, axis, cells, barycentric) for axis in self.domain.points.T]
        return self._evaluate(np.reshape(x, (len(x), -1)), 0.0).reshape(len(cells), -1)


class Equilibrium(Nodal):
    """Boltzmann's density exp(−V/D), for the P1 interpolant of V and D = σ²/2."""

    def __init__(self, domain: Domain, potential: Array, sigma: float) -> None:
        super().__init__(domain, (potential.min() - potential) / (sigma**2 / 2))
        self.description = "equilibrium"

    def _at_nodes(self, t: float) -> Array:
        return np.exp(self._values)

    def in_cells(self, cells: Ints, barycentric: Array) -> Array:
        return np.exp(interpolate(self.domain, self._values, cells, barycentric))


class Keyframes(Field):
    """Fields at increasing times: linear in between, constant before and after."""

    changes_in_time = True

    def __init__(self, domain: Domain, times: list[float], frames: list[Array]) -> None:
        self.domain = domain
        self._times = np.array(times)
        self._frames = frames
        self.description = digest(self._times, *frames)

    def _at_nodes(self, t: float) -> Array:
        position = float(np.interp(t, self._times, np.arange(len(self._times))))
        before, weight = int(position), position % 1
        if weight == 0:
            return self._frames[before]
        return (1 - weight) * self._frames[before] + weight * self._frames[before + 1]
