"""The drift and spread that a set of hop weights gives each node, and the error in diffusion.

A node's moments are a row of nine numbers: the drift Σⱼ wᵢⱼ δ, with δ = xⱼ − xᵢ, and the spread
Σⱼ wᵢⱼ δδᵀ as xx, yy, zz, xy, yz, zx. Exact diffusion has no drift away from the boundary, and a
spread that averages to 2mᵢ times the identity.
"""

import numpy as np
from scipy import sparse

from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled, inline

DRIFT, SPREAD = slice(0, 3), slice(3, 9)
_TENSOR = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])
_PATCH_PASSES = 16  # of averaging over neighbours; a patch is about five cells across

type Step = tuple[float, float, float]


def padded(points: Floats) -> Floats:
    """Points with three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


@inline
def step(points: Floats, i: int, j: int) -> Step:
    """δ from node i to node j."""
    return points[j, 0] - points[i, 0], points[j, 1] - points[i, 1], points[j, 2] - points[i, 2]


@inline
def add_edge(moments: Floats, i: int, j: int, delta: Step, weight: float) -> None:
    """Add an edge's part to the moments of both its ends."""
    x, y, z = delta
    for end in range(2):
        node, sign = (j, -1.0) if end else (i, 1.0)
        moments[node, 0] += sign * weight * x
        moments[node, 1] += sign * weight * y
        moments[node, 2] += sign * weight * z
        moments[node, 3] += weight * x * x
        moments[node, 4] += weight * y * y
        moments[node, 5] += weight * z * z
        moments[node, 6] += weight * x * y
        moments[node, 7] += weight * y * z
        moments[node, 8] += weight * z * x


@compiled
def _add_edges(points: Floats, edges: Ints, weights: Floats, moments: Floats) -> None:
    for edge in range(len(edges)):
        i, j = edges[edge, 0], edges[edge, 1]
        add_edge(moments, i, j, step(points, i, j), weights[edge])


def node_moments(points: Floats, edges: Ints, weights: Floats) -> Floats:
    """The drift and spread at each node."""
    moments = np.zeros((len(points), 9))
    _add_edges(points, edges, weights, moments)
    return moments


def adjacency(edges: Ints, weights: Array, nodes: int) -> sparse.csr_array:
    """The symmetric matrix with these weights on these edges."""
    half = sparse.csr_array((weights, (edges[:, 0], edges[:, 1])), shape=(nodes, nodes))
    return half + half.T


class Patches:
    """Averages over a smooth patch round each node, which spreads along the edges of the mesh."""

    def __init__(self, edges: Ints, mass: Floats) -> None:
        links = adjacency(edges, np.ones(len(edges)), len(mass)) + sparse.eye_array(len(mass))
        self._share = sparse.csr_array(links / links.sum(axis=0))
        self.mass = mass

    def density(self, amounts: Floats, passes: int) -> Floats:
        """Nodal amounts for each unit of measure, after some passes of sharing with neighbours."""
        shared = np.column_stack([amounts, self.mass])
        for _ in range(passes):
            shared = self._share @ shared
        return shared[:, :-1] / shared[:, -1:]


def _corrector(edges: Ints, weights: Floats, drift: Floats, screening: Floats) -> Floats:
    """The displacement χ of the nodes that cancels the drift within a patch: (L + S)χ = drift."""
    from scipy.sparse.linalg import cg

    links = adjacency(edges, weights, len(drift))
    diagonal = links.sum(axis=1) + screening
    matrix, jacobi = sparse.diags_array(diagonal) - links, sparse.diags_array(1 / diagonal)
    return np.column_stack([cg(matrix, b, rtol=1e-2, maxiter=200, M=jacobi)[0] for b in drift.T])


def diffusion_error(
    edges: Ints, weights: Floats, excess: Floats, patches: Patches, d: int
) -> Floats:
    """The relative error of the diffusivity round each node, along its worst direction.

    `excess` is the moments less the right ones. Drift that varies from node to node holds agents
    back: by homogenisation theory, it takes the corrector's spread off the spread of the hops.
    """
    screening = patches.mass / (3 * patches.mass ** (1 / d)) ** 2
    corrector = _corrector(edges, weights, excess[:, DRIFT], screening)
    spread = (excess - node_moments(corrector, edges, weights))[:, SPREAD]
    tensors = patches.density(spread / 2, _PATCH_PASSES)[:, _TENSOR]
    return np.abs(np.linalg.eigvalsh(tensors)).max(axis=1)
