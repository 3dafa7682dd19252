"""The Euler–Maruyama step X ← X − (∇V + ∇U) Δt + σ √Δt ζ, mirrored at the walls."""

from typing import NamedTuple

import numpy as np

from dkfem.arrays import Array, Floats, Ints
from dkfem.jit import inline, kernel
from dkfem.methods.particles.agents import (
    AGENT,
    Crowd,
    Point,
    along,
    distance_squared,
    place,
    position,
    square,
)
from dkfem.methods.particles.terrain import Terrain, barycentric, frame_row, inward, largest
from dkfem.random import fill_normals, stream

# Barycentric coordinates have no unit, so this tolerance is relative to the cell.
_INSIDE = -1e-10
_CHUNK = 512  # agents that move together, in the fastest cache
_SEARCHES = 6
_STREAM = 0


class Motion(NamedTuple):
    """What moves each type of agent in one step."""

    spread: Floats
    """σ √Δt by type."""

    heights: Floats
    """V Δt by type and node. It has no nodes if every landscape is flat."""


@kernel
def walk(
    frames: Floats, neighbours: Ints, d: int, cell: int, p: Point, q: Point
) -> tuple[int, Point]:
    """Go from `p` in `cell` straight towards `q`, mirrored at every wall. Gives where it ends.

    A walk that rounding has trapped is called off, which leaves a uniform density uniform.
    """
    home = cell, p
    for _ in range(100_000 + 10 * len(frames)):
        end = barycentric(frames, d, cell, q)
        if min(min(end[0], end[1]), min(end[2], end[3])) >= _INSIDE:
            return cell, q
        start = barycentric(frames, d, cell, p)
        facet, share, depth = 0, 2.0, 0.0
        for k in range(4):
            before = max(start[k], 0.0)
            crossing = before / (before - end[k]) if end[k] < _INSIDE else 2.0
            if crossing < share:
                facet, share, depth = k, crossing, end[k]
        p = along(p, share, along(q, -1.0, p))
        if neighbours[cell, facet] >= 0:
            cell = neighbours[cell, facet]
        else:
            normal = inward(frames, d, cell, facet)
            q = along(q, -2.0 * depth / square(normal), normal)
    return home


@inline
def _aim(
    terrain: Terrain, d: int, motion: Motion, agents: Array, noise: Floats, push: Floats, todo: Ints
) -> tuple[int, int]:
    """Move agents as if there were no walls, and guess their cells.

    Those that can't have met a wall are listed in `todo[0]`, the others in `todo[1]`, and those
    that stand still in neither. Gives the lengths of the lists.
    """
    frames, corners, clearings, pixels = (
        terrain.frames,
        terrain.corners,
        terrain.clearings,
        terrain.pixels,
    )
    spread, heights = motion
    n, scale, short = len(agents), 1.0 / terrain.pixel, terrain.pixel**2
    free = walled = 0
    for i in range(n):
        agent = agents[i]
        cell, kind, p = agent.cell, agent.kind, position(agent)
        zeta = (
            np.float64(noise[i]),
            np.float64(noise[np.uint64(n + i)]) if d > 1 else 0.0,
            np.float64(noise[np.uint64(2 * n + i)]) if d > 2 else 0.0,
        )
        q = along(p, spread[kind], zeta)
        if heights.shape[1]:
            base = heights[kind, corners[cell, 0]]
            for k in range(1, d + 1):
                q = along(q, base - heights[kind, corners[cell, k]], frame_row(frames, d, cell, k))
        if len(push):
            q = along(q, 1.0, (push[i, 0], push[i, 1], push[i, 2]))
        centre = clearings[cell, 0], clearings[cell, 1], clearings[cell, 2]
        clear = max(distance_squared(p, centre), distance_squared(q, centre)) < clearings[cell, 3]
        column = np.uint64(min(max(q[0] * scale, 0.0), pixels.shape[2] - 1))
        row = np.uint64(min(max(q[1] * scale, 0.0), pixels.shape[1] - 1) if d > 1 else 0)
        layer = np.uint64(min(max(q[2] * scale, 0.0), pixels.shape[0] - 1) if d > 2 else 0)
        guess, length = pixels[layer, row, column], distance_squared(p, q)
        place(agent, q)
        agent.cell = cell + (guess - cell) * ((guess >= 0) & (length > short))
        todo[0, np.uint64(free)] = todo[1, np.uint64(walled)] = i
        free += clear & (length > 0.0)
        walled += (not clear) & (length > 0.0)
    return free, walled


