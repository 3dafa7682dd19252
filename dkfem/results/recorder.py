"""Follow one batch of runs on one rank, step by step."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from dkfem.model import Model
from dkfem.results.layout import Layout
from dkfem.results.shares import SLACK
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled, inline

NEVER = np.iinfo(np.int32).max
"""The step of an arrival that has not happened."""


@inline
def _sum(values: Array) -> float:
    """Four running sums in a fixed order: as quick as reassociating, and reproducible."""
    a = b = c = d = 0.0
    whole = values.size // 4
    for i in range(whole):
        a += values[4 * i]
        b += values[4 * i + 1]
        c += values[4 * i + 2]
        d += values[4 * i + 3]
    for i in range(4 * whole, values.size):
        a += values[i]
    return (a + b) + (c + d)


@compiled
def _track_agents(counts: Ints, step: int, share: float, arrival: Ints, totals: Ints) -> None:
    """Totals and arrivals of whole agents."""
    runs, types, nodes = counts.shape
    now, never = np.int32(step), np.int32(NEVER)
    needed = np.zeros(nodes if share > 0 else 0)
    for run in range(runs):
        if share > 0:
            _share_of_all(counts[run], share, needed)
        for s in range(types):
            here, first, total = counts[run, s], arrival[run, s], 0
            if share > 0:
                for i in range(nodes):
                    total += here[i]
                    enough = (here[i] > 0) & (here[i] >= needed[i])
                    first[i] = min(first[i], now if enough else never)
            else:
                for i in range(nodes):
                    total += here[i]
                    first[i] = min(first[i], now if here[i] > 0 else never)
            totals[run, s] = total


@compiled
def _track_densities(
    counts: Floats, step: int, share: float, least: Floats, arrival: Ints, totals: Floats
) -> None:
    """Totals and arrivals of fractional agents."""
    runs, types, nodes = counts.shape
    now, never = np.int32(step), np.int32(NEVER)
    needed = np.zeros(nodes) if share > 0 else least
    for run in range(runs):
        if share > 0:
            _share_of_all(counts[run], share, needed)
        for s in range(types):
            here, first = counts[run, s], arrival[run, s]
            for i in range(nodes):
                enough = (here[i] >= least[i]) & (here[i] >= needed[i])
                first[i] = min(first[i], now if enough else never)
            totals[run, s] = _sum(here)


@inline
def _share_of_all(counts: Array, share: float, out: Floats) -> None:
    share *= SLACK
    for i in range(out.size):
        out[i] = share * counts[0, i]
    for s in range(1, counts.shape[0]):
        for i in range(out.size):
            out[i] += share * counts[s, i]


@compiled
def _region_totals(counts: Array, starts: Ints, nodes: Ints, weights: Floats, out: Floats) -> None:
    """The product of a sparse (region, node) matrix with each run's counts."""
    terms = np.empty(weights.size)
    for run in range(counts.shape[0]):
        for s in range(counts.shape[1]):
            here = counts[run, s]
            for k in range(weights.size):
                terms[k] = weights[k] * here[nodes[k]]
            for region in range(starts.size - 1):
                out[run, region, s] = _sum(terms[starts[region] : starts[region + 1]])


