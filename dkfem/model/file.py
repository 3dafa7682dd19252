"""A model file: its tables as the arguments of `Model`, and back."""

import copy
import dataclasses
import os
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from dkfem.model import document, parameters, values
from dkfem.model.domain_table import domain_in
from dkfem.model.inputs import InputFile, taken
from dkfem.model.parts import same
from dkfem.model.values import SettingError
from dkfem.support.errors import blaming, suggest
from dkfem.support.text import read_text

_TABLES = (
    "name", "places", "parameters", "fields", "domain", "motion", "species", "rules", "jumps",
    "events", "time", "regions", "observe", "galerkin", "observations",
)  # fmt: skip
_MOTION = ("sigma", "potential", "drift", "absorb", "pair")
_MOST_WRITTEN = 10_000  # numbers of an array that are written into a file's text


@dataclass(frozen=True, eq=False)
class ModelFile:
    """A file as it was read, and the values by dotted key that replace some of its own."""

    path: Path
    real_path: str
    text: str
    tables: dict[str, Any]
    overrides: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path, overrides: Mapping[str, Any]) -> Self:
        text = read_text(path)
        with blaming(path):
            return cls(path, os.path.realpath(path), text, document.parse(text), dict(overrides))

    def overridden(self, overrides: Mapping[str, Any]) -> Self:
        """The same file with other overrides."""
        return dataclasses.replace(self, overrides=dict(overrides))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What the file and the overrides say of each argument of `Model`."""
        touched = {str(key).partition(".")[0].lower() for key in self.overrides}
        tables = {
            k: copy.deepcopy(v) if k.lower() in touched else v for k, v in self.tables.items()
        }
        for key, value in self.overrides.items():
            document.override(tables, key, _keeping_prior(tables, str(key), value))
        for key in tables.keys() & _MOTION:
            raise SettingError(f"{key} is not in a table. Put it under [motion].")
        tables = values.table("", tables, _TABLES)
        for key, header in ("domain", "[domain]"), ("species", "[species.NAME]"):
            if key not in tables:
                raise SettingError(
                    f"{key} is missing. Add a table {header}; `dkfem example` shows one."
                )
        motion = values.table("motion", tables.pop("motion", {}), _MOTION)
        return {"name": self.path.stem} | tables | motion

    def named_fields(self) -> list[str]:
        """The names under the file's own [fields], whatever the overrides add."""
        return [unicodedata.normalize("NFC", name) for name in _table(self.tables, "fields")]

    def differing_from(self, other: "ModelFile") -> dict[str, Any]:
        """The settings that are not those of this file with other values for the same keys."""
        unset = {key: 0 if key == "potential" else None for key in other.settings}
        settings, before = unset | self.settings, other.settings
        return {
            key: value
            for key, value in settings.items()
            if not (key in before and (value is before[key] or same(value, before[key])))
        }

    def arguments(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Settings as arguments of `Model`: with a domain, and with files found from this one."""
        folder = self.path.parent
        if os.path.realpath(self.path) != self.real_path:  # the working folder has changed
            folder = Path(self.real_path).parent
        given = {
            key: taken(value, key, folder) for key, value in settings.items() if key != "domain"
        }
        return given | (
            {"domain": domain_in(settings["domain"], folder)} if "domain" in settings else {}
        )

    def text_with(self, replaced: Mapping[str, Any]) -> str | None:
        """The file with the overrides and these arguments. None if text cannot hold them."""
        if not (self.overrides or replaced):
            return self.text
        import tomli_w

        try:
            settings = self._plain({**self.settings, **replaced})
        except TypeError:
            return None
        settings["motion"] = {key: settings.pop(key) for key in _MOTION if key in settings}
        named = settings.get("parameters", {})
        if any(isinstance(each, dict) for each in named.values()):  # tables are written last
            named.update({k: v if isinstance(v, dict) else {"value": v} for k, v in named.items()})
        changed = values.label("", ", ".join([*map(str, self.overrides), *sorted(replaced)]))
        text = tomli_w.dumps({key: settings[key] for key in _TABLES if key in settings})
        return f"# {self.path.name!r}, with other values for {changed}\n{text}"

    def _plain(self, value: Any) -> Any:
        if isinstance(value, os.PathLike):
            path = value.path if isinstance(value, InputFile) else value
            return os.path.relpath(os.path.realpath(path), os.path.dirname(self.real_path))
        if dataclasses.is_dataclass(value):
            value = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        if isinstance(value, np.generic | np.ndarray) and value.size <= _MOST_WRITTEN:
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): self._plain(each) for key, each in value.items() if each is not None}
        if isinstance(value, list | tuple):
            return [self._plain(each) for each in value]
        if not isinstance(value, str | int | float):
            raise TypeError
        return value


def _table(tables: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The table of this name in any case, or an empty one."""
    found = next((each for key, each in tables.items() if key.lower() == name), None)
    return found if isinstance(found, dict) else {}


def _keeping_prior(tables: Mapping[str, Any], key: str, value: Any) -> Any:
    """The value to put under a key. A parameter must be one of the file's, and keeps its prior."""
    table, name, *below = [*key.split("."), ""]
    known = _table(tables, "parameters")
    if key in known and key.lower() not in _TABLES:
        raise SettingError(f"{key} is not a key of the file. Did you mean 'parameters.{key}'?")
    if table.lower() != "parameters" or not name:
        return value
    if name not in known:
        remedy = suggest(name, known)
        raise SettingError(f"{key} cannot be set: the file has no parameter '{name}'. {remedy}")
    if len(below) == 1:
        return parameters.with_value(known[name], value)
    known[name] = parameters.with_value(known[name], {})
    return value
