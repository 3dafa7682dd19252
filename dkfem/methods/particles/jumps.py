"""Jumps of single agents, by thinning (Lewis and Shedler, Nav. Res. Logist. Q. 26, 1979).

Candidates come at the highest rate, and each is accepted with the local rate's share of that.
"""

from functools import cache

import numpy as np
import scipy.sparse

from dkfem.domain.sea import sail
from dkfem.methods.particles.agents import DEAD, JUMPS, AgentStore, Locator, draw_columns
from dkfem.methods.particles.bridges import Tracking, mark_newcomers
from dkfem.model import Jump, subcells
from dkfem.model.fields import interpolate
from dkfem.model.jumps import Dispersal, Network, Voyages
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.random import generator

type Rng = np.random.Generator


class _Kernel:
    """Sends agents a distance drawn from a dispersal kernel, in a uniform direction."""

    highest = 1.0

    def __init__(self, dispersal: Dispersal, locator: Locator) -> None:
        self._dispersal, self._locator = dispersal, locator

    def send(self, agents: Array, rng: Rng) -> None:
        dispersal, locator = self._dispersal, self._locator
        lengths = dispersal.lengths(rng.random(len(agents)))
        ways = rng.standard_normal((len(agents), locator.domain.dimension))
        points = locator.points(agents) + ways * (lengths / np.linalg.norm(ways, axis=1))[:, None]
        cells = locator.domain.locate(points)[0]
        landed = agents[cells >= 0]
        locator.put(landed, points[cells >= 0], cells[cells >= 0])
        agents[cells >= 0] = landed
        if dispersal.lethal:
            agents["kind"][cells < 0] = DEAD


class _Sailing:
    """Sends agents near a coast over the water, in a uniform direction, to the first land."""

    highest = 1.0

    def __init__(self, voyages: Voyages, locator: Locator) -> None:
        self._dispersal, self._coast, self._locator = voyages.dispersal, voyages.coast, locator

    def send(self, agents: Array, rng: Rng) -> None:
        locator, ranges = self._locator, self._dispersal.lengths(rng.random(len(agents)))
        headings = rng.standard_normal((len(agents), locator.domain.dimension))
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        starts = locator.points(agents)
        afloat, cells, landings = sail(locator.domain, starts, headings, self._coast, ranges)
        landed = agents[cells >= 0]
        locator.put(landed, landings, cells[cells >= 0])
        agents[cells >= 0] = landed
        if self._dispersal.lethal:
            agents["kind"][afloat & (cells < 0)] = DEAD


class _Network:
    """Sends agents along the links between regions, thinned from the `highest` rate of leaving."""

    def __init__(self, network: Network, locator: Locator) -> None:
        self._network, self._locator, regions = network, locator, len(network.shapes)
        pairs = zip(network.weights, network.outflows, strict=True)
        rows = [scipy.sparse.csr_array((weights[None] > 0) * rate) for weights, rate in pairs]
        self._touching = scipy.sparse.vstack(rows).T.tocsr()
        self._at_node = self._touching.sum(axis=1)
        self.highest = float(self._at_node.max())
        links = network.rates, (network.origins, network.ends)
        self._links = scipy.sparse.csr_array(links, (regions, regions))
        self._cells_of = cache(self._cells_under)

    def _cells_under(self, region: int) -> tuple[Ints, Floats]:
        domain = self._locator.domain
        cells = np.flatnonzero(self._network.weights[region][domain.cells].any(axis=1))
        return cells, domain.cell_measure[cells] / domain.cell_measure[cells].sum()

    def _points_in(self, region: int, count: int, rng: Rng) -> tuple[Floats, Ints]:
        domain, (under, shares) = self._locator.domain, self._cells_of(region)
        cells, weights = np.empty(0, np.int64), np.empty((0, 1, domain.dimension + 1))
        while len(cells) < count:
            tried = rng.choice(under, 2 * count + 64, p=shares)
            at = subcells.uniform_barycentric(len(tried), domain.dimension + 1, rng)[:, None]
            kept = rng.random(len(tried)) < self._network.shapes[region].in_cells(tried, at)[:, 0]
            cells, weights = np.append(cells, tried[kept]), np.vstack([weights, at[kept]])
        return (weights @ domain.points[domain.cells[cells]])[:count, 0], cells[:count]

    def send(self, agents: Array, rng: Rng) -> None:
        locator, nodes = self._locator, self._locator.nodes(agents)
        near = np.flatnonzero(rng.random(len(agents)) * self.highest < self._at_node[nodes])
        origins, inside = draw_columns(self._touching, nodes[near], rng), rng.random(len(near))
        for region in np.unique(origins):
            here = origins == region
            shares = self._network.shapes[region].in_cells(*locator.in_cells(agents[near[here]]))
            inside[here] = inside[here] < shares[:, 0]
        going, ends = near[inside > 0], draw_columns(self._links, origins[inside > 0], rng)
        for region in np.unique(ends):
            landed = agents[going[ends == region]]
            locator.put(landed, *self._points_in(region, len(landed), rng))
            agents[going[ends == region]] = landed


class Jumps:
    """Applies the model's j-th jump to a store of agents."""

    def __init__(self, jump: Jump, j: int, store: AgentStore, locator: Locator) -> None:
        self._jump, self._stream, self._store, self._locator = jump, JUMPS + j, store, locator
        kinds = {Dispersal: _Kernel, Voyages: _Sailing, Network: _Network}
        self._way = kinds[type(jump.way)](jump.way, locator)

    def apply(self, seed: int, number: int, start: float, end: float, tracking: Tracking) -> None:
        """The run's round with this number, which lasts from `start` to `end`."""
        locator, rate = self._locator, self._jump.local_rate(start, end)
        peak = float(np.max(rate))
        tries = peak * self._way.highest * (end - start)  # for each agent
        self._jump.check_pace(tries)
        for k, run in enumerate(self._store.batch.runs):
            agents, rng = self._store.agents(k), generator(seed, run, number, self._stream)
            if not (total := rng.poisson(len(agents) * tries)):
                continue
            chosen, turns = np.unique(rng.integers(len(agents), size=total), return_counts=True)
            for turn in range(turns.max()):
                due = chosen[turns > turn]
                due = due[np.isin(agents["kind"][due], self._jump.species)]
                if isinstance(rate, np.ndarray) and len(due):
                    rates = interpolate(locator.domain, rate, *locator.in_cells(agents[due]))
                    due = due[rng.random(len(due)) * peak < rates[:, 0]]
                if len(going := agents[due]):
                    self._way.send(going, rng)
                    agents[due] = going
                    mark_newcomers(tracking, k, locator.mesh.corners, going)
            self._store.compact(k)
