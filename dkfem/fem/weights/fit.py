"""Non-negative weights with given moments.

Coordinate descent minimises the squared misfit of each node's drift and spread. Multipliers then
drive the drift at each node, and the spread averaged over a few cells, to their targets. Between
rounds, each node tries the most useful edge to a neighbour's neighbour, if it stays in the domain.
"""

import numpy as np

from dkfem.domain import Domain
from dkfem.domain.visibility import in_sight
from dkfem.fem.weights.moments import (
    DRIFT,
    SPREAD,
    Patches,
    Step,
    add_edge,
    adjacency,
    node_moments,
    padded,
    step,
)
from dkfem.support.arrays import Floats, Ints
from dkfem.support.jit import compiled, inline

_SPREAD_STRESS = 0.3  # on a node's spread, against 1 on its drift
_OVER_RELAXATION = 1.3
_SWEEPS = 4  # over all edges, in each round
_ROUNDS = 18  # of which the first two thirds may add edges
_MEMORY = 0.98  # below 1, so that multipliers stay bounded where a target cannot be met
_POOR = 0.05  # the error of clipping
_PASSES = 3  # of averaging, for the multipliers of the spread


@inline
def _slope_and_curvature(
    misfit: Floats, stress: Floats, i: int, j: int, delta: Step
) -> tuple[float, float]:
    """Half the first and second derivative of the squared misfit by the weight of an edge."""
    x, y, z = delta
    square = x * x + y * y + z * z
    slope, curvature = 0.0, 0.0
    for end in range(2):
        node, sign = (j, -1.0) if end else (i, 1.0)
        drift = misfit[node, 0] * x + misfit[node, 1] * y + misfit[node, 2] * z
        spread = misfit[node, 3] * x * x + misfit[node, 4] * y * y + misfit[node, 5] * z * z
        spread += 2 * (misfit[node, 6] * x * y + misfit[node, 7] * y * z + misfit[node, 8] * z * x)
        slope += sign * stress[node, 0] * drift + stress[node, 1] * spread
        curvature += (stress[node, 0] + stress[node, 1] * square) * square
    return slope, curvature


@compiled
def _descend(points: Floats, edges: Ints, weights: Floats, misfit: Floats, stress: Floats) -> None:
    for _ in range(_SWEEPS):
        for edge in range(len(edges)):
            i, j = edges[edge, 0], edges[edge, 1]
            delta = step(points, i, j)
            slope, curvature = _slope_and_curvature(misfit, stress, i, j, delta)
            change = max(-_OVER_RELAXATION * slope / curvature, -weights[edge])
            if change != 0:
                weights[edge] += change
                add_edge(misfit, i, j, delta, change)


@compiled
def _propose(
    points: Floats,
    links: tuple[Ints, Ints],
    tried: tuple[Ints, Ints],
    misfit: Floats,
    stress: Floats,
    reach: Floats,
    gains: Floats,
    seen: Ints,
    best: Ints,
) -> None:
    """For each node, the neighbour's neighbour whose edge lowers the misfit most, by over `gains`.

    `links` and `tried` are the row starts and columns of sparse matrices. Gains count for less
    beyond `reach`, since a long hop would jump over features of the potential.
    """
    starts, linked = links
    for i in range(len(points)):
        seen[i] = i
        for a in range(tried[0][i], tried[0][i + 1]):
            seen[tried[1][a]] = i
        for a in range(starts[i], starts[i + 1]):
            for b in range(starts[linked[a]], starts[linked[a] + 1]):
                j = linked[b]
                if seen[j] == i:
                    continue
                seen[j] = i
                x, y, z = delta = step(points, i, j)
                slope, curvature = _slope_and_curvature(misfit, stress, i, j, delta)
                stretch = max(1.0, (x * x + y * y + z * z) / (reach[i] * reach[j]))
                gain = slope * slope / (curvature * stretch**3)
                if slope < 0 and gain > gains[i]:
                    gains[i], best[i] = gain, j


class WeightFit:
    """Weights on the edges among some `nodes` of a domain, numbered by their place in that list.

    The target is the moments of the signed `weights`, or the exact spread where `clipping` them
    would do much harm.
    """

    def __init__(
        self, domain: Domain, nodes: Ints, edges: Ints, weights: Floats, clipping: Floats
    ) -> None:
        self.edges, self.weights = edges, np.maximum(weights, 0)
        self._domain, self._nodes = domain, nodes
        self._points, self._mass = padded(domain.points[nodes]), domain.node_measure[nodes]
        self.patches = Patches(edges, self._mass)
        self._spacing = self._mass ** (1 / domain.dimension)
        self._stress = np.column_stack([self._spacing**2, np.full(len(nodes), _SPREAD_STRESS)])
        self._stress /= self._mass[:, None]
        # Poor cells give K a spread that is right only on average, and often not positive.
        poor = self.patches.density(self._mass * clipping, _PASSES)[:, 0] > _POOR
        self._target = node_moments(self._points, edges, weights)
        self._target[poor, SPREAD] = 2 * self._mass[poor, None] * (np.arange(6) < domain.dimension)
        self._multipliers = np.zeros_like(self._target)
        self._mesh_edges = len(edges)
        self._blocked = edges[:0]

    def excess(self) -> Floats:
        """The moments less their targets."""
        return node_moments(self._points, self.edges, self.weights) - self._target

    def improve(self, least_gain: float) -> None:
        """Do some rounds. A new edge must lower the misfit by `least_gain` of its node's mass."""
        multipliers = self._multipliers
        misfit = self.excess() + multipliers
        for turn in range(_ROUNDS):
            _descend(self._points, self.edges, self.weights, misfit, self._stress)
            excess = misfit - multipliers
            multipliers *= _MEMORY
            multipliers[:, DRIFT] += excess[:, DRIFT]
            average = self.patches.density(excess[:, SPREAD], _PASSES)
            multipliers[:, SPREAD] += self._mass[:, None] * average
            misfit = excess + multipliers
            if turn % 2 == 0 and turn < 2 * _ROUNDS / 3:
                self._renew_edges(misfit, least_gain * self._mass)
        _descend(self._points, self.edges, self.weights, misfit, self._stress)

    def _pattern(self, edges: Ints) -> tuple[Ints, Ints]:
        matrix = adjacency(edges, np.ones(len(edges), bool), len(self._nodes))
        return matrix.indptr, matrix.indices

    def _renew_edges(self, misfit: Floats, gains: Floats) -> None:
        keep = self.weights > 0
        keep[: self._mesh_edges] = True
        edges = self.edges[keep]
        links, tried = self._pattern(edges), self._pattern(np.vstack([edges, self._blocked]))
        seen, best = np.full((2, len(gains)), -1, np.int32)
        reach = 2 * self._spacing
        _propose(self._points, links, tried, misfit, self._stress, reach, gains, seen, best)
        ends = np.arange(len(best), dtype=np.int32)
        once = (best >= 0) & ((ends < best) | (best[best] != ends))
        new = np.column_stack([ends, best])[once]
        clear = in_sight(self._domain, self._nodes[new])
        self._blocked = np.vstack([self._blocked, new[~clear]])
        self.edges = np.vstack([edges, new[clear]])
        self.weights = np.append(self.weights[keep], np.zeros(clear.sum()))
