"""Where agents are many: a semi-implicit step of the Dean–Kawasaki equation.

    (I − τ Q Θ)(n′ − n) = τ Q (n + η) + div F

Each edge carries a normal flux F of variance τ (qᵢⱼ nᵢ + qⱼᵢ nⱼ). At a stiff node, η is a normal
of variance (2θᵢ − 1) nᵢ, which gives back the variance that θᵢ > 1/2 damps. With both, the
equilibrium covariance is exactly that of independent agents, for any τ.
"""

import math
from typing import NamedTuple

import numpy as np

from dkfem.arrays import Floats, Ints, signed
from dkfem.fem.hopping import Graph, Hopping
from dkfem.fem.partition import Halo, Partition
from dkfem.jit import kernel
from dkfem.random import fill_normals, normal

# A node is dense when it and its neighbours each hold this many agents, so that normal noise
# does not make a count negative,
_LEAST_AGENTS = 10
# and expect this many hops, so that the noise of rounding is small beside the true noise.
_LEAST_HOPS = 15.0
# With fewer hops than this for each node of the mesh, hopping agent by agent beats the solve.
_HOPS_WORTH_A_SOLVE = 5.0
_CHUNK = 2048


class _Edges(NamedTuple):
    tails: Ints
    heads: Ints
    forwards: Floats  # τ qᵢⱼ from tail to head
    backwards: Floats


@kernel
def _totals(counts: Ints, rows: Ints, lo: int, hi: int) -> Floats:
    totals = np.empty(len(rows))
    for row in range(len(rows)):
        n, total = counts[rows[row, 0], rows[row, 1], lo:hi], 0
        for i in range(len(n)):
            total += n[i]
        totals[row] = total
    return totals


@kernel
def _classify(
    counts: Ints, rows: Ints, graph: Graph, total: Floats, lo: int, hi: int, dense: Floats
) -> Floats:
    """Copy the counts of the dense nodes, and return the hops that they expect."""
    load = np.zeros(len(rows))
    thin = np.empty(counts.shape[2], np.uint8)
    for row in range(len(rows)):
        n, d = counts[rows[row, 0], rows[row, 1]], dense[row]
        thin_here = 0
        for i in range(len(n)):
            thin[i] = (n[i] < _LEAST_AGENTS) | (n[i] * total[i] < _LEAST_HOPS)
            d[i] = 0.0 if thin[i] else n[i]
        for i in range(np.uint64(lo), np.uint64(hi)):
            thin_here += thin[i]
        # Start from whichever kind is rarer. Thin nodes of other ranks are only seen from here.
        if hi - lo == len(n) and 2 * thin_here < len(n):
            for i in range(len(n) if thin_here else 0):
                if thin[i]:
                    for entry in range(graph.pointers[i], graph.pointers[i + 1]):
                        d[graph.neighbours[entry]] = 0.0
        else:
            for i in range(lo, hi):
                if not thin[i]:
                    beside = 0
                    for entry in range(graph.pointers[i], graph.pointers[i + 1]):
                        beside |= thin[graph.neighbours[entry]]
                    if beside:
                        d[i] = 0.0
        hops = 0
        for i in range(np.uint64(lo), np.uint64(hi)):
            hops += signed(min(d[i] * total[i], 1e9))
        load[row] = hops
    return load


@kernel
def _fluxes(
    counts: Ints, rows: Ints, dense: Floats, edges: _Edges, states: Ints, rhs: Floats
) -> None:
    """Take the dense agents out of `counts`, and form τ Q n + div F."""
    noise = np.empty(_CHUNK, np.float32)
    for row in range(len(rows)):
        run = rows[row, 0]
        n, d, b = counts[run, rows[row, 1]], dense[row], rhs[row]
        for i in range(len(n)):
            n[i] -= signed(d[i])
            b[i] = 1e-100  # keeps the solution's far tail out of the slow subnormal numbers
        for first in range(0, len(edges.tails), _CHUNK):
            tails, heads = edges.tails[first : first + _CHUNK], edges.heads[first:]
            forwards, backwards = edges.forwards[first:], edges.backwards[first:]
            states[run] = fill_normals(states[run], noise[: len(tails)])
            for e in range(len(tails)):
                i, j = tails[e], heads[e]
                out, back = forwards[e] * d[i], backwards[e] * d[j]
                flux = out - back + np.sqrt(np.float32(out + back)) * noise[e]
                b[i] -= flux
                b[j] += flux


