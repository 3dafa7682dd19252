"""Sums over whole agents, sixteen nodes at a time.

Nodes are numbered so that neighbours are close, so each column of a kernel fills a few blocks of
consecutive rows. Adding a block is one vector instruction, and an empty node costs nothing.
The sum is limited by memory traffic, so entries are kept to 16 bits of their column's largest.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
import scipy.sparse
from llvmlite import ir
from numba.extending import intrinsic

from dkfem.fem.occupied import occupied
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled, inline

_WIDTH = 16


class Blocks(NamedTuple):
    """For each column: the blocks of rows that it reaches, and its entries there."""

    pointers: Ints
    blocks: Ints
    values: Ints
    units: Floats

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, lo: int, hi: int) -> "Blocks":
        """From the rows lo to hi of a symmetric, non-negative matrix with sorted indices."""
        size, part = matrix.shape[0], matrix[:, lo:hi]
        units = matrix.max(axis=1).toarray().ravel() / np.float32(2**16 - 1)
        levels = np.rint(part.data / np.repeat(units, np.diff(part.indptr))).astype(np.uint16)
        parts = levels, part.indices + lo, part.indptr
        tiled = scipy.sparse.csr_array(parts, (size, size + -size % _WIDTH)).tobsr((1, _WIDTH))
        pointers, blocks = tiled.indptr.astype(np.uint64), tiled.indices.astype(np.uint32)
        return cls(pointers, blocks, tiled.data.ravel(), units)


@inline
def _aligned(size: int) -> Floats:
    """Single-precision zeros that begin at a cache line."""
    room = np.zeros(size + _WIDTH, np.float32)
    skip = np.int64(room.ctypes.data) // -4 % _WIDTH
    return room[skip : skip + size]


def _vector_update(
    _context: Any, sums: Any, block: Any, values: Any, entry: Any, factor: Any
) -> tuple[Any, Any]:
    """sums[block] += factor × values[entry], for blocks of `_WIDTH` numbers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), _WIDTH)

        def address(k: int, kind: Any) -> Any:
            data = context.make_array(signature.args[k])(context, builder, args[k]).data
            return builder.gep(builder.bitcast(data, kind.as_pointer()), [args[k + 1]])

        first = builder.insert_element(vector(None), args[4], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _WIDTH)(None))
        levels = builder.load(address(2, ir.VectorType(ir.IntType(16), _WIDTH)), align=2)
        added, target = builder.fmul(factors, builder.uitofp(levels, vector)), address(0, vector)
        builder.store(builder.fadd(builder.load(target, align=4), added), target, align=4)

    return numba.void(sums, numba.uint64, values, numba.uint64, numba.float32), build


_add_block: Any = intrinsic(_vector_update)


@compiled
def block_sums(matrix: Blocks, counts: Array, wanted: Array, lo: int, hi: int, out: Floats) -> None:
    """Σⱼ kᵢⱼ nⱼ for each run, at the nodes from lo to hi where `wanted` is not zero."""
    pointers, blocks, values, units = matrix
    size = counts.shape[1]
    nodes = np.empty(size + 1, np.uint32)
    needed = np.empty(size // _WIDTH + 1, np.bool_)
    sums = _aligned(size + _WIDTH)
    for run in range(len(counts)):
        n, asked = counts[run], wanted[run]
        needed[-1] = True
        for block in range(size // _WIDTH):
            anybody = False
            for i in range(_WIDTH):
                anybody |= asked[np.uint64(block * _WIDTH + i)] != 0
            needed[block] = anybody
        for k in range(occupied(n, 0, size, nodes)):
            j = nodes[k]
            agents = np.float32(n[j]) * units[j]
            for entry in range(pointers[j], pointers[j + np.uint64(1)]):
                if needed[blocks[entry]]:
                    _add_block(sums, blocks[entry], values, entry, agents)
        own, result = sums[lo:hi], out[run, lo:hi]
        for i in range(len(own)):
            result[i], own[i] = own[i], 0.0
