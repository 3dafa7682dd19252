"""A symmetric kernel stored entry by entry."""

from functools import cached_property

import numpy as np
import scipy.sparse

from dkfem.arrays import Array, Floats, Ints, signed
from dkfem.fem.partition import Partition
from dkfem.jit import inline, kernel


@inline
def occupied(counts: Array, lo: int, hi: int, nodes: Ints) -> int:
    """List the nodes from lo to hi that hold agents, and return how many there are."""
    found = np.uint64(0)
    for i in range(np.uint64(lo), np.uint64(hi)):
        nodes[found] = i
        found += np.uint64(counts[i] != 0)
    return signed(found)


@inline
def _held(counts: Array) -> int:
    held = 0
    for i in range(len(counts)):
        held += counts[i] != 0
    return held


@kernel
def _apply(
    pointers: Ints,
    columns: Ints,
    values: Floats,
    lo: int,
    hi: int,
    counts: Array,
    wanted: Array | None,
    out: Floats,
) -> None:
    size = counts.shape[1]
    nodes = np.empty(size + 1, np.uint32)
    agents = np.empty(size)
    one = np.uint64(1)
    for run in range(len(counts)):
        n, sums = counts[run], out[run]
        if wanted is None:
            rows = hi - lo
            nodes[:rows] = np.arange(lo, hi)
        else:
            rows = occupied(wanted[run], lo, hi, nodes)
        if 1.3 * _held(n) < rows:  # spreading from the few is quicker than asking the many
            sums[:] = 0.0
            for k in range(occupied(n, 0, size, nodes)):
                j = nodes[k]
                here = float(n[j])
                for entry in range(pointers[j], pointers[j + one]):
                    sums[columns[entry]] += values[entry] * here
            continue
        for j in range(size):
            agents[j] = n[j]
        for k in range(rows):
            i = nodes[k]
            entry, end = pointers[i], pointers[i + one]
            even = odd = 0.0
            while entry + one < end:
                even += values[entry] * agents[columns[entry]]
                odd += values[entry + one] * agents[columns[entry + one]]
                entry += one + one
            if entry < end:
                even += values[entry] * agents[columns[entry]]
            sums[i] = even + odd


class MatrixKernel:
    """The sums Σⱼ kᵢⱼ nⱼ, at the nodes in `owned`."""

    def __init__(self, matrix: scipy.sparse.csr_array, owned: slice | None = None) -> None:
        self.matrix = matrix.astype(np.float32)
        self.matrix.sort_indices()
        self._lo, self._hi, _ = (owned or slice(None)).indices(matrix.shape[0])

    @cached_property
    def rows(self) -> tuple[Ints, Ints, Floats]:
        """Row pointers, columns and values, unsigned so that kernels index them directly."""
        matrix = self.matrix
        columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return matrix.indptr.astype(np.uint64), columns, matrix.data

    @cached_property
    def diagonal(self) -> Floats:
        """kᵢᵢ."""
        return self.matrix.diagonal().astype(float)

    def between(self, i: Ints, j: Ints) -> Floats:
        """kᵢⱼ for pairs of nodes."""
        return np.asarray(self.matrix[i, j], float)

    def reads(self) -> Ints:
        """The nodes whose counts `apply` needs."""
        pointers = self.matrix.indptr
        return self.matrix.indices[pointers[self._lo] : pointers[self._hi]]

    def squared(self) -> "MatrixKernel":
        """The kernel with entries kᵢⱼ²."""
        return MatrixKernel(self.matrix.power(2), slice(self._lo, self._hi))

    def on(self, partition: Partition) -> "MatrixKernel":
        """This kernel in the numbering of a partition, for the rank's own nodes."""
        return MatrixKernel(self.matrix[partition.order][:, partition.order], partition.owned)

    def apply(
        self, counts: Array, out: Floats | None = None, wanted: Array | None = None
    ) -> Floats:
        """The sums for each row of `counts`. They may be left out where `wanted` is zero."""
        out = np.zeros(counts.shape) if out is None else out
        _apply(*self.rows, self._lo, self._hi, counts, wanted, out)
        return out
