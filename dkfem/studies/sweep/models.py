"""The model at each point of a sweep."""

import inspect
import os
from collections.abc import Callable, Collection
from typing import Any

from dkfem.model import Model
from dkfem.support.errors import DkfemError

type Source = str | os.PathLike[str] | Model | Callable[..., Model]
type Builder = Callable[[dict[str, Any], Model | None], Model]
"""From a point's values, and the model of another point from which to take what is the same."""

_PARAMETER = "parameters."


def _from_file(path: str | os.PathLike[str]) -> Builder:
    return lambda values, other: (
        Model.from_file(path, values) if other is None else other.overridden(values)
    )


def _from_model(model: Model, keys: Collection[str]) -> Builder:
    for key in keys:
        if "." in key and not key.startswith(_PARAMETER):
            raise DkfemError(
                f"'{key}' is a key of a model file, but sweep was given a Model. Give it the "
                "file's path, or a function that builds a Model from the values, or make the "
                "number one of the model's parameters."
            )

    def build(values: dict[str, Any], other: Model | None) -> Model:
        changes = {key: value for key, value in values.items() if "." not in key}
        named = {key.removeprefix(_PARAMETER): values[key] for key in values.keys() - changes}
        if named:
            changes["parameters"] = {**changes.get("parameters", {}), **named}
        # Each point sets the same keys, unless a whole table of parameters is one of them.
        return (model if other is None or "parameters" in values else other).replace(**changes)

    return build


def builder(source: Source, keys: Collection[str]) -> Builder:
    """How to get the models of a file, a model or a function."""
    if isinstance(source, str | os.PathLike):
        return _from_file(source)
    if isinstance(source, Model):
        return _from_model(source, keys)
    try:
        inspect.signature(source).bind(**dict.fromkeys(keys))
    except TypeError as error:
        raise DkfemError(
            f"sweep cannot use {source!r}: {error}. Give the path of a model file, or a function "
            "that takes the keys of vary as arguments and returns a Model."
        ) from error
    return lambda values, other: source(**values)
