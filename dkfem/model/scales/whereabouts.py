"""Roughly where the agents of each type will be."""

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from dkfem.domain import Domain
from dkfem.model.pair import PairForce
from dkfem.model.rules import NONE, Reaction
from dkfem.model.starts import Start
from dkfem.model.time import Time
from dkfem.support.arrays import Array, Floats, Ints

_PROBES = 512


class Setting(Protocol):
    """What the estimates read of a `Model`."""

    domain: Domain
    names: tuple[str, ...]
    sigmas: Array
    starts: tuple[Start, ...]
    reactions: tuple[Reaction, ...]
    pair_force: PairForce | None
    changes_in_time: bool

    @property
    def has_rules(self) -> bool: ...

    def potential_at(self, species: int, t: float) -> Array: ...


class Whereabouts:
    """Distributions over the nodes, and the scales of the mesh and the landscape under them."""

    def __init__(self, model: Setting, time: Time) -> None:
        self.model, self.domain = model, model.domain
        self.start, self.span = time.start, time.end - time.start
        self.diffusion = np.asarray(model.sigmas) ** 2 / 2
        moments = [0.0, 0.26, 0.49, 0.73, 0.99] if model.changes_in_time else [0.0]
        self._moments = self.start + self.span * np.array(moments)
        self._settled: dict[int, Floats] = {}

        measure = self.domain.node_measure
        self.agents = np.zeros(len(measure))
        """All types at the start, with what the sources add over the run."""
        for start in model.starts:
            self.agents += start.count * start.shares
        for rule in (rule for rule in model.reactions if rule.actor == NONE):
            self.agents += self.span * rule.source_rate(measure)
        if not self.agents.any():
            self.agents += measure

    def potential(self, species: int) -> Floats:
        """V when its range is widest, of a few moments in the run."""
        return max((self.model.potential_at(species, t) for t in self._moments), key=np.ptp)

    def begins(self, species: int) -> Floats:
        """Where a type starts, or else where the others do."""
        start = self.model.starts[species]
        return start.shares if start.count else self.agents

    def settles(self, species: int) -> Floats:
        """Boltzmann's law. A type that does not wander stays where it begins."""
        if not self.diffusion[species]:
            return self.begins(species)
        if species not in self._settled:
            potential = self.potential(species)
            weight = np.exp((potential.min() - potential) / self.diffusion[species])
            self._settled[species] = weight * self.domain.node_measure
        return self._settled[species]

    def room(self, agents: Floats) -> float:
        """The measure on which a uniform density would be as crowded as `agents` are."""
        shares = agents / agents.sum()
        return float(1 / (shares @ (shares / self.domain.node_measure)))

    @cached_property
    def _rooms(self) -> tuple[float, float, float]:
        counts = [start.count for start in self.model.starts]
        most, first = int(np.argmax(counts)), self.room(self.agents)
        # Given positions are lumpy at the scale of the mesh, which is no crowding.
        alone = sum(
            start.count * float(start.shares @ (1 / self.domain.node_measure))
            for start in self.model.starts
            if start.fixed and start.count
        )
        first = 1 / max(1 / first - alone / self.agents.sum() ** 2, 1 / self.domain.measure)
        last = self.room(self.settles(most)) if self.diffusion[most] else first
        return first, last, float(self.diffusion[most])

    def room_at(self, t: float) -> float:
        """The `room` of the whole population, as it goes from its start to equilibrium."""
        first, last, diffusion = self._rooms
        wandered = math.prod([math.sqrt(8 * math.pi * diffusion * t)] * self.domain.dimension)
        return first + (last - first) * min(1.0, wandered / max(first, last))

    @cached_property
    def _cell_of(self) -> Ints:
        cells = self.domain.cells
        cell_of = np.zeros(len(self.domain.points), np.int64)
        cell_of[cells] = np.arange(len(cells))[:, None]
        return cell_of

    def _probe(self, agents: Floats) -> Ints:
        """The corners of some cells, picked in proportion to `agents`."""
        running = np.cumsum(agents)
        nodes = running.searchsorted((np.arange(_PROBES) + 0.5) / _PROBES * running[-1])
        return self.domain.cells[self._cell_of[nodes]]

    def _edges(self, corners: Ints) -> Floats:
        points = self.domain.points[corners]
        return points[:, 1:] - points[:, :1]

    @cached_property
    def size(self) -> float:
        """The mesh size where the agents are."""
        points = self.domain.points[self._probe(self.agents)]
        lengths = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
        return float(np.median(lengths[lengths > 0]))

    def slopes(self, species: int, agents: Floats) -> tuple[Floats, Floats]:
        """|∇V|, and the change of V across the cell, for a sample of `agents`."""
        corners = self._probe(agents)
        values = self.potential(species)[corners]
        rises = (values[:, 1:] - values[:, :1])[..., None]
        gradients = np.linalg.solve(self._edges(corners), rises)[..., 0]
        return np.linalg.norm(gradients, axis=1), np.ptp(values, axis=1)
