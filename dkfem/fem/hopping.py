"""Drift and diffusion as hops between nodes.

With the weights wᵢⱼ of the stiffness matrix, the lumped mass mᵢ and B(z) = z/(eᶻ − 1), an agent
hops from i to j at the rate qᵢⱼ = D wᵢⱼ B((Vⱼ − Vᵢ)/D)/mᵢ. The generator Q of these hops conserves
agents, and its equilibrium is mᵢ exp(−Vᵢ/D). One step of length τ is

    (I − τ Q Θ) n′ = (I + τ Q (I − Θ)) n.

Θ is diagonal. It is 1/2, which is Crank–Nicolson, except at stiff nodes, whose agents expect more
than two hops. There it is just large enough to keep the right-hand side non-negative. Both
factors are then matrices of probabilities, so single agents can follow the very same step.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from dkfem.arrays import Array, Floats, Ints
from dkfem.domain import Domain
from dkfem.fem.partition import Partition
from dkfem.fem.solver import Solver
from dkfem.fem.weights import hop_weights
from dkfem.jit import inline, kernel

_MOST_HOPS = 2.0
_STIFF_SHARE = 0.05  # of the domain's measure, so that a few tiny cells do not set the step
_STRONGEST_EDGE = 200.0  # times the other edges at its ends


class Graph(NamedTuple):
    """Each node's neighbours, in ascending order, in a partition's numbering."""

    pointers: Ints
    neighbours: Ints
    conductance: Floats  # wᵢⱼ/mᵢ
    reverse: Ints  # the entry (j, i) of each entry (i, j)

    @classmethod
    def of(cls, domain: Domain, partition: Partition) -> "Graph":
        """The graph of a domain's hop weights."""
        found = hop_weights(domain)
        i, j = partition.place[found.edges].T
        # Agents would bounce without end on an edge of next to no length. With the cap, its two
        # nodes still act as one, and the equilibrium is the same.
        w = found.weights
        at_node = np.bincount(i, w, partition.size) + np.bincount(j, w, partition.size)
        beside = np.maximum(at_node[i], at_node[j]) - w
        w = np.where(beside > 0, np.minimum(w, _STRONGEST_EDGE * beside), w)
        half = scipy.sparse.csr_array((w, (i, j)), (partition.size, partition.size))
        weights = (half + half.T).tocsr()
        weights.sort_indices()
        measure = np.repeat(domain.node_measure[partition.order], np.diff(weights.indptr))
        reverse = np.argsort(weights.indices, kind="stable")
        pointers, neighbours = weights.indptr.astype(np.uint32), weights.indices.astype(np.uint32)
        return cls(pointers, neighbours, weights.data / measure, reverse.astype(np.uint32))

    @property
    def origins(self) -> Ints:
        """The node i of each entry (i, j)."""
        return np.repeat(np.arange(len(self.pointers) - 1, dtype=np.uint32), np.diff(self.pointers))


@inline
def hop_speed(rise: float, diffusivity: float) -> float:
    """D B(rise/D). Without diffusion it is the fall, if there is one."""
    return diffusivity if rise == 0.0 else rise / math.expm1(rise / diffusivity)


@inline
def implicitness(total: float) -> float:
    """θ at a node whose agents expect `total` hops."""
    return 1.0 - 1.0 / max(total, _MOST_HOPS)


@kernel
def _fill_hops(
    graph: Graph,
    diffusivity: float,
    duration: float,
    potential: Floats,
    own_energy: Floats,
    hops: Floats,
    total: Floats,
    theta: Floats,
) -> None:
    for i in range(len(total)):
        total[i] = 0.0
        for entry in range(graph.pointers[i], graph.pointers[i + 1]):
            rise = potential[graph.neighbours[entry]] - potential[i]
            if len(own_energy):
                rise -= own_energy[entry]
            hops[entry] = duration * graph.conductance[entry] * hop_speed(rise, diffusivity)
            total[i] += hops[entry]
        theta[i] = implicitness(total[i])


class Hopping:
    """The step of the types that share a diffusivity and a potential."""

    def __init__(self, graph: Graph, partition: Partition, diffusivity: float, rtol: float) -> None:
        self.graph, self._partition = graph, partition
        self.diffusivity, self._rtol = diffusivity, rtol
        self.hops = np.zeros(len(graph.neighbours))
        """τ qᵢⱼ for each entry of the graph."""
        self.total = np.zeros(partition.size)
        """τ Σⱼ qᵢⱼ."""
        self.theta = np.zeros(partition.size)
        self.version = 0
        """Counts the calls of `set`, so that what is derived from the rates can be kept."""
        self._solver: Solver | None = None
        self._solver_version = 0

    def set(self, duration: float, potential: Floats, own_energy: Floats | None = None) -> None:
        """Compute the rates. `own_energy` is the hopping agent's own part of Vⱼ − Vᵢ."""
        own = np.empty(0) if own_energy is None else own_energy
        rates = self.hops, self.total, self.theta
        _fill_hops(self.graph, self.diffusivity, duration, potential, own, *rates)
        self.duration, self.potential = duration, potential
        self.version += 1

    def substeps(self, measure: Floats) -> int:
        """Into how many parts to cut the step last `set`, for all but a few nodes to be mild."""
        hops = np.quantile(self.total, 1 - _STIFF_SHARE, weights=measure, method="inverted_cdf")
        return max(1, math.ceil(hops / _MOST_HOPS - 1e-9))

    def generator(self) -> scipy.sparse.csr_array:
        """This rank's rows of τ Q."""
        pointers, columns, source, _ = self._pattern
        values = np.concatenate([self.hops, -self.total])[source]
        shape = (len(pointers) - 1, self._partition.size)
        return scipy.sparse.csr_array((values, columns, pointers), shape)

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints, Ints, Array]:
        """The pattern of the rows, where each value is in (hops, total), and the diagonal."""
        graph, size = self.graph, self._partition.size
        entries = len(graph.neighbours)
        parts = graph.reverse + 1, graph.neighbours.view(np.int32), graph.pointers.view(np.int32)
        diagonal = scipy.sparse.diags_array(np.arange(1, size + 1) + entries, dtype=np.uint32)
        rows = (scipy.sparse.csr_array(parts, (size, size)) + diagonal).tocsr()
        rows = rows[self._partition.owned].sorted_indices()
        source = rows.data - 1
        return rows.indptr, rows.indices, source, source >= entries

    def solver(self) -> Solver:
        """The KSP for I − τ Q Θ. It is set up once, and given new values when the rates change."""
        if self._solver is None or self._solver_version != self.version:
            rows = self.generator()
            rows.data *= -self.theta[rows.indices]
            rows.data[self._pattern[3]] += 1.0
            if self._solver is None:
                # Stiff rows have a right-hand side far larger than their solution.
                stiffness = max(1.0, float(np.sqrt(np.mean(self.total**2))) / _MOST_HOPS)
                rtol = max(self._rtol / stiffness, 1e-12)
                self._solver = Solver(rows, self._partition.comm, rtol=rtol)
            else:
                self._solver.update(rows)
            self._solver_version = self.version
        return self._solver
