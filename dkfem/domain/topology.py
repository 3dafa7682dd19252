"""Which cells and nodes touch."""

import numpy as np

from dkfem.support.arrays import Array, Ints
from dkfem.support.jit import compiled, inline

BOUNDARY = -1
CROWDED = -2


@inline
def _facet(cells: Ints, cell: int, corner: int) -> tuple[int, int, int]:
    """The least, middle and greatest node of a facet. Small facets repeat a node."""
    corners = cells.shape[1]
    a = cells[cell, (corner + 1) % corners]
    b = cells[cell, (corner + min(2, corners - 1)) % corners]
    c = cells[cell, (corner + corners - 1) % corners]
    low, high = min(a, min(b, c)), max(a, max(b, c))
    return low, (a + b + c - low - high if corners == 4 else high), high


@inline
def _facing(cells: Ints, side: int) -> int:
    """0 or 1: on which side of a facet, with its nodes in ascending order, the cell lies."""
    cell, corner = divmod(side, cells.shape[1])
    swaps = corner
    for i in range(cells.shape[1]):
        for j in range(i):
            swaps += (i != corner) & (j != corner) & (cells[cell, j] > cells[cell, i])
    return swaps % 2


@compiled
def _match_facets(cells: Ints, first: Ints, latest: Ints, chain: Ints, across: Ints) -> None:
    corners = cells.shape[1]
    for side in range(cells.size):
        low = _facet(cells, side // corners, side % corners)[0]
        chain[side] = first[low]
        first[low] = side
    # The sides that share their least node are chained again, by their middle node.
    for node in range(len(first)):
        side = first[node]
        while side >= 0:
            following = chain[side]
            _, middle, high = _facet(cells, side // corners, side % corners)
            if latest[middle, 0] != node:
                latest[middle, 0], latest[middle, 1] = node, -1
            other = latest[middle, 1]
            while other >= 0 and _facet(cells, other // corners, other % corners)[2] != high:
                other = chain[other]
            if other < 0:
                chain[side] = latest[middle, 1]
                latest[middle, 1] = side
            elif across[other] == BOUNDARY and _facing(cells, side) != _facing(cells, other):
                across[other], across[side] = side // corners, other // corners
            else:
                across[side] = CROWDED
            side = following


def find_neighbours(cells: Ints, nodes: int) -> Ints:
    """The cell across the facet opposite each corner, or `BOUNDARY`. Cells must be right-handed.

    `CROWDED` marks a facet that has two cells on the same side.
    """
    across = np.full(cells.size, BOUNDARY, np.int32)
    first, latest = np.full(nodes, -1, np.int32), np.full((nodes, 2), -1, np.int32)
    _match_facets(cells, first, latest, np.empty_like(across), across)
    return across.reshape(cells.shape)


def facet_nodes(cells: Ints, chosen: Array) -> Ints:
    """The nodes of the facets opposite the corners where `chosen` is true."""
    cell, corner = np.nonzero(chosen)
    corners = cells.shape[1]
    return cells[cell[:, None], (corner[:, None] + np.arange(1, corners)) % corners]


@inline
def find_root(parent: Ints, node: int) -> int:
    """The node that stands for this one's set, in a union-find forest."""
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


@compiled
def _join(groups: Ints, parent: Ints) -> None:
    for row in range(len(groups)):
        for column in range(1, groups.shape[1]):
            a, b = find_root(parent, groups[row, 0]), find_root(parent, groups[row, column])
            parent[max(a, b)] = min(a, b)
    for node in range(len(parent)):
        parent[node] = parent[parent[node]]


def label_components(groups: Ints, nodes: int) -> Ints:
    """Number the sets of nodes that the rows of `groups` connect, in order of their first node."""
    parent = np.arange(nodes, dtype=np.int32)
    _join(groups, parent)
    return (np.cumsum(parent == np.arange(nodes), dtype=np.int32) - 1)[parent]
