"""Array types for signatures, and two conversions that all layers use."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Array = NDArray[Any]

# Compiled code mixes signed and unsigned indices. numba's `int` leaves an unsigned one as it is.
signed = cast(Callable[[Any], int], np.int64)


def frozen[A: Array](array: A) -> A:
    """The same array, now read-only."""
    array.flags.writeable = False
    return array
