"""Cell lists: agents sorted into cubes, so that those within a radius lie in adjacent cubes.

Cubes are numbered row by row, modulo a table size that follows the number of agents. When there
are more cubes than that, far cubes share an entry. This adds candidates but never hides one.
"""

from typing import NamedTuple

import numpy as np

from dkfem.methods.particles.agents import Agent, Crowd, Point, Scratch
from dkfem.support.arrays import Array, Ints, signed
from dkfem.support.jit import compiled, inline

# Strides that spread rows and layers evenly over the table (the inverse plastic number and its
# square). From this table size on, they keep the nine rows around any cube apart.
_ROW, _LAYER, _SMALLEST = 0.7548776662, 0.5698402910, 128

_AGENTS_PER_TILE = 16
SORTED_FROM = 20_000  # fewer agents fit in the cache in any order


class Cubes(NamedTuple):
    """The numbering of cubes. `rows` is how many rows of three cubes surround an agent."""

    scale: float
    row: int
    layer: int
    mask: int
    rows: int


@compiled
def lay_grid(extent: Point, d: int, radius: float, agents: int) -> Cubes:
    """Cubes for `radius`, in a table of at most 128 or four times `agents` entries."""
    scale = 1.0 / max(radius * (1 + 1e-6), max(extent) * 1e-9)
    nx = np.floor(extent[0] * scale) + 3
    ny = np.floor(extent[1] * scale) + 3 if d > 1 else 1.0
    nz = np.floor(extent[2] * scale) + 3 if d > 2 else 1.0
    size = _SMALLEST
    while size < min(nx * ny * nz, 2.0 * agents):
        size *= 2
    if nx * ny * nz <= size:
        row, layer = int(nx), int(nx * ny)
    else:
        row, layer = int(_ROW * size), int(_LAYER * size)
    return Cubes(scale, row if d > 1 else 0, layer if d > 2 else 0, size - 1, 3 ** (d - 1))


@inline
def cube(grid: Cubes, agent: Agent) -> int:
    """The table entry of the cube that an agent is in."""
    x, y, z = int(agent.x * grid.scale), int(agent.y * grid.scale), int(agent.z * grid.scale)
    return (x + y * grid.row + z * grid.layer) & grid.mask


@compiled
def fill_bins(
    grid: Cubes, agents: Array, chosen: Ints, keys: Ints, starts: Ints, members: Ints
) -> None:
    """Sort `chosen` into `members`, where table entry k begins at `starts[k]`.

    `starts` runs on past the end of the table as if `members` were repeated.
    """
    size = grid.mask + 1
    starts[:size] = 0
    for j in range(len(chosen)):
        keys[j] = cube(grid, agents[chosen[j]])
        starts[keys[j]] += 1
    total = 0
    for k in range(size):
        total += starts[k]
        starts[k] = total
    for j in range(len(chosen)):
        starts[keys[j]] -= 1
        members[starts[keys[j]]] = chosen[j]
    for k in range(3):
        starts[size + k] = total + starts[k]


@inline
def row_start(grid: Cubes, key: int, j: int) -> np.uint64:
    """The first of the three table entries in the j-th row around the cube `key`."""
    y, z = signed(np.uint32(j) % np.uint32(3)), signed(np.uint32(j) // np.uint32(3))
    return np.uint64((key - 1 + (y - 1) * grid.row + (z - 1) * grid.layer) & grid.mask)


@inline
def span(grid: Cubes, starts: Ints, table: int, key: int, j: int) -> tuple[int, int]:
    """The slots in `members` of the j-th row around `key`, to be taken modulo their number."""
    first = row_start(grid, key, j)
    return signed(starts[table, first]), signed(starts[table, first + np.uint64(3)])


@compiled
def sort_into_spare(grid: Cubes, agents: Array, scratch: Scratch) -> None:
    """Copy all agents to `scratch.spare` in the order of their cubes, as the first table."""
    chosen, members, spare = scratch.chosen[: len(agents)], scratch.members[0], scratch.spare
    for i in range(len(agents)):
        chosen[i] = i
    fill_bins(grid, agents, chosen, scratch.keys, scratch.starts[0], members)
    for i in range(len(agents)):
        spare[i] = agents[members[i]]


def tidy(crowd: Crowd, scratch: Scratch, extent: Point, d: int) -> None:
    """Store agents that are close in space close in memory."""
    for k in np.flatnonzero(crowd.sizes >= SORTED_FROM):
        n = int(crowd.sizes[k])
        tile = float(np.prod(extent[:d]) * _AGENTS_PER_TILE / n) ** (1 / d)
        sort_into_spare(lay_grid(extent, d, tile, n), crowd.agents[k, :n], scratch)
        crowd.agents[k, :n].view(np.uint8)[:] = scratch.spare[:n].view(np.uint8)
