"""The attraction–repulsion drift −∇Uᵢ = −Σⱼ u′(|Xᵢ − Xⱼ|) (Xᵢ − Xⱼ)/|Xᵢ − Xⱼ|.

It is summed over adjacent cubes, with u′ from a table. It moves an agent at most one cut-off, so u
may be infinite at 0. Agents at the very same point exert no force on each other.
"""

import math
from collections.abc import Callable

import numpy as np

from dkfem.methods.particles.agents import Crowd, Scratch, along, position, square
from dkfem.methods.particles.bins import cube, lay_grid, sort_into_spare, span
from dkfem.methods.particles.terrain import Terrain
from dkfem.support.arrays import Floats
from dkfem.support.jit import compiled

_INTERVALS = 4096
_STRONGEST = 1e9  # in cut-offs a step: far above the cap, but sums of it keep their digits


def tabulate_push(energy: Callable[[Floats], Floats], cutoff: float, dt: float) -> Floats:
    """−u′ Δt at evenly spaced distances from 0 to the cut-off, and the last one once more."""
    r = np.linspace(0, cutoff, _INTERVALS + 1)
    r[0] = 1e-6 * r[1]  # u may be infinite at 0
    with np.errstate(all="ignore"):
        push = -np.gradient(energy(r), r) * dt
    most = _STRONGEST * cutoff
    push = np.clip(np.nan_to_num(push, nan=most), -most, most)
    return np.append(push, push[-1])


@compiled
def pair_push(
    crowd: Crowd, scratch: Scratch, terrain: Terrain, table: Floats, cutoff: float, out: Floats
) -> int:
    """Write −∇U Δt by run and agent, at most one cut-off long. Gives how many were shortened."""
    spare, starts, sums = scratch.spare, scratch.starts, scratch.push
    scale, shortened = _INTERVALS / cutoff, 0
    for k in range(len(crowd.runs)):
        n = crowd.sizes[k]
        grid = lay_grid(terrain.extent, terrain.dimension, cutoff, n)
        sort_into_spare(grid, crowd.agents[k, :n], scratch)
        sums[:n] = 0.0
        for i in range(n):
            p, key = position(spare[i]), cube(grid, spare[i])
            total = sums[i, 0], sums[i, 1], sums[i, 2]
            for row in range(grid.rows):
                low, high = span(grid, starts, 0, key, row)
                # Each pair is met once, from the agent that is stored first.
                for begin, end in ((low, min(high, n)), (low - n, high - n)):
                    for slot in range(max(begin, i + 1), end):
                        j = np.uint64(slot)
                        apart = along(p, -1.0, position(spare[j]))
                        r = math.sqrt(square(apart))
                        at = min(r * scale, _INTERVALS)
                        below = np.uint32(at)
                        push = table[below] + (at - below) * (table[below + 1] - table[below])
                        push *= ((r > 0.0) & (r < cutoff)) / max(r, 1e-200)
                        total = along(total, push, apart)
                        for axis in range(3):
                            sums[j, axis] -= push * apart[axis]
            excess = max(math.sqrt(square(total)) / cutoff, 1.0)
            shortened += excess > 1.0
            for axis in range(3):
                out[k, scratch.members[0, i], axis] = total[axis] / excess
    return shortened
