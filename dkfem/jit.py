"""The two ways in which dkfem compiles a function."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba

# No reassociation and no "finite maths": results must not depend on how a loop was vectorised,
# and checks for NaN must stay in.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "nogil": True}
_IMPORT = re.compile(rb"^from dkfem\.([\w.]+) import", re.MULTILINE)


@cache
def _stamp(path: Path) -> str:
    """A digest of a module with kernels, and of those with kernels that it imports from."""
    source = path.read_bytes() if path.is_file() else b""
    imported = [name.decode() for name in _IMPORT.findall(source)]
    if "jit" not in imported:
        return ""
    others = (Path(__file__).parent / f"{name.replace('.', '/')}.py" for name in imported)
    return hashlib.sha256(source + "".join(map(_stamp, others)).encode()).hexdigest()


def _compiled[F: Callable[..., Any]](function: F, **options: Any) -> F:
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # with no folder to write to, each process compiles for itself
        compiled.enable_caching()
    # numba looks only at the function's own file, and would keep the old code of its callees.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None:
        index._source_stamp = index._source_stamp, _stamp(Path(function.__code__.co_filename))
    return cast(F, compiled)


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on arrays, and cache the machine code on disk."""
    return _compiled(function)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a small helper into the kernels that call it."""
    return _compiled(function, forceinline=True)
