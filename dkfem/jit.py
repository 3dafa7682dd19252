"""The two ways in which dkfem compiles a function."""

from collections.abc import Callable
from typing import Any, cast

import numba

# No reassociation and no "finite maths": results must not depend on how a loop was vectorised,
# and checks for NaN must stay in.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "nogil": True}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on arrays, and cache the machine code on disk."""
    return cast(F, numba.njit(cache=True, **_OPTIONS)(function))


def inline[F: Callable[..., Any]](function: F) -> F:
    """Compile a small helper into the kernels that call it."""
    return cast(F, numba.njit(cache=True, forceinline=True, **_OPTIONS)(function))