@inline
def _search(terrain: Terrain, d: int, agents: Array, todo: Ints, count: int) -> int:
    """Take each agent in `todo[0]` one cell closer to its position. Those not yet there stay."""
    frames, neighbours = terrain.frames, terrain.neighbours
    left = 0
    for j in range(count):
        i = todo[0, j]
        agent = agents[i]
        cell = agent.cell
        w = barycentric(frames, d, cell, position(agent))
        outside = min(min(w[0], w[1]), min(w[2], w[3])) < _INSIDE
        beyond = neighbours[cell, np.uint64(largest((-w[0], -w[1], -w[2], -w[3])) * outside)]
        agent.cell = cell + (beyond - cell) * (outside & (beyond >= 0))
        agent.corner = largest(w)
        todo[0, np.uint64(left)] = i
        left += outside
    return left


@inline
def _jump(
    terrain: Terrain, d: int, motion: Motion, agents: Array, noise: Floats, push: Floats, todo: Ints
) -> int:
    """Finish the moves that need no walk. The rest are left in `todo[1]`; gives their number."""
    free, walled = _aim(terrain, d, motion, agents, noise, push, todo)
    for _ in range(_SEARCHES):
        free = _search(terrain, d, agents, todo, free)
    for j in range(free):
        todo[1, walled + j] = todo[0, j]
    return walled + free


@kernel
def move(
    crowd: Crowd,
    terrain: Terrain,
    motion: Motion,
    push: Floats,
    seed: int,
    step: int,
    counts: Ints,
) -> None:
    """Move every agent, and count them at the nodes. `push` is −∇U Δt by run and agent, if any."""
    frames, neighbours, corners = terrain.frames, terrain.neighbours, terrain.corners
    d = terrain.dimension
    noise = np.empty(3 * _CHUNK, np.float32)
    before = np.empty(_CHUNK, AGENT)
    todo = np.empty((2, _CHUNK + 1), np.uint32)
    for k in range(len(crowd.runs)):
        s = stream(seed, crowd.runs[k], step, _STREAM)
        counts[k] = 0
        for first in range(0, crowd.sizes[k], _CHUNK):
            last = min(first + _CHUNK, crowd.sizes[k])
            agents, pushed = crowd.agents[k, first:last], push[k, first:last]
            s = fill_normals(s, noise[: (d * len(agents) + 31) // 32 * 32])
            for i in range(len(agents)):
                before[i] = agents[i]
            # A literal dimension gives each case its own machine code.
            if d == 1:
                walkers = _jump(terrain, np.int64(1), motion, agents, noise, pushed, todo)
            elif d == 2:
                walkers = _jump(terrain, np.int64(2), motion, agents, noise, pushed, todo)
            else:
                walkers = _jump(terrain, np.int64(3), motion, agents, noise, pushed, todo)
            for j in range(walkers):
                agent, old = agents[todo[1, j]], before[todo[1, j]]
                cell, q = walk(
                    frames, neighbours, d, np.int64(old.cell), position(old), position(agent)
                )
                place(agent, q)
                agent.cell, agent.corner = cell, largest(barycentric(frames, d, cell, q))
            for i in range(len(agents)):
                agent = agents[i]
                counts[k, agent.kind, corners[agent.cell, agent.corner]] += 1


@kernel
def find_corners(terrain: Terrain, agents: Array) -> None:
    """Give agents that have a position and a cell the corner that they count towards."""
    for i in range(len(agents)):
        agent = agents[i]
        agent.corner = largest(
            barycentric(terrain.frames, terrain.dimension, agent.cell, position(agent))
        )
