"""Between agents and the domain's own cells and coordinates, for code that is not compiled."""

import numpy as np

from dkfem.domain import Domain
from dkfem.methods.particles.agents import position
from dkfem.methods.particles.terrain import Terrain, barycentric, cell_order, largest, survey
from dkfem.model.fields import AXES
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled


@compiled
def _find_corners(terrain: Terrain, agents: Array) -> Floats:
    weights = np.empty((len(agents), 1, terrain.dimension + 1))
    for i in range(len(agents)):
        agent = agents[i]
        w = barycentric(terrain.frames, terrain.dimension, agent.cell, position(agent))
        for k in range(terrain.dimension + 1):
            weights[i, 0, k] = max(w[k], 0.0)
        agent.corner = largest(w)
    return weights


class Sites:
    """Reads and sets where agents are."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.terrain = domain, survey(domain)
        self.order, self.rank = cell_order(domain)
        self._origin = domain.points.min(axis=0)

    def points(self, agents: Array) -> Floats:
        """Their coordinates by (agent, axis)."""
        return np.column_stack([agents[axis] for axis in AXES[: len(self._origin)]]) + self._origin

    def nodes(self, agents: Array) -> Ints:
        """The node that each counts towards."""
        return self.terrain.corners[agents["cell"], agents["corner"]]

    def in_cells(self, agents: Array) -> tuple[Ints, Floats]:
        """Their cells and barycentric coordinates, as `Field.in_cells` takes them."""
        return self.order[agents["cell"]], _find_corners(self.terrain, agents)

    def put(self, agents: Array, points: Floats, cells: Ints) -> None:
        """Place agents at points, in these cells of the domain."""
        agents["cell"] = self.rank[cells]
        for axis, values, low in zip(AXES, points.T, self._origin, strict=False):
            agents[axis] = values - low
        _find_corners(self.terrain, agents)