@kernel
def _stiff_noise(
    rows: Ints,
    dense: Floats,
    stiff: Ints,
    graph: Graph,
    hops: Floats,
    theta: Floats,
    states: Ints,
    rhs: Floats,
) -> None:
    """Add τ Q η."""
    for row in range(len(rows)):
        run = rows[row, 0]
        for i in stiff:
            if dense[row, i] > 0.0:
                states[run], z = normal(states[run])
                eta = z * math.sqrt((2.0 * theta[i] - 1.0) * dense[row, i])
                for entry in range(graph.pointers[i], graph.pointers[i + 1]):
                    rhs[row, i] -= hops[entry] * eta
                    rhs[row, graph.neighbours[entry]] += hops[entry] * eta


class DenseStep:
    """Finds the dense nodes and solves for their agents' increment."""

    def __init__(self, hopping: Hopping, partition: Partition, halo: Halo) -> None:
        self._hopping, self._partition, self._halo = hopping, partition, halo
        graph = hopping.graph
        tails = graph.origins
        ours = (tails < graph.neighbours) & (tails >= partition.lo) & (tails < partition.hi)
        self._entries = np.flatnonzero(ours)
        self._ends = tails[ours], graph.neighbours[ours]
        self._version = self._edges_version = 0
        self._work = np.empty((2, 0, partition.size))

    def _worth_a_look(self, counts: Ints, rows: Ints) -> Ints:
        partition = self._partition
        if self._version != self._hopping.version:
            self._most_hops = float(self._hopping.total.max())
            self._version = self._hopping.version
        totals = partition.sum(_totals(counts, rows, partition.lo, partition.hi))
        return rows[totals * min(self._most_hops, 2.0) > _HOPS_WORTH_A_SOLVE * partition.size]

    def take(self, counts: Ints, rows: Ints, states: Ints) -> tuple[Ints, Floats, Floats] | None:
        """Remove the dense agents of the (run, species) `rows` from `counts`.

        Returns the rows that had any, their dense counts, and those counts' increment.
        """
        hopping, partition = self._hopping, self._partition
        rows = self._worth_a_look(counts, rows)
        if not len(rows):
            return None
        if self._work.shape[1] < len(rows):
            self._work = np.empty((2, len(rows), partition.size))
        self._halo.fetch(counts)
        dense = self._work[0, : len(rows)]
        bounds = partition.lo, partition.hi
        load = partition.sum(_classify(counts, rows, hopping.graph, hopping.total, *bounds, dense))
        worth = load > _HOPS_WORTH_A_SOLVE * partition.size
        if not worth.all():
            rows, dense = rows[worth], dense[worth]
        if not len(rows):
            return None
        self._halo.fetch(dense)
        rhs = self._right_hand_side(counts, rows, dense, states)
        self._halo.give(rhs)
        hopping.solver().solve(rhs[:, partition.owned], out=rhs[:, partition.owned])
        return rows, dense, rhs

    def _right_hand_side(self, counts: Ints, rows: Ints, dense: Floats, states: Ints) -> Floats:
        hopping, partition = self._hopping, self._partition
        graph, hops = hopping.graph, hopping.hops
        if self._edges_version != hopping.version:
            backwards = hops[graph.reverse[self._entries]]
            self._edges = _Edges(*self._ends, hops[self._entries], backwards)
            self._stiff = partition.lo + np.flatnonzero(hopping.theta[partition.owned] > 0.5)
            self._edges_version = hopping.version
        rhs = self._work[1, : len(rows)]
        _fluxes(counts, rows, dense, self._edges, states, rhs)
        if len(self._stiff):
            _stiff_noise(rows, dense, self._stiff, graph, hops, hopping.theta, states, rhs)
        return rhs
