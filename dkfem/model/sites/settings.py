"""The settings that name a file of sites, and say how to read it."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from dkfem.domain.geo import OUTLINE_SUFFIXES, is_outline
from dkfem.model import values
from dkfem.model.values import SettingError, settle

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
FILE_KEYS = ("file", "skip", "move", "sheet", "layer", "crs")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", *_WORKBOOKS, *OUTLINE_SUFFIXES)


@dataclass(frozen=True)
class TableFile:
    """`skip` leaves out faulty rows, and `move` is how far a site may be moved onto the mesh."""

    file: Any
    skip: bool = False
    move: float | None = None
    sheet: str | None = None
    layer: str | None = None
    crs: Any = None
    count: str | bool | None = None
    species: str | bool | None = None

    def __post_init__(self) -> None:
        settle(self, values.flag, "skip")
        settle(self, lambda k, v: values.number(k, v, 0), "move", optional=True)
        settle(self, values.label, "sheet", "layer", optional=True)
        settle(self, _column, "count", "species", optional=True)
        if not (isinstance(self.crs, str | int | None) or hasattr(self.crs, "to_wkt")):
            raise values.wrong("crs", self.crs, 'a code in quotes, like "EPSG:4326"')
        if self.sheet and Path(self.file).suffix.lower() not in _WORKBOOKS:
            raise SettingError("sheet applies only to a spreadsheet. Remove it.")
        if self.layer and not is_outline(self.file):
            raise SettingError("layer applies only to a map's file. Remove it.")

    def written(self, **changes: Any) -> str:
        """What to type for these settings with some changes."""
        typed = getattr(self.file, "typed", None)
        given = {each.name: getattr(self, each.name) for each in fields(self)}
        given |= {"file": typed or os.fspath(self.file), "skip": self.skip or None} | changes
        given = {key: value for key, value in given.items() if value is not None}
        texts = {key: json.dumps(v, ensure_ascii=False, default=str) for key, v in given.items()}
        toml = f"{{ {', '.join(f'{key} = {text}' for key, text in texts.items())} }}"
        return toml if typed else f"{toml}, or in Python {given}"


def _column(key: str, value: Any) -> str | bool:
    if value is not False and not isinstance(value, str):
        raise values.wrong(key, value, "a column's heading in quotes, or false for none")
    return value and values.label(key, value)


def is_file(source: Any) -> bool:
    """Whether `source` is a path, or a table with one under `file`."""
    if isinstance(source, Mapping):
        paths = (value for key, value in source.items() if str(key).lower() == "file")
        return any(isinstance(path, str | os.PathLike) for path in paths)
    return isinstance(source, str | os.PathLike)


def table_file(source: Any, *keys: str) -> TableFile | None:
    """The settings, if `source` is a file. They may have further `keys`."""
    if not is_file(source):
        return None
    allowed = *FILE_KEYS, *keys
    given = values.table("", source, allowed) if isinstance(source, Mapping) else {"file": source}
    return TableFile(**given)
