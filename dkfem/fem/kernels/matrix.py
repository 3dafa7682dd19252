"""A symmetric kernel stored entry by entry."""

from functools import cached_property

import numpy as np
import scipy.sparse

from dkfem.fem.kernels.blocks import Blocks, block_sums
from dkfem.fem.partition import Partition
from dkfem.support.arrays import Array, Floats, Ints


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

    def power(self, exponent: int) -> "MatrixKernel":
        """The kernel with each entry raised to a power."""
        return MatrixKernel(self.matrix.power(exponent), slice(self._lo, self._hi))

    def on(self, partition: Partition) -> "MatrixKernel":
        """This kernel in the numbering of a partition, for the rank's own nodes."""
        return MatrixKernel(self.matrix[partition.order][:, partition.order], partition.owned)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks.of(self.matrix, self._lo, self._hi)

    @cached_property
    def _doubles(self) -> scipy.sparse.csr_array:
        return self.matrix[self._lo : self._hi].astype(float)

    def apply(self, counts: Array, wanted: Array | None = None) -> Floats:
        """The sums for each row of `counts`.

        `wanted` asks for a quicker sum, good to about 1e-5, which holds only at the nodes where
        it is not zero.
        """
        out = np.zeros(counts.shape)
        if wanted is not None:
            block_sums(self._blocks, counts, wanted, self._lo, self._hi, out)
        else:
            out[:, self._lo : self._hi] = (self._doubles @ counts.T.astype(float)).T
        return out
