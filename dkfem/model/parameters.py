"""A model's named numbers, and what is believed of them before a fit."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dkfem.model import values
from dkfem.model.expressions import Expression
from dkfem.model.values import SettingError, naming, show
from dkfem.support.errors import DkfemError, suggest

_RESERVED = ("x", "y", "z", "t", "lon", "lat", "and", "or", "not", "equilibrium", "boundary")
_PRIORS = {"uniform": "a, b", "loguniform": "a, b", "normal": "mean, sd"}


@dataclass(frozen=True)
class Prior:
    """A distribution by its `kind`, with its two ends or its mean and standard deviation."""

    kind: str
    a: float
    b: float

    @property
    def median(self) -> float:
        if self.kind == "normal":
            return self.a
        return math.sqrt(self.a * self.b) if self.kind == "loguniform" else (self.a + self.b) / 2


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
        raise SettingError(
            f"{table}: {show(name)} cannot be used in an expression. "
            "Start it with a letter, and use only letters, digits and '_'."
        )
    if plain in _RESERVED:
        raise SettingError(f"{table}: '{text}' already has a meaning. Choose another name.")
    return text


def _prior(text: Any) -> Prior:
    forms = ", ".join(f"{kind}({arguments})" for kind, arguments in _PRIORS.items())
    match = re.fullmatch(r"(\w+) ?\(([^,]+),([^,]+)\)", values.label("prior", text))
    if not match or match[1].lower() not in _PRIORS:
        raise values.wrong("prior", text, f"one of {forms}")
    with naming("prior"):
        a, b = (float(Expression(each, ())({}, 1)[0]) for each in match.groups()[1:])
    kind, a, b = match[1].lower(), values.number("prior", a), values.number("prior", b)
    needs = {"uniform": "a < b", "loguniform": "0 < a < b", "normal": "sd > 0"}[kind]
    if not {"uniform": a < b, "loguniform": 0 < a < b, "normal": b > 0}[kind]:
        raise values.wrong("prior", text, f"{kind}({_PRIORS[kind]}) with {needs}")
    return Prior(kind, a, b)


def _parameter(key: str, source: Any) -> Parameter:
    prior = None
    if isinstance(source, Mapping):
        settings = values.table(key, source, ("value", "prior"))
        with naming(key):
            prior = _prior(settings["prior"]) if "prior" in settings else None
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


def merged(table: Any, changes: Any) -> dict[str, Any]:
    """A table of parameters with some of them changed or added."""
    settings = {checked_name("parameters", name): each for name, each in (table or {}).items()}
    for name, new in values.table("parameters", {} if changes is None else changes).items():
        name = checked_name("parameters", name)
        settings[name] = with_value(settings.get(name), new)
    return settings


def unknown(name: Any, known: Any) -> DkfemError:
    """The error for setting a parameter that the model does not have."""
    return DkfemError(
        f"The model has no parameter {show(name)}. {suggest(str(name), known)} "
        "To add one, give it together with what uses it."
    )
