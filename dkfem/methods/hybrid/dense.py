"""Where agents are many: a semi-implicit step of the Dean–Kawasaki equation.

    (I − τ Q Θ)(n′ − n) = τ Q (n + η) + div F

Each edge carries a normal flux F of variance τ (qᵢⱼ nᵢ + qⱼᵢ nⱼ). At a stiff node, η is a normal
of variance (2θᵢ − 1) nᵢ, which gives back the variance that θᵢ > 1/2 damps. With both, the
equilibrium covariance is exactly that of independent agents, for any τ.
"""

import math
from typing import NamedTuple

import numpy as np

from dkfem.fem.hopping import Graph, Hopping, graph_of
from dkfem.fem.partition import Halo, Partition
from dkfem.support.arrays import Floats, Ints, signed
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled, inline
from dkfem.support.random import fill_normals

# A node is dense when it and its neighbours each hold this many agents, so that normal noise
# does not make a count negative,
_LEAST_AGENTS = 10
# and expect this many hops, so that the noise of rounding is small beside the true noise.
_LEAST_HOPS = 15.0
# With fewer hops than this for each node of the mesh, hopping agent by agent beats the solve.
_HOPS_WORTH_A_SOLVE = 5.0
_CHUNK = 512


class _Edges(NamedTuple):
    tails: Ints
    heads: Ints
    forwards: Floats  # τ qᵢⱼ from tail to head
    backwards: Floats


@compiled
def _totals(counts: Ints, rows: Ints, lo: int, hi: int) -> Floats:
    totals = np.empty(len(rows))
    for row in range(len(rows)):
        n, total = counts[rows[row, 0], rows[row, 1], lo:hi], 0
        for i in range(len(n)):
            total += n[i]
        totals[row] = total
    return totals


@inline
def _is_thin(agents: int, hops: float) -> bool:
    return (agents < _LEAST_AGENTS) | (agents * hops < _LEAST_HOPS)


@compiled
def _classify(
    counts: Ints,
    rows: Ints,
    graph: Graph,
    rates: tuple[Floats, Floats, Ints],
    owned: tuple[int, int],
    halo: Ints,
    dense: Floats,
) -> Floats:
    """Copy the counts of the dense nodes, and return the hops that they expect."""
    (lo, hi), (on_entries, total, traps) = owned, rates
    load, hops = np.zeros(len(rows)), total[lo:hi]
    listed = np.empty(hi - lo + 1, np.uint32)
    thin = np.empty(counts.shape[2], np.bool_)
    for row in range(len(rows)):
        everywhere, d = counts[rows[row, 0], rows[row, 1]], dense[row]
        n, own, own_thin, thin_nodes = everywhere[lo:hi], d[lo:hi], thin[lo:hi], 0
        for i in range(len(n)):
            own_thin[i] = is_thin = _is_thin(n[i], hops[i])
            own[i] = 0.0 if is_thin else n[i]
            thin_nodes += is_thin
        for j in traps:  # nobody stays at one, so it is thick if enough agents come in
            inflow = 0.0
            for entry in range(graph.pointers[j], graph.pointers[j + 1] if lo <= j < hi else 0):
                inflow += on_entries[graph.reverse[entry]] * everywhere[graph.neighbours[entry]]
            if inflow > 2 * _LEAST_HOPS:
                thin[j], thin_nodes = False, thin_nodes - 1
        for j in halo:
            thin[j] = _is_thin(everywhere[j], total[j])
            for entry in range(graph.pointers[j], graph.pointers[j + 1] if thin[j] else 0):
                d[graph.neighbours[entry]] = 0.0
        # Look for a thin node beside a thick one from whichever kind is rarer.
        from_thin, found = 2 * thin_nodes < len(n), np.uint64(0)
        for i in range(len(n) if thin_nodes else 0):
            listed[found] = lo + i
            found += np.uint64(own_thin[i] == from_thin)
        for i in listed[:found]:
            for entry in range(graph.pointers[i], graph.pointers[i + 1]):
                j = graph.neighbours[entry]
                d[j if from_thin else i] *= not (from_thin or thin[j])
        expected = 0
        for i in range(len(n)):
            expected += signed(min(own[i] * hops[i], 1e9))
        load[row] = expected
    return load


