"""The model file's tables, turned into the arguments of `Model`."""

import json
import os
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from dkfem.domain import Domain
from dkfem.domain.geo import OUTLINE_OPTIONS, is_outline
from dkfem.domain.geo.files import sidecars
from dkfem.domain.mesh_reading import companions
from dkfem.errors import DkfemError, blaming
from dkfem.model import document, values
from dkfem.model.field_sources import is_file_name
from dkfem.model.values import SettingError, naming
from dkfem.text import stamp

_PASSED_ON = ("species", "rules", "time", "places", "regions", "observe", "galerkin", "name")
_MOTION = ("sigma", "potential", "pair")
_SHAPES = {
    "interval": "[a, b]",
    "rectangle": "[[x0, y0], [x1, y1]]",
    "box": "[[x0, y0, z0], [x1, y1, z1]]",
}
_FIELD_KEYS = ("potential", "density", "rate", "fields", "regions")
_FILE_KEYS = ("raster", "positions", "places", "file")


def arguments(source: str, path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Model` that the text of the file at `path` gives."""
    tables = document.parse(source)
    for key, value in overrides.items():
        document.override(tables, key, value)
    for key in tables.keys() & _MOTION:
        raise SettingError(f"{key} is not in a table. Put it under [motion].")
    tables = values.table("", tables, ("domain", "motion", *_PASSED_ON))
    for key, header in ("domain", "[domain]"), ("species", "[species.NAME]"):
        if key not in tables:
            raise SettingError(
                f"{key} is missing. Add a table {header}; `dkfem example` shows one."
            )
    given = values.table("motion", tables.pop("motion", {}), _MOTION) | {"name": path.stem} | tables
    domain = given.pop("domain")
    given = {key: _anchor(value, key, path.parent) for key, value in given.items()}
    return given | {"domain": _domain(domain, path.parent)}


def _locate(name: str, folder: Path) -> Path:
    """The file that a name means, though it was typed on Windows or stored by macOS."""
    name = os.path.expanduser(name.strip().replace("\\", "/").replace("\0", ""))
    path, decomposed = folder / name, folder / unicodedata.normalize("NFD", name)
    return decomposed if not os.path.exists(path) and os.path.exists(decomposed) else path


def _anchor(value: Any, key: str, folder: Path, depth: int = 0) -> Any:
    """`value` with its file names made into paths, relative to the model file's folder."""
    if depth > 12:
        raise values.wrong(key, value, "less deeply nested")
    if isinstance(value, dict):
        # Each region, and the file of places or positions, is read as its table's key would be.
        keys = {name: str(name).lower() for name in value}
        if key == "regions" and not depth:
            keys = dict.fromkeys(value, key)
        elif key in _FILE_KEYS:
            keys = {name: key if each == "file" else each for name, each in keys.items()}
        return {name: _anchor(each, keys[name], folder, depth + 1) for name, each in value.items()}
    if isinstance(value, list):
        return [_anchor(each, key, folder, depth + 1) for each in value]
    if isinstance(value, str) and (
        key in _FILE_KEYS or (key in _FIELD_KEYS and is_file_name(value))
    ):
        path = values.FileName(_locate(value, folder))
        path.typed = value
        return path
    return value


def _domain(source: Any, folder: Path) -> Domain:
    settings = values.table("domain", source, (*_SHAPES, "file", "size", *OUTLINE_OPTIONS))
    kinds = [key for key in (*_SHAPES, "file") if key in settings]
    if len(kinds) != 1:
        raise SettingError(
            f"domain has {' and '.join(kinds) or 'no shape'}. "
            "Give exactly one of interval, rectangle, box and file."
        )
    if "size" in settings:
        settings["size"] = values.positive("domain.size", settings["size"])
    kind, version = kinds[0], tuple[int, ...]()
    if kind == "file":
        if not isinstance(settings["file"], str | os.PathLike):
            raise values.wrong("domain.file", settings["file"], "a file name, in quotes")
        path = _locate(os.fspath(settings["file"]), folder)
        settings["file"] = str(path)
        with naming("domain.file"):
            version = stamp(path)
            with blaming(path):
                others = sidecars(path) if is_outline(path) else companions(path)
            for other in others:
                version += stamp(other)
    else:
        values.table("domain", settings, required=("size",))
        for key in settings.keys() & OUTLINE_OPTIONS:
            raise SettingError(f"domain.{key} applies only to a file, not to {kind}. Remove it.")
        settings[kind] = _corners(kind, settings[kind])
    text = json.dumps(settings, sort_keys=True, default=_listed)
    try:
        return _built(kind, text, version)
    except DkfemError as error:
        raise SettingError(
            f"{'domain.file' if kind == 'file' else 'domain'}: {error}"
        ) from error.__cause__


def _listed(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _corners(kind: str, source: Any) -> Any:
    dimension = list(_SHAPES).index(kind) + 1
    try:
        corners = values.real_array(source, "The corners")
    except DkfemError:
        corners = None
    if corners is None or corners.shape != ((2,) if dimension == 1 else (2, dimension)):
        raise values.wrong(f"domain.{kind}", source, f"numbers in the form {_SHAPES[kind]}")
    return corners


@lru_cache(maxsize=2)
def _built(kind: str, text: str, version: object) -> Domain:
    """Equal settings give the same object, and with it all that was worked out for that mesh."""
    settings = json.loads(text)
    shape = settings.pop(kind)
    if kind == "file":
        return Domain.from_file(shape, **settings)
    return getattr(Domain, kind)(*shape, **settings)
