"""Skipping the nodes that hold nobody."""

import numpy as np

from dkfem.support.arrays import Array, Ints
from dkfem.support.jit import inline


@inline
def occupied(counts: Array, lo: int, hi: int, nodes: Ints) -> int:
    """List the nodes from lo to hi that hold agents, and return how many there are."""
    found = 0
    for first in range(lo, hi, 128):
        n, held = counts[first : min(first + 128, hi)], 0
        listed, k = nodes[found:], np.uint64(0)
        for i in range(len(n)):
            held += n[i] != 0
        if held == len(n):
            for i in range(len(n)):
                listed[i] = first + i
        elif held:
            for i in range(len(n)):
                listed[k] = first + i
                k += np.uint64(n[i] != 0)
        found += held
    return found