@compiled
def _fluxes(
    counts: Ints,
    rows: Ints,
    dense: Floats,
    edges: _Edges,
    owned: tuple[int, int],
    states: Ints,
    rhs: Floats,
) -> None:
    """Take the dense agents out of `counts`, and form τ Q n + div F."""
    span = slice(*owned)
    noise, variance = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    flux = np.empty(_CHUNK)
    for row in range(len(rows)):
        run, d, b = rows[row, 0], dense[row], rhs[row]
        n, own_d, own_b = counts[run, rows[row, 1], span], d[span], b[span]
        for i in range(len(n)):
            n[i] -= signed(own_d[i])
            own_b[i] = 1e-100  # keeps the solution's far tail out of the slow subnormal numbers
        for first in range(0, len(edges.tails), _CHUNK):
            tails, heads = edges.tails[first : first + _CHUNK], edges.heads[first:]
            forwards, backwards = edges.forwards[first:], edges.backwards[first:]
            for e in range(len(tails)):
                out, back = forwards[e] * d[tails[e]], backwards[e] * d[heads[e]]
                flux[e], variance[e] = out - back, out + back
            states[run] = fill_normals(states[run], noise[: len(tails)])
            for e in range(len(tails)):
                flux[e] += np.sqrt(variance[e]) * noise[e]
            for e in range(len(tails)):
                b[tails[e]] -= flux[e]
                b[heads[e]] += flux[e]


@compiled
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
    noise = np.empty(len(stiff), np.float32)
    for row in range(len(rows)):
        run, b = rows[row, 0], rhs[row]
        states[run] = fill_normals(states[run], noise)
        for k, i in enumerate(stiff):
            eta = noise[k] * math.sqrt((2.0 * theta[i] - 1.0) * dense[row, i])
            for entry in range(graph.pointers[i], graph.pointers[i + 1]):
                b[i] -= hops[entry] * eta
                b[graph.neighbours[entry]] += hops[entry] * eta


@cached_per_owner
def _own_edges(partition: Partition) -> tuple[Ints, Ints, Ints]:
    """The entries in the graph, the tails and the heads of the edges whose flux this rank draws."""
    graph = graph_of(partition)
    tails = graph.origins
    ours = (tails < graph.neighbours) & (tails >= partition.lo) & (tails < partition.hi)
    # Edges that follow each other should share no node, or each would wait for the last.
    rank = np.arange(ours.sum())
    entries = np.flatnonzero(ours)[np.lexsort((rank % 32, rank // _CHUNK))]
    return entries, tails[entries], graph.neighbours[entries]


class DenseStep:
    """Finds the dense nodes and solves for their agents' increment."""

    def __init__(self, hopping: Hopping, partition: Partition, halo: Halo) -> None:
        self._hopping, self._partition, self._halo = hopping, partition, halo
        self._entries, self._tails, self._heads = _own_edges(partition)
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
            self._work = np.zeros((2, len(rows), partition.size))
        self._halo.fetch(counts)
        dense = self._work[0, : len(rows)]
        where = (partition.lo, partition.hi), self._halo.nodes
        rates = hopping.hops, hopping.total, hopping.traps
        load = partition.sum(_classify(counts, rows, hopping.graph, rates, *where, dense))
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
            self._edges = _Edges(self._tails, self._heads, hops[self._entries], backwards)
            self._stiff = partition.lo + np.flatnonzero(hopping.theta[partition.owned] > 0.5)
            self._edges_version = hopping.version
        rhs = self._work[1, : len(rows)]
        _fluxes(counts, rows, dense, self._edges, (partition.lo, partition.hi), states, rhs)
        if len(self._stiff):
            _stiff_noise(rows, dense, self._stiff, graph, hops, hopping.theta, states, rhs)
        return rhs
