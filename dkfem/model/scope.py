"""The names that a model's expressions may use: parameters with their priors, and fields."""

import dataclasses
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.model.expressions import Expression
from dkfem.model.fields import Field
from dkfem.model.priors import Prior, read_prior
from dkfem.support import values
from dkfem.support.errors import DkfemError, warn

_RESERVED = ("x", "y", "z", "t", "lon", "lat", "and", "or", "not", "equilibrium", "boundary")
_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2[12]\d{3}|\d{4}-0\d")


@dataclass(frozen=True)
class Parameter:
    """`value` is a number, or an expression in other parameters."""

    value: float | str
    prior: Prior | None = None


def checked_name(table: str, name: Any) -> str:
    """The name of a parameter or a field, which an expression must be able to spell."""
    text = values.label(table, name)
    plain = unicodedata.normalize("NFKC", text)
    if not (text.isidentifier() and re.fullmatch(r"[^\W\d]\w*", plain)):
        raise values.SettingError(
            f"{table}: {values.show(name)} cannot be used in an expression. "
            "Start it with a letter, and use only letters, digits and '_'."
        )
    if plain in _RESERVED:
        raise values.SettingError(f"{table}: '{text}' already has a meaning. Choose another name.")
    return text


def _parameter(key: str, source: Any) -> Parameter:
    prior = None
    if isinstance(source, Mapping):
        settings = values.table(key, source, ("value", "prior"))
        with values.naming(key):
            prior = read_prior("prior", settings["prior"]) if "prior" in settings else None
        if prior is None:
            values.table(key, settings, required=("value",))
        source, key = settings.get("value", prior and prior.median), f"{key}.value"
    if isinstance(source, np.ndarray) and source.size == 1:  # as optimisers hand them out
        source = source.item()
    return Parameter(source if isinstance(source, str) else values.number(key, source), prior)


def parameters_in(table: Any) -> dict[str, Parameter]:
    """Those of the argument `parameters`."""
    given = values.table("parameters", table)
    return {
        checked_name("parameters", n): _parameter(f"parameters.{n}", v) for n, v in given.items()
    }


def with_value(setting: Any, new: Any) -> Any:
    """A parameter's setting with a new one in its place. A mere value keeps the prior."""
    if setting is None or not (isinstance(setting, Mapping) or isinstance(new, Mapping)):
        return new
    tables = [each if isinstance(each, Mapping) else {"value": each} for each in (setting, new)]
    return {str(key).lower(): value for table in tables for key, value in table.items()}


def merged_parameters(table: Any, changes: Any) -> dict[str, Any]:
    """A table of parameters with some of them changed or added."""
    settings = {checked_name("parameters", name): each for name, each in (table or {}).items()}
    for name, new in values.table("parameters", {} if changes is None else changes).items():
        name = checked_name("parameters", name)
        settings[name] = with_value(settings.get(name), new)
    return settings


def _nothing(*_: object) -> None:
    return None


@dataclass(frozen=True)
class Scope:
    """A domain, with a model's `parameters` and named `fields`, which are looked up on demand."""

    domain: Domain
    parameters: Collection[str] = ()
    fields: Collection[str] = ()
    parameter: Callable[[str], float | None] = _nothing
    field: Callable[[str, bool], Field | None] = _nothing
    """Takes a name, and whether the field is to serve as a potential."""
    is_field: Callable[[str], object] = _nothing
    span: Callable[[], tuple[float, float] | None] = _nothing
    """The start and the end of the run."""
    time_unit: Callable[[], str | None] = _nothing

    def parse(self, text: str, own: Collection[str] = (), more: Collection[str] = ()) -> Expression:
        """An expression with the parameters' values in it.

        It may use its `own` variables, which hide parameters, and `more`, which do not.
        """
        measure = ("length", "area", "volume")[self.domain.dimension - 1]
        expression = Expression(text, [*own, *self.parameters, *more, measure])
        for name in sorted(expression.words & {*own} & {*self.parameters}):
            warn(
                f"In {values.show(text)}, '{name}' is this expression's own variable, and not the "
                "parameter of that name. Rename the parameter."
            )
        # Constants like pi are looked up too, since a later parameter or field may hide them.
        numbers = {name: self.parameter(name) for name in sorted(expression.words - {*own})}
        for name in sorted(expression.words & {"e", "pi", "π", measure}):
            self.is_field(name)
        if numbers.get(measure, 0) is None and measure not in more:
            numbers[measure] = self.domain.measure
        return expression.with_values({k: v for k, v in numbers.items() if v is not None})

    def number(self, key: str, value: Any, integer: bool = False) -> Any:
        """An expression's value, rounded if it must be an `integer`. All else is left as it is."""
        if not isinstance(value, str):
            return value
        with values.naming(key):
            if _DATE.fullmatch(value.strip()):
                raise DkfemError(
                    f"{values.show(value)} looks like a date, but would be read as arithmetic. "
                    'Give a number, with a time.unit like "days since 2024-01-01".'
                )
            expression = self.parse(value, more=self.fields)
            for name in expression.names:
                raise DkfemError(f"'{name}' is a field, and this is one number. Use a parameter.")
            number = float(expression({}, 1)[0])
            if not math.isfinite(number):
                raise DkfemError(f"{values.show(value)} comes to {number}. Make it finite.")
        return float(round(number)) if integer else number

    def coordinates(self, key: str, value: Any) -> Any:
        """Nested lists and tables of coordinates, with a number for each expression."""
        if isinstance(value, Mapping):
            return {name: self.coordinates(f"{key}.{name}", each) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return [self.coordinates(key, each) for each in value]
        return self.number(key, value)

    def settings[T](self, given: T, *keys: str) -> T:
        """A copy of a dataclass of settings, with the expressions under these keys evaluated."""
        texts = {key: value for key in keys if isinstance(value := getattr(given, key), str)}
        numbers = {key: self.number(key, text) for key, text in texts.items()}
        return dataclasses.replace(given, **numbers) if numbers else given  # type: ignore[type-var]
