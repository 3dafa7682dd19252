"""Statistics over runs, gathered as the runs finish."""

from collections.abc import Mapping, Sequence

import numpy as np

from dkfem.arrays import Array
from dkfem.model import Model
from dkfem.results.arrival import Arrivals, bin_layout
from dkfem.results.clusters import count_clusters
from dkfem.results.moments import add_samples, merge_moments
from dkfem.results.recorder import time_of
from dkfem.results.result import Result

_PER_RUN = ("runs", "recorded", "totals", "regions", "places", "clusters")


def _join(parts: Sequence[Mapping[str, Array]], key: str, nodes: int) -> Array:
    """One array in the domain's node order, from the pieces that the ranks own."""
    piece = parts[0][key]
    if len(parts) == 1 and np.array_equal(parts[0]["nodes"], np.arange(nodes)):
        return np.ascontiguousarray(piece)
    whole = np.empty((*piece.shape[:-1], nodes), piece.dtype)
    for part in parts:
        whole[..., part["nodes"]] = part[key]
    return whole


def _by_run(series: Array, length: int) -> Array:
    """Turn (time, run, ...) into (run, time, ...), padded with zeros to `length` times."""
    padded = np.zeros((series.shape[1], length, *series.shape[2:]), series.dtype)
    padded[:, : len(series)] = series.swapaxes(0, 1)
    return padded


class Statistics:
    """Each run's totals, and the fields' moments over runs, which take the same memory for any."""

    def __init__(self, model: Model) -> None:
        self._model, time = model, time_of(model)
        shape = len(time.snapshots), len(model.names) * len(model.domain.points)
        self._moments = np.zeros((shape[0], 1), np.int64), np.zeros(shape), np.zeros(shape)
        self._arrivals = Arrivals(shape[1], time.steps)
        self._batches: list[dict[str, Array]] = []
        self._dots = np.empty((0, model.domain.dimension + 2))
        self._place_nodes = np.zeros(0, np.int64)
        if model.places:
            places = np.array(list(model.places.values()), float).reshape(len(model.places), -1)
            self._place_nodes = np.asarray(model.domain.nearest_node(places), np.int64)

    @staticmethod
    def output_bytes(model: Model, runs: int) -> int:
        """About how large the result of `runs` runs is."""
        time, domain, types = time_of(model), model.domain, len(model.names)
        values = types * len(domain.points)
        histogram = 4 * bin_layout(values, time.steps)[0] if runs > 1 else 0
        fields = values * (16 * len(time.snapshots) + 40 + histogram)
        series = 8 * types * ((time.steps + 1) * (1 + len(model.regions)) + len(model.places))
        dots = len(time.snapshots) * sum(start.count for start in model.starts)
        dots *= 8 * (domain.dimension + 1) * bool(model.observe.positions)
        return int(fields + runs * series + dots + domain.points.nbytes + domain.cells.nbytes)

    @property
    def runs(self) -> list[int]:
        """The runs that have been added, in ascending order."""
        return sorted(run for batch in self._batches for run in batch["runs"].tolist())

    def add(self, recorders: Sequence[Mapping[str, Array]]) -> None:
        """Take in a finished or stopped batch, given every rank's `Recorder.state()`."""
        model, time = self._model, time_of(self._model)
        runs, recorded = recorders[0]["runs"], len(recorders[0]["totals"])
        if not (recorded and len(runs)):
            return
        fields = _join(recorders, "fields", len(model.domain.points))
        arrival = _join(recorders, "arrival", len(model.domain.points))
        seen, mean, squares = self._moments
        add_samples(fields.reshape(len(fields), len(runs), -1), seen[:, 0], mean, squares)
        self._arrivals.add(arrival.reshape(len(runs), -1))

        clusters = np.zeros((len(runs), len(time.snapshots)), np.int32)
        radius, agents = model.observe.cluster_radius, model.observe.cluster_agents
        if radius is not None and agents is not None:
            for slot, counts in enumerate(fields):
                clusters[:, slot] = count_clusters(model.domain, counts.sum(1), radius, agents)
        batch = {
            key: _by_run(np.sum([part[key] for part in recorders], axis=0), time.steps + 1)
            for key in ("totals", "regions")
        }
        batch["runs"], batch["recorded"] = np.array(runs), np.full(len(runs), recorded)
        batch["places"], batch["clusters"] = arrival[:, :, self._place_nodes], clusters
        self._batches.append(batch)
        if not len(self._dots):
            self._dots = np.concatenate([part["dots"] for part in recorders])

    def merge(self, other: "Statistics") -> None:
        """Take in the statistics of other runs of the same model."""
        if not other._batches:
            return
        merge_moments(self._moments, other._moments)
        self._arrivals.merge(other._arrivals.arrays)
        self._batches += other._batches
        if not len(self._dots):
            self._dots = other._dots

    def state(self) -> dict[str, Array]:
        """All that has been added, as arrays that are valid until the next `add` or `merge`."""
        if not self._batches:
            return {}
        if len(self._batches) > 1:
            self._batches = [{k: np.concatenate([b[k] for b in self._batches]) for k in _PER_RUN}]
        return {
            **self._batches[0],
            **dict(zip(("seen", "mean", "squares"), self._moments, strict=True)),
            **{f"arrival_{key}": array for key, array in self._arrivals.arrays.items()},
            "dots": self._dots,
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        """Make newly built statistics carry on from a `state`."""
        if "runs" not in state:
            return
        self._batches = [{key: np.array(state[key]) for key in _PER_RUN}]
        for array, key in zip(self._moments, ("seen", "mean", "squares"), strict=True):
            array[:] = state[key]
        arrivals = self._arrivals
        arrivals.arrays = {key: np.array(state[f"arrival_{key}"]) for key in arrivals.arrays}
        self._dots = np.array(state["dots"])

    def result(
        self, *, method: str, seed: int, seconds: float, stopped: str | None = None
    ) -> Result:
        """The result of the runs so far, of which there must be at least one."""
        from dkfem.results.dataset import build_dataset

        dataset = build_dataset(self._model, self.state(), self._arrivals.width)
        dataset.attrs.update(method=method, seed=int(seed), seconds=float(seconds))
        if stopped:
            dataset.attrs["stopped"] = stopped
        result = Result(dataset)
        result.inputs = self._model.inputs
        return result
