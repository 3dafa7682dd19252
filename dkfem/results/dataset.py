"""The layout of a result: its variables, their dimensions, and what it says of its origin."""

import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from dkfem import __version__
from dkfem.arrays import Array, Floats, Ints
from dkfem.model import Model
from dkfem.results.files import FORMAT_VERSION
from dkfem.results.moments import standard_deviation
from dkfem.results.recorder import NEVER, time_of

_PACKAGES = (
    "fenics-dolfinx", "dolfinx-solver-real", "fenics-ufl", "petsc4py", "mpi4py",
    "numpy", "scipy", "numba", "gmsh", "xarray",
)  # fmt: skip

_MEANINGS = {
    "totals": "agents of each type",
    "density_mean": "mean over runs of the agents at a node over node_measure",
    "density_std": "standard deviation over runs of the agents at a node over node_measure",
    "node_measure": "integral of the node's basis function",
    "arrival_reached": "share of the runs in which the type arrives",
    "arrival_mean": "mean arrival time over the runs that arrive",
    "arrival_std": "standard deviation of the arrival time over the runs that arrive",
    "arrival_min": "earliest arrival time",
    "arrival_max": "latest arrival time",
    "arrival_histogram": "runs that arrive in each bin of steps_per_bin times",
    "place_arrival": "arrival time",
    "region_totals": "agents of each type in the region",
    "clusters": "number of clusters",
}


@cache
def _versions() -> str:
    versions = {"dkfem": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        for distribution in metadata.distributions(name=package):
            versions.setdefault(package, distribution.version)
    return json.dumps(versions)


def _names(names: Any) -> Array:
    return np.array(list(names), dtype=str)


def _cut(series: Array, lengths: Ints) -> Array:
    """Cut (run, time, ...) to the longest run, with NaN after the end of any shorter one."""
    series = series[:, : lengths.max()]
    if lengths.min() < lengths.max():
        series = series.astype(float)
        series[np.arange(lengths.max()) >= lengths[:, None]] = np.nan
    return series


def _times(model: Model, steps: Ints) -> Floats:
    return np.where(steps == NEVER, np.nan, time_of(model).times.take(steps, mode="clip"))


def _densities(model: Model, state: Mapping[str, Array], saved: int) -> dict[str, Any]:
    measure = model.domain.node_measure
    shape, dims = (saved, len(model.names), len(measure)), ("snapshot", "species", "node")
    spread = standard_deviation(state["seen"][:saved], state["squares"][:saved]).reshape(shape)
    if len(state["runs"]) > 1:
        spread /= measure
    return {
        "density_mean": (dims, state["mean"][:saved].reshape(shape) / measure),
        "density_std": (dims, spread),
    }


def _arrivals(model: Model, state: Mapping[str, Array], width: int) -> dict[str, Any]:
    time, seen = time_of(model), state["arrival_seen"]
    shape, dims = (len(model.names), len(model.domain.points)), ("species", "node")
    maps = {
        "mean": time.times[0] + time.dt * state["arrival_mean"],
        "std": time.dt * standard_deviation(seen, state["arrival_squares"]),
        "min": _times(model, state["arrival_first"]),
        "max": _times(model, state["arrival_last"]),
    }
    maps["mean"] = np.clip(maps["mean"], maps["min"], maps["max"])
    maps = {key: np.where(seen > 0, values, np.nan) for key, values in maps.items()}
    maps["reached"] = seen / len(state["runs"])
    variables: dict[str, Any] = {
        f"arrival_{key}": (dims, values.reshape(shape)) for key, values in maps.items()
    }
    if state["arrival_histogram"].size:
        histogram = state["arrival_histogram"].reshape(*shape, -1).copy()
        variables["arrival_histogram"] = ((*dims, "bin"), histogram, {"steps_per_bin": width})
    return variables


def _origin(model: Model) -> dict[str, Any]:
    attributes = {
        "format_version": FORMAT_VERSION,
        "name": model.name,
        "model": json.dumps(model.description, ensure_ascii=False),
        "model_file": model.source,
        "versions": _versions(),
        # Not called "units", which would make readers turn model times into dates or durations.
        "time_unit": time_of(model).unit,
        "length_unit": model.domain.unit,
        "crs": model.domain.crs,
        "arrival_share": float(model.observe.arrival_share),
    }
    return {key: value for key, value in attributes.items() if value is not None}


def build_dataset(model: Model, state: Mapping[str, Array], steps_per_bin: int) -> xr.Dataset:
    """The dataset for a `Statistics.state()`."""
    time, domain = time_of(model), model.domain
    order = np.argsort(state["runs"])
    recorded = state["recorded"][order]
    saved = np.searchsorted(time.snapshots, recorded)
    coordinates = {
        "run": state["runs"][order],
        "time": time.times[: recorded.max()],
        "snapshot": time.times[np.asarray(time.snapshots)[: saved.max()]],
        "species": _names(model.names),
    }
    variables = {
        "totals": (("run", "time", "species"), _cut(state["totals"][order], recorded)),
        **_densities(model, state, int(saved.max())),
        "node_measure": ("node", domain.node_measure),
        "points": (("node", "axis"), domain.points),
        "cells": (("cell", "corner"), domain.cells),
        **_arrivals(model, state, steps_per_bin),
    }
    if model.places:
        coordinates["place"] = _names(model.places)
        points = np.array(list(model.places.values()), float).reshape(len(model.places), -1)
        variables["place_points"] = ("place", "axis"), points
        arrival = _times(model, state["places"][order])
        variables["place_arrival"] = ("run", "species", "place"), arrival
    if model.regions:
        coordinates["region"] = _names(model.regions)
        totals = _cut(state["regions"][order], recorded)
        variables["region_totals"] = ("run", "time", "region", "species"), totals
    if model.observe.cluster_radius is not None:
        variables["clusters"] = ("run", "snapshot"), _cut(state["clusters"][order], saved)
    if len(dots := state["dots"]):
        variables["agent_snapshot"] = "agent", dots[:, 0].astype(np.int32)
        variables["agent_species"] = "agent", dots[:, 1].astype(np.int32)
        variables["agent_position"] = ("agent", "axis"), dots[:, 2:]
    dataset = xr.Dataset(variables, coordinates, _origin(model))
    for name in _MEANINGS.keys() & dataset.keys():
        dataset[name].attrs["long_name"] = _MEANINGS[name]
    return dataset
