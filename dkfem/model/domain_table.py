"""The table [domain] of a model file."""

import json
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

from dkfem.domain import Domain
from dkfem.domain.geo import OUTLINE_OPTIONS, is_outline
from dkfem.domain.geo.files import sidecars
from dkfem.domain.mesh_files.reading import companions
from dkfem.model import values
from dkfem.model.inputs import locate
from dkfem.model.values import SettingError, naming
from dkfem.support.errors import DkfemError, blaming
from dkfem.support.text import stamp

_SHAPES = {
    "interval": "[a, b]",
    "rectangle": "[[x0, y0], [x1, y1]]",
    "box": "[[x0, y0, z0], [x1, y1, z1]]",
}


def domain_in(source: Any, folder: Path) -> Domain:
    """The domain that the table describes, with a file name relative to `folder`."""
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
        for key in sorted(settings.keys() & {"file", "backdrop"}):
            settings[key], stamps = _file(f"domain.{key}", settings[key], folder)
            version += stamps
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


def _file(key: str, name: Any, folder: Path) -> tuple[str, tuple[int, ...]]:
    """A file's path, and what changes when it or one of its companions does."""
    if not isinstance(name, str | os.PathLike):
        raise values.wrong(key, name, "a file name, in quotes")
    path = locate(os.fspath(name), folder)
    with naming(key):
        version = stamp(path)
        with blaming(path):
            others = sidecars(path) if is_outline(path) else companions(path)
        return str(path), version + tuple(part for other in others for part in stamp(other))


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
