"""The two ways in which dkfem compiles a function, and the cache of the machine code."""

import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

from dkfem.support.surroundings import import_elsewhere

numba: Any = import_elsewhere("numba")
numba.core.config._config_fname = ""  # or it looks in the working folder before each compile

# No reassociation and no "finite maths": results must not depend on how a loop was vectorised,
# and checks for NaN must stay in.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "nogil": True}
_IMPORT = re.compile(rb"^from dkfem\.([\w.]+) import", re.MULTILINE)


@cache
def _stamp(path: Path) -> str:
    """A digest of a module with compiled code, and of those with such code that it imports from."""
    source = path.read_bytes() if path.is_file() else b""
    imported = [name.decode() for name in _IMPORT.findall(source)]
    if "support.jit" not in imported:
        return ""
    others = (Path(__file__).parents[1] / f"{name.replace('.', '/')}.py" for name in imported)
    return hashlib.sha256(source + "".join(map(_stamp, others)).encode()).hexdigest()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


class _Store:
    """Stands in for numba's index of one function's machine code.

    That index looks only at the function's own file, so it keeps the old code of callees. It also
    reuses the names of old files, which it then loads if the new ones could not be written. Here
    each file is named after all that went into it.
    """

    def __init__(self, index: Any, source: Path) -> None:
        self._folder = Path(index._cache_path)
        self._name = re.sub(r"-\d+", "", Path(index._index_name).stem)  # without the line's number
        self._version = _digest(numba.__version__, index._source_stamp, _stamp(source))

    def _file(self, key: object) -> Path:
        return self._folder / f"{self._name}.{self._version}.{_digest(key)}.nbc"

    def load(self, key: object) -> object:
        with suppress(Exception):  # missing or damaged, so it is compiled again
            stored, code = pickle.loads(self._file(key).read_bytes())
            return code if stored == key else None
        return None

    def save(self, key: object, code: object) -> None:
        draft = self._folder / f"{self._name}.{self._version}.{uuid.uuid4().hex}.tmp"
        with suppress(OSError):  # a full disk costs only a compile next time
            try:
                draft.write_bytes(numba.core.serialize.dumps((key, code)))
                os.replace(draft, self._file(key))
            finally:
                draft.unlink(missing_ok=True)
            for old in self._folder.glob(f"{self._name}.*"):
                if self._version not in old.name:
                    old.unlink()


def _compiled[F: Callable[..., Any]](function: F, **options: Any) -> F:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if dispatcher is not function:  # as it is with NUMBA_DISABLE_JIT
        with suppress(RuntimeError):  # with no folder to write to, each process compiles for itself
            dispatcher.enable_caching()
            source = Path(function.__code__.co_filename)
            dispatcher._cache._cache_file = _Store(dispatcher._cache._cache_file, source)
    return cast(F, dispatcher)


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on arrays, and cache the machine code on disk."""
    return _compiled(function)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a small helper into the compiled functions that call it."""
    return _compiled(function, forceinline=True)
