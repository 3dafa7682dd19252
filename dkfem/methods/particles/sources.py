"""Agents that appear from nothing: a Poisson point process with a piecewise linear intensity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkfem.domain import Domain
from dkfem.methods.particles.agents import SOURCES, Crowd, along, place
from dkfem.model import Reaction
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled
from dkfem.support.random import State, poisson, stream, uniform


class Sources(NamedTuple):
    """The rules without an actor."""

    expected: Floats
    """By source, the running sum over cells and their corners of the events in half a step."""

    born: Ints
    """By source and type, the agents that one event makes."""

    points: Floats
    corners: Ints


def tabulate_sources(
    reactions: Sequence[Reaction], domain: Domain, species: int, dt: float
) -> Sources:
    """The arrays that `release` reads."""
    d, order = domain.dimension, domain.cell_ordering
    cells = domain.cells[order]
    measure = np.broadcast_to(domain.cell_measure[order, None] / (d + 1), cells.shape)
    expected = np.empty((len(reactions), cells.size))
    for row, r in zip(expected, reactions, strict=True):
        row[:] = np.cumsum(dt / 2 * r.source_rate(measure, cells))
    born = np.array([r.change(species) for r in reactions], np.int64).reshape(-1, species)
    points = np.pad(domain.points - domain.points.min(axis=0), ((0, 0), (0, 3 - d)))
    return Sources(expected, born, points, cells)


@compiled
def appear(s: State, sources: Sources, r: int, agents: Array, size: int) -> tuple[State, int]:
    """Add the agents of one event of a source to the first `size`, and give their new number."""
    expected, born, points, corners = sources
    s, u = uniform(s)
    cell, heavy = divmod(np.searchsorted(expected[r], u * expected[r, -1]), corners.shape[1])
    # A density ∝ φ of one corner is Dirichlet's law with a 2 there and 1 elsewhere.
    p, total, most, corner = (0.0, 0.0, 0.0), 0.0, 0.0, 0
    for c in range(corners.shape[1]):
        s, u = uniform(s)
        s, v = uniform(s)
        weight, node = -math.log(u * v if c == heavy else u), corners[cell, c]
        p = along(p, weight, (points[node, 0], points[node, 1], points[node, 2]))
        total += weight
        if weight > most:
            most, corner = weight, c
    for kind in range(born.shape[1]):
        for _ in range(born[r, kind]):
            agent = agents[size]
            place(agent, (p[0] / total, p[1] / total, p[2] / total))
            agent.cell, agent.kind, agent.corner = cell, kind, corner
            size += 1
    return s, size


@compiled
def release(
    crowd: Crowd, first: int, sources: Sources, seed: int, step: int, half: int
) -> tuple[int, int]:
    """Add half a step's new agents to the runs from `first` on. Gives the same as `react`."""
    for k in range(first, len(crowd.runs)):
        s = stream(seed, crowd.runs[k], step, SOURCES + half)
        agents, size = crowd.agents[k], crowd.sizes[k]
        for r in range(len(sources.born)):
            s, events = poisson(s, sources.expected[r, -1])
            needed = min(size + float(events) * sources.born[r].sum(), 1e18)
            if needed > len(agents):
                return k, int(needed)
            for _ in range(events):
                s, size = appear(s, sources, r, agents, size)
        crowd.sizes[k] = size
    return 0, 0
