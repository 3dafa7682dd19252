"""Follow one batch of runs on one rank, step by step."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from dkfem.model import Model
from dkfem.results.crossing import Arriving
from dkfem.results.layout import Layout
from dkfem.results.probes import Probe
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled, inline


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
def _count_agents(counts: Ints, out: Ints) -> None:
    for run in range(counts.shape[0]):
        for s in range(counts.shape[1]):
            here, total = counts[run, s], 0
            for i in range(len(here)):
                total += here[i]
            out[run, s] = total


@compiled
def _sum_densities(counts: Floats, out: Floats) -> None:
    for run in range(counts.shape[0]):
        for s in range(counts.shape[1]):
            out[run, s] = _sum(counts[run, s])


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
    """Totals, region totals, arrival steps and snapshots of `runs` at this rank's `nodes`."""

    positions: Callable[[int], tuple[Floats, Ints]] | None = None
    """If set, it gives the coordinates and types of a run's agents, to be kept for the first."""

    def __init__(
        self, model: Model, nodes: Ints, runs: Sequence[int], layout: Layout | None = None
    ) -> None:
        self.model = model
        self.layout = layout = layout or Layout.of(model)
        time, domain = layout.time, layout.domain
        self._nodes = np.asarray(nodes, np.int64)
        self.runs = np.asarray(runs, np.int64)
        self._slots = {int(index): slot for slot, index in enumerate(layout.snapshots)}
        self._arriving = Arriving(model, self._nodes, len(self.runs), len(model.names))
        self.probes: dict[object, Probe] = {}
        """More to follow, by who asks for it. Add them before the first `record` or `restore`."""

        weights = np.array([w[nodes] for w in model.built.regions.values()], float)
        weights = weights.reshape(len(model.built.regions), len(nodes))
        region, node = np.nonzero(weights)
        starts = np.searchsorted(region, np.arange(len(weights) + 1))
        self._region_matrix = starts, node.astype(np.uint32), weights[region, node]

        # Time comes first, so that each step writes one block and the future takes no memory.
        batch, types = len(self.runs), len(model.names)
        self._recorded = 0
        self._totals: Array = np.zeros((time.steps + 1, batch, types))
        self._regions = np.zeros((time.steps + 1, batch, len(weights), types))
        self._fields = np.zeros((len(self._slots), batch, types, len(nodes)))
        self._positions = [np.empty((0, domain.dimension + 2))]

    @staticmethod
    def bytes_per_run(layout: Layout) -> int:
        """The memory that each run of a batch takes, summed over the ranks that share it."""
        fields = len(layout.domain.points) * (8 * len(layout.snapshots) + 8)
        series = 8 * (layout.time.steps + 1) * (1 + len(layout.regions))
        return len(layout.names) * (fields + series)

    @property
    def index(self) -> int:
        """The steps that have been taken."""
        return self._recorded - 1

    @property
    def time(self) -> float:
        """The time that has been reached."""
        return float(self.layout.time.times[self.index])

    @property
    def totals(self) -> Array:
        """The agents at this rank's nodes now, by (run, species)."""
        return self._totals[self.index]

    @property
    def total_series(self) -> Array:
        """The agents at this rank's nodes so far, by (run, time, species)."""
        return self._totals[: self._recorded].swapaxes(0, 1)

    @property
    def region_series(self) -> Floats:
        """The same by (run, time, region, species)."""
        return self._regions[: self._recorded].swapaxes(0, 1)

    @property
    def snapshots(self) -> Floats:
        """By (run, snapshot, species, node of the domain). The mesh must not be split."""
        return self._fields[..., self.columns].swapaxes(0, 1)

    @cached_property
    def columns(self) -> Ints:
        """Where each node of the domain is in the counts. The mesh must not be split."""
        return np.argsort(self._nodes)

    def arrival_steps(self, nodes: int | Ints | slice) -> Floats:
        """By (run, species, node), at these nodes of the domain. The mesh must not be split."""
        return self._arriving.steps[:, :, self.columns[nodes]]

    def record(self, index: int, counts: Array, visits: Floats | None = None) -> Array:
        """Note `counts` (run, species, node) at time `index`; return totals (run, species).

        `visits` are those of the stepper, if it has any.
        """
        counts = np.ascontiguousarray(counts)
        self._follow(index, counts, visits)
        if counts.dtype.kind == "i":
            if index == 0:
                self._totals = self._totals.view(np.int64)
            _count_agents(counts, self._totals[index])
        else:
            _sum_densities(counts, self._totals[index])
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

    def _follow(self, index: int, counts: Array, visits: Floats | None) -> None:
        """The probes come first, because the arrivals reset the `visits`."""
        for probe in self.probes.values():
            probe.update(index, counts, visits)
        self._arriving.update(index, counts, visits)

    def state(self) -> dict[str, Array]:
        """All that has been recorded, as views that are valid until the next `record`."""
        saved = sum(index < self._recorded for index in self._slots)
        return {
            "nodes": self._nodes,
            "runs": self.runs,
            "totals": self._totals[: self._recorded],
            "regions": self._regions[: self._recorded],
            "fields": self._fields[:saved],
            "arrival": self._arriving.steps,
            "dots": np.concatenate(self._positions),
            **{f"probe{k}": probe.state for k, probe in enumerate(self.probes.values())},
        }

    def restore(self, state: Mapping[str, Array], counts: Array, visits: Floats | None) -> None:
        """Carry on from the `state` of a recorder of the same runs, whose last were `counts`."""
        self._recorded = len(state["totals"])
        self._totals = self._totals.view(state["totals"].dtype)
        self._totals[: self._recorded] = state["totals"]
        self._regions[: self._recorded] = state["regions"]
        self._fields[: len(state["fields"])] = state["fields"]
        self._arriving.steps[:] = state["arrival"]
        for k, probe in enumerate(self.probes.values()):
            probe.state[:] = state[f"probe{k}"]
        self._follow(self.index, np.ascontiguousarray(counts), visits)
        self._positions = [np.array(state["dots"])]
