"""One step of the hybrid method. Its state is a whole number of agents for each node and type."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from mpi4py import MPI

from dkfem.arrays import Array, Ints
from dkfem.fem.partition import Partition
from dkfem.jit import kernel
from dkfem.methods.hybrid.dense import DenseStep
from dkfem.methods.hybrid.pair_walk import PairWalk
from dkfem.methods.hybrid.reactions import Reactions
from dkfem.methods.hybrid.rounding import Rounding
from dkfem.methods.hybrid.sparse import SparseStep
from dkfem.methods.transport import Transport
from dkfem.model import Model
from dkfem.random import generator, stream

# The solve is for the increment, so this is an error relative to one step's change and noise.
_TOLERANCE = 1e-3
_BATCH_ENTRIES = 40_000  # counts in a batch that still stays in the cache


@kernel
def _start_streams(seed: int, runs: Ints, step: int, rank: int, states: Ints) -> None:
    for k in range(len(runs)):
        states[k] = stream(seed, runs[k], step, rank)


class Hybrid:
    """Rules fire by exact draws. Motion has the mean of independent agents hopping on the mesh,
    and their covariance: exactly where they are few, and to the order of the step elsewhere.
    """

    splits: ClassVar[bool] = True
    stochastic: ClassVar[bool] = True

    def __init__(self, model: Model, seed: int, comm: MPI.Intracomm) -> None:
        assert model.time is not None
        self._model, self._seed, self._rank = model, seed, comm.rank
        self._partition = partition = Partition(model.domain, comm)
        self.nodes = partition.order[partition.owned]
        entries = len(model.names) * partition.size
        self.batch = max(1, _BATCH_ENTRIES // entries)
        self._reactions = Reactions(model, model.time.dt, partition)
        self._transport = Transport(model, model.time, partition, whole=True, rtol=_TOLERANCE)
        self.substeps = self._transport.substeps
        self._rounding = Rounding(model.domain, partition)
        pair_walk = PairWalk(model.domain, model.pair, partition) if model.pair else None
        fixed = model.pair is None and not model.changes_in_time
        self._motion = {
            group: (
                DenseStep(group.hopping, partition, self._transport.halo),
                SparseStep(group.hopping, partition, pair_walk, fixed),
            )
            for group in self._transport.groups
        }

    def _allocate(self, runs: Sequence[int]) -> None:
        species = len(self._model.names)
        self._runs = np.array(runs, np.int64)
        self._states = np.empty(len(runs), np.uint64)
        self._counts = np.zeros((len(runs), species, self._partition.size), np.int64)
        self._rows = {
            group: np.array([(k, s) for k in range(len(runs)) for s in group.species], np.int64)
            for group in self._motion
        }

    def start(self, runs: Sequence[int]) -> None:
        self._allocate(runs)
        generators = [generator(self._seed, run, -1, 0) for run in runs]
        for species, start in enumerate(self._model.starts):
            shares = start.shares[self._partition.order]
            # The draw leaves its rounding errors to the last node, so that is the likeliest.
            support = np.argsort(shares, kind="stable")[np.count_nonzero(shares == 0) :]
            for counts, rng in zip(self._counts[:, species], generators, strict=True):
                if start.fixed:
                    counts[:] = np.rint(start.count * shares)
                elif start.count:
                    counts[support] = rng.multinomial(start.count, shares[support])

    def step(self, index: int) -> None:
        counts, states = self._counts, self._states
        _start_streams(self._seed, self._runs, index, self._rank, states)
        self._reactions.apply(counts, states)
        if self._model.pair is None:
            self._move(counts, states, index)
        else:  # each run has hop rates of its own
            for k in range(len(counts)):
                self._move(counts[k : k + 1], states[k : k + 1], index)

    def _move(self, counts: Ints, states: Ints, index: int) -> None:
        for group in self._transport.moves(counts, index):
            dense, sparse = self._motion[group]
            rows = self._rows[group][: len(counts) * len(group.species)]
            moved = dense.take(counts, rows, states)
            sparse.move(counts, rows, states)
            if moved is not None:
                self._rounding.put_back(counts, *moved, states)

    def counts(self) -> Array:
        return np.ascontiguousarray(self._counts[:, :, self._partition.owned])

    def state(self) -> dict[str, Array]:
        return {"counts": self.counts().copy()}

    def restore(self, runs: Sequence[int], state: Mapping[str, Array]) -> None:
        self._allocate(runs)
        self._counts[:, :, self._partition.owned] = state["counts"]
