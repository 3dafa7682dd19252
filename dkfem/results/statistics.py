"""Statistics over runs, gathered as the runs finish."""

from collections.abc import Mapping, Sequence

import numpy as np

from dkfem.results.arrival import Arrivals, bin_layout
from dkfem.results.clusters import count_clusters
from dkfem.results.layout import Layout
from dkfem.results.moments import add_samples, merge_moments
from dkfem.support.arrays import Array

_PER_RUN = ("runs", "recorded", "totals", "regions", "places", "clusters")


def _join(parts: Sequence[Mapping[str, Array]], key: str, nodes: int) -> Array:
    """One array in the domain's node order, from the pieces that the ranks own."""
    piece = parts[0][key]
    columns = np.empty(nodes, np.intp)
    columns[np.concatenate([part["nodes"] for part in parts])] = np.arange(nodes)
    pieces = piece if len(parts) == 1 else np.concatenate([part[key] for part in parts], axis=-1)
    return pieces.take(columns, axis=-1)


def _by_run(series: Array, length: int) -> Array:
    """Turn (time, run, ...) into (run, time, ...), padded with zeros to `length` times."""
    padded = np.zeros((series.shape[1], length, *series.shape[2:]), series.dtype)
    padded[:, : len(series)] = series.swapaxes(0, 1)
    return padded


class Statistics:
    """Each run's totals, and the fields' moments over runs, which take the same memory for any."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._batches: list[dict[str, Array]] = []
        if layout.fields:
            shape = len(layout.snapshots), len(layout.names) * len(layout.domain.points)
            self._moments = np.zeros((shape[0], 1), np.int64), np.zeros(shape), np.zeros(shape)
            self._arrivals = Arrivals(shape[1], layout.time.steps)
            self._dots = np.empty((0, layout.domain.dimension + 2))

    @staticmethod
    def output_bytes(layout: Layout, runs: int, population: int) -> int:
        """About how large the result of `runs` runs is, without its mesh."""
        time, domain, types = layout.time, layout.domain, len(layout.names)
        series = 8 * types * ((time.steps + 1) * (1 + len(layout.regions)) + len(layout.places))
        if not layout.fields:
            return runs * series
        values = types * len(domain.points)
        histogram = 4 * bin_layout(values, time.steps)[0] if runs > 1 else 0
        fields = values * (16 * len(time.snapshots) + 40 + histogram)
        dots = 8 * (domain.dimension + 1) * len(time.snapshots) * population
        return int(fields + runs * series + dots * layout.observe.positions)

    def add(self, recorders: Sequence[Mapping[str, Array]]) -> None:
        """Take in a finished or stopped batch, given every rank's `Recorder.state()`."""
        layout, domain = self._layout, self._layout.domain
        runs, recorded = recorders[0]["runs"], len(recorders[0]["totals"])
        if not (recorded and len(runs)):
            return
        fields = _join(recorders, "fields", len(domain.points))
        arrival = _join(recorders, "arrival", len(domain.points))
        if layout.fields:
            seen, mean, squares = self._moments
            add_samples(fields.reshape(len(fields), len(runs), -1), seen[:, 0], mean, squares)
            self._arrivals.add(arrival.reshape(len(runs), -1))
            if not len(self._dots):
                self._dots = np.concatenate([part["dots"] for part in recorders])

        clusters = np.zeros((len(runs), len(layout.snapshots)), np.int32)
        radius, agents = layout.observe.cluster_radius, layout.observe.cluster_agents
        if radius is not None and agents is not None:
            for slot, counts in enumerate(fields):
                clusters[:, slot] = count_clusters(domain, counts.sum(1), radius, agents)
        batch = {
            key: _by_run(np.sum([part[key] for part in recorders], axis=0), layout.time.steps + 1)
            for key in ("totals", "regions")
        }
        batch["runs"], batch["recorded"] = np.array(runs), np.full(len(runs), recorded)
        batch["places"], batch["clusters"] = arrival[:, :, layout.place_nodes], clusters
        self._batches.append(batch)

    def merge(self, state: Mapping[str, Array]) -> None:
        """Take in the `state` of other runs of the same model."""
        if not state:
            return
        self._batches.append({key: state[key] for key in _PER_RUN})
        if self._layout.fields:
            merge_moments(self._moments, (state["seen"], state["mean"], state["squares"]))
            self._arrivals.merge({key: state[f"arrival_{key}"] for key in self._arrivals.arrays})
            if not len(self._dots):
                self._dots = state["dots"]

    def state(self) -> dict[str, Array]:
        """All that has been added, as arrays that are valid until the next `add` or `merge`."""
        if len(self._batches) > 1:
            self._batches = [{k: np.concatenate([b[k] for b in self._batches]) for k in _PER_RUN}]
        if not (self._batches and self._layout.fields):
            return dict(*self._batches)
        return {
            **self._batches[0],
            **dict(zip(("seen", "mean", "squares"), self._moments, strict=True)),
            **{f"arrival_{key}": array for key, array in self._arrivals.arrays.items()},
            "dots": self._dots,
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        """Make newly built statistics carry on from a `state`, whose arrays they take over."""
        if not state:
            return
        self._batches = [{key: state[key] for key in _PER_RUN}]
        if self._layout.fields:
            self._moments = state["seen"], state["mean"], state["squares"]
            arrivals = self._arrivals
            arrivals.arrays = {key: state[f"arrival_{key}"] for key in arrivals.arrays}
            self._dots = state["dots"]
