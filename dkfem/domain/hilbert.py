"""An order in which points that follow each other are close."""

import numpy as np

from dkfem.support.arrays import Floats, Ints
from dkfem.support.jit import compiled


@compiled
def _fill_keys(lattice: Ints, bits: int, keys: Ints) -> None:
    """Skilling's transform (AIP Conf. Proc. 707, 2004), which overwrites `lattice`."""
    d = lattice.shape[1]
    for row in range(len(lattice)):
        key, parity = 0, 0
        for level in range(bits - 1, -1, -1):
            below = (1 << level) - 1
            for axis in range(d):
                bit = (lattice[row, axis] >> level) & 1
                swap = (lattice[row, 0] ^ lattice[row, axis]) & below & (bit - 1)
                lattice[row, 0] ^= swap | (below & -bit)
                lattice[row, axis] ^= swap
                parity ^= bit
                key = 2 * key + parity
        keys[row] = key


def hilbert_keys(points: Floats) -> Ints:
    """The position of each point along a Hilbert curve through a cube round them all."""
    bits = (52, 26, 20)[points.shape[1] - 1]
    shifted = points - points.min(axis=0)
    shifted *= (2**bits - 1) / (shifted.max() or 1.0)
    keys = np.empty(len(points), np.int64)
    _fill_keys(shifted.astype(np.int64), bits, keys)
    return keys