class Recorder:
    """Totals, region totals, arrival steps and snapshots of `runs` at this rank's `nodes`.

    A type arrives at a node when it first has min(1, N mᵢ / (2 |domain|)) agents there, N being
    the starting population with those that events bring in, and at least
    `observe.arrival_share` of the node's agents.
    """

    positions: Callable[[int], tuple[Floats, Ints]] | None = None
    """If set, it gives the coordinates and types of a run's agents, to be kept for the first."""

    def __init__(
        self, model: Model, nodes: Ints, runs: Sequence[int], layout: Layout | None = None
    ) -> None:
        self._layout = layout = layout or Layout.of(model)
        time, domain = layout.time, layout.domain
        self._nodes = np.asarray(nodes, np.int64)
        self.runs = np.asarray(runs, np.int64)
        self._slots = {int(index): slot for slot, index in enumerate(layout.snapshots)}
        self._share = float(model.recording.arrival_share)
        population = max(1, model.population + model.introduced)
        self._least = np.minimum(1, population * domain.node_measure[nodes] / (2 * domain.measure))

        weights = np.array([w[nodes] for w in model.region_weights.values()], float)
        weights = weights.reshape(len(model.region_weights), len(nodes))
        region, node = np.nonzero(weights)
        starts = np.searchsorted(region, np.arange(len(weights) + 1))
        self._region_matrix = starts, node.astype(np.uint32), weights[region, node]

        # Time comes first, so that each step writes one block and the future takes no memory.
        batch, types = len(self.runs), len(model.names)
        self._recorded = 0
        self._totals: Array = np.zeros((time.steps + 1, batch, types))
        self._regions = np.zeros((time.steps + 1, batch, len(weights), types))
        self._fields = np.zeros((len(self._slots), batch, types, len(nodes)))
        self._arrival = np.full((batch, types, len(nodes)), NEVER, np.int32)
        self._positions = [np.empty((0, domain.dimension + 2))]

    @staticmethod
    def bytes_per_run(layout: Layout) -> int:
        """The memory that each run of a batch takes, summed over the ranks that share it."""
        fields = len(layout.domain.points) * (8 * len(layout.snapshots) + 4)
        series = 8 * (layout.time.steps + 1) * (1 + len(layout.regions))
        return len(layout.names) * (fields + series)

    @property
    def index(self) -> int:
        """The steps that have been taken."""
        return self._recorded - 1

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return float(self._layout.time.times[self.index])

    @property
    def totals(self) -> Array:
        """The agents at this rank's nodes now, by (run, species)."""
        return self._totals[self.index]

    @cached_property
    def _columns(self) -> Ints:
        return np.argsort(self._nodes)

    def arrival_steps(self, nodes: Ints | slice) -> Ints:
        """By (run, species, node), at these nodes of the domain. The mesh must not be split."""
        return self._arrival[:, :, self._columns[nodes]]

    def record(self, index: int, counts: Array) -> Array:
        """Note `counts` (run, species, node) at time `index`; return totals (run, species)."""
        counts = np.ascontiguousarray(counts)
        if counts.dtype.kind == "i":
            if index == 0:
                self._totals = self._totals.view(np.int64)
            _track_agents(counts, index, self._share, self._arrival, self._totals[index])
        else:
            totals = self._totals[index]
            _track_densities(counts, index, self._share, self._least, self._arrival, totals)
        if self._regions.size:
            _region_totals(counts, *self._region_matrix, self._regions[index])
        if index in self._slots:
            self._fields[self._slots[index]] = counts
            if self.positions is not None:
                xy, species = self.positions(0)
                slot = np.full(len(species), self._slots[index])
                self._positions.append(np.column_stack([slot, species, xy]))
        self._recorded = index + 1
        return self._totals[index]

    def state(self) -> dict[str, Array]:
        """All that has been recorded, as views that are valid until the next `record`."""
        saved = sum(index < self._recorded for index in self._slots)
        return {
            "nodes": self._nodes,
            "runs": self.runs,
            "totals": self._totals[: self._recorded],
            "regions": self._regions[: self._recorded],
            "fields": self._fields[:saved],
            "arrival": self._arrival,
            "dots": np.concatenate(self._positions),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        """Carry on from the `state` of a recorder of the same model, nodes and runs."""
        self._recorded = len(state["totals"])
        self._totals = self._totals.view(state["totals"].dtype)
        self._totals[: self._recorded] = state["totals"]
        self._regions[: self._recorded] = state["regions"]
        self._fields[: len(state["fields"])] = state["fields"]
        self._arrival[:] = state["arrival"]
        self._positions = [np.array(state["dots"])]
