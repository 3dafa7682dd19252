"""The results at the points of a grid, as one dataset."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dkfem.arrays import Array, Ints

# These describe the domain, and get the grid's dimensions only if they change over it.
_SETTING = ("points", "cells", "node_measure", "place_points")
# The bins of arrival times and the agents of one run mean something else at each point.
_LEFT_OUT = ("bin", "agent")


def _union(labels: Sequence[Array]) -> tuple[Array, list[Ints]]:
    """All the labels along a dimension, and where each point's own fall among them."""
    if all(np.array_equal(labels[0], other) for other in labels):
        return labels[0], [np.arange(len(labels[0]))] * len(labels)
    if labels[0].dtype.kind == "U":
        names = list(dict.fromkeys(np.concatenate(labels).tolist()))
        return np.array(names), [np.array([names.index(n) for n in own]) for own in labels]
    # Times that differ by rounding are one time.
    values = np.unique(np.concatenate(labels))
    values = values[np.append(True, np.diff(values) > 1e-13 * np.abs(values).max())]
    return values, [np.searchsorted(values, own, side="right") - 1 for own in labels]


def _with_summary(dataset: xr.Dataset) -> xr.Dataset:
    final = dataset["totals"].isel(time=-1, drop=True)
    return dataset.drop_dims(_LEFT_OUT, errors="ignore").assign(
        final_totals=final.assign_attrs(long_name="agents of each type at final_time"),
        final_time=((), float(dataset["time"][-1]), {"long_name": "the last time reached"}),
        seconds=((), dataset.attrs["seconds"], {"long_name": "time spent stepping"}),
    )


def stack(
    axes: Mapping[str, Sequence[Any]],
    results: Mapping[tuple[int, ...], xr.Dataset],
    description: Mapping[str, Any],
) -> xr.Dataset:
    """Put each point's dataset at its index. Gaps hold NaN, or -1 in `cells`."""
    indices, parts = list(results), [_with_summary(part) for part in results.values()]
    coordinates: dict[Any, Any] = {}
    sizes, places = {}, {}
    for dim in dict.fromkeys(dim for part in parts for dim in part.dims):
        having = [k for k, part in enumerate(parts) if dim in part.dims]
        labels, where = _union([parts[k][dim].values for k in having])
        sizes[dim], places[dim] = len(labels), dict(zip(having, where, strict=True))
        if dim in parts[having[0]].coords:
            coordinates[dim] = labels

    names = dict.fromkeys(name for part in parts for name in part.data_vars)
    grid = [f"{key}_value" if key in sizes or key in names else key for key in axes]
    grid = [key.replace("/", "_") for key in grid]
    shape = tuple(map(len, axes.values()))
    variables: dict[Any, Any] = {}
    for name in names:
        pieces = {k: part[name].variable for k, part in enumerate(parts) if name in part}
        first = next(iter(pieces.values()))
        if name in _SETTING and [first.equals(p) for p in pieces.values()] == [True] * len(parts):
            variables[name] = first
            continue
        full = (*shape, *(sizes[dim] for dim in first.dims))
        if sum(piece.size for piece in pieces.values()) == np.prod(full):
            values = np.empty(full, np.result_type(*{piece.dtype for piece in pieces.values()}))
        else:
            values = np.full(full, -1 if name == "cells" else np.nan)
        for k, piece in pieces.items():
            index: Any = indices[k] + np.ix_(*(places[dim][k] for dim in first.dims))
            values[index] = piece.values
        variables[name] = (*grid, *first.dims), values, first.attrs

    attributes = {
        key: value
        for key, value in parts[0].attrs.items()
        if all(part.attrs.get(key) == value for part in parts)
    }
    attributes["model"] = json.dumps(description, ensure_ascii=False)
    attributes["varied"] = json.dumps(grid, ensure_ascii=False)
    attributes["seconds"] = sum(part.attrs["seconds"] for part in parts)
    coordinates |= {dim: np.array(values) for dim, values in zip(grid, axes.values(), strict=True)}
    return xr.Dataset(variables, coordinates, attributes)
