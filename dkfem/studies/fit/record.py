"""A fit as one tree of datasets, in ArviZ's layout, and its file."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dkfem.model import Model
from dkfem.model.fields import AXES
from dkfem.results import Layout
from dkfem.results.files import PathLike, read_netcdf
from dkfem.results.origin import origin_of, units_of
from dkfem.results.variables import ground_of
from dkfem.studies.fit import predictions
from dkfem.studies.fit.doubts import doubts
from dkfem.studies.fit.evidence import Evidence
from dkfem.studies.fit.waves import FINAL, Waves
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError

FORMAT_VERSION = 1
FILE = "fit.nc"
CHECKS = {"random": False, "blocks": True}
"""The kinds of cross-validation, and whether each has its folds in blocks."""


def _posterior(waves: Waves, rng: np.random.Generator) -> xr.Dataset:
    posterior, unknowns = waves.final[1], waves.unknowns
    errors, (chosen, lags) = posterior.errors, posterior.errors_drawn(rng)
    draws = dict(zip(unknowns.names, unknowns.values(posterior.flat).T, strict=True))
    shares = [errors.shares(setting) for setting in posterior.likelihood.settings]
    for k, table in enumerate(errors.tables):
        settings = np.array([table.settings(each[k]) for each in shares])[chosen]
        own = {"lag": lags[:, k]} if table.lag_variance else {}
        for name, values in (own | dict(zip(table.names, settings.T, strict=True))).items():
            name += f"_{k}" * (len(errors.tables) > 1)
            while name in draws:
                name += "_"
            draws[name] = values
    shape = posterior.log_density.shape
    dims = tuple(name + "_" * (name in draws) for name in ("chain", "draw"))
    data = xr.Dataset(
        {name: (dims, values.reshape(shape)) for name, values in draws.items()},
        {dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)},
    )
    columns = (
        unknowns.description.values(),
        unknowns.values(posterior.best),
        *posterior.diagnostics(),
    )
    for name, *facts in zip(unknowns.names, *columns, strict=True):
        data[name].attrs.update(zip(("prior", "best", "ess", "r_hat"), facts, strict=True))
    return data


def _distances(evidence: Evidence, model: Model) -> Floats:
    """Of each site from the middle of the first agents of its type, or else the oldest site."""
    distances = np.full(len(evidence), np.nan)
    for part in (part for part in evidence.parts if part.is_dated):
        species, events = part.table.species, sorted(model.timetable, key=lambda event: event.at)
        added = [start for event in events for s, start in event.added if s == species]
        first = next((start for start in (model.starts[species], *added) if start.count), None)
        oldest = part.where[np.nanargmin(evidence.values[part.rows])]
        origin = first.shares @ model.domain.points if first else oldest
        distances[part.rows] = np.linalg.norm(part.where - origin, axis=1)
    return distances


def _rows(waves: Waves, model: Model, folds: int | None, rng: np.random.Generator) -> xr.Dataset:
    """One for each row of the tables, those that were skipped too."""
    evidence, (sampler, posterior) = waves.evidence, waves.final
    tables, distances = [part.table for part in evidence.parts], _distances(evidence, model)
    found = predictions.predict(posterior, rng, waves.fresh[1])._asdict()
    found |= {"line": predictions.straight_line(evidence, distances, evidence.known)}
    for check, blocks in CHECKS.items() if folds else ():
        groups = predictions.folds_of(evidence, folds or 0, blocks, rng)
        columns = predictions.held_out(sampler, distances, groups, rng)
        found |= {f"{check}_{name}": column for name, column in columns.items()}
    kept = np.concatenate([table.kept for table in tables])

    def padded(values: Floats) -> Floats:
        whole = np.full(len(kept), np.nan)
        whole[kept] = values
        return whole

    def each(value: Any) -> Array:
        return np.concatenate([np.broadcast_to(value(t), t.kept.shape) for t in tables])

    columns = {
        "table": each(tables.index),
        "kind": each(lambda t: t.kind),
        "species": each(lambda t: model.names[t.species]),
        "name": each(lambda t: t.names),
        "time": each(lambda t: t.where[:, 0] if t.kind == "total" else np.nan),
    }
    for k, axis in enumerate(AXES[: model.domain.dimension]):
        columns[axis] = each(lambda t, k=k: t.where[:, k] if t.kind == "arrival" else np.nan)
    columns |= {"distance": padded(distances), "observed": each(lambda t: t.values)}
    columns |= {name: padded(values) for name, values in found.items()}
    return xr.Dataset({name: ("row", values) for name, values in columns.items()})


def _map(waves: Waves, model: Model, rows: xr.Dataset) -> xr.Dataset:
    """For the first table of sites: the median arrival of the fresh runs, with their lag."""
    evidence, outcomes = waves.evidence, waves.fresh[1]
    table = next(k for k, part in enumerate(evidence.parts) if part.is_dated)
    modelled = rows["modelled"].values[(rows["table"] == table) & rows["modelled"].notnull()]
    lag = modelled[0] - np.median(evidence.raw(outcomes)[:, evidence.parts[table].rows[0]])
    arrival = np.quantile(outcomes[:, len(evidence) + 1 :], 0.5, axis=0, method="lower") + lag
    variables = {
        "arrival": ("node", np.where(np.isfinite(arrival), arrival, np.nan)),
        **ground_of(layout := Layout.of(model)),
    }
    places = {"place": layout.labels["place"]} if layout.places else {}
    return xr.Dataset(variables, places, {"table": table})


def _runs(waves: Waves) -> xr.Dataset:
    done = waves.batches.done
    variables = {
        "values": (
            ("run", "unknown"),
            waves.unknowns.values(np.vstack([w["points"] for w in done])),
        ),
        "wave": ("run", np.repeat(np.arange(len(done)), [len(wave["ran"]) for wave in done])),
        "failed": ("run", np.concatenate([wave["failures"] != "" for wave in done])),
    }
    return xr.Dataset(variables, {"unknown": waves.unknowns.names})


def record_of(waves: Waves, model: Model, method: str, folds: int | None) -> xr.DataTree:
    """All that is kept of a fit."""
    rng, best = waves.batches.generator(FINAL + 2), model
    with suppress(DkfemError):  # which is one of the doubts
        best = model.replace(parameters=waves.unknowns.named(waves.final[1].best))
    attributes = origin_of(model) | units_of(Layout.of(model))
    attributes |= {"format_version": FORMAT_VERSION, "study": "fit", "method": method}
    attributes |= {"seed": waves.batches.seed, "folds": folds or 0}
    attributes["warnings"] = json.dumps(doubts(waves, model, method))
    if model.file:
        changed = json.dumps(
            dict(model.file.overrides),
            default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value),
        )
        attributes |= {"model_path": model.file.real_path, "overrides": changed}
    rows = _rows(waves, best, folds, rng)
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": _posterior(waves, rng),
        "observed_data": rows[["observed"]],
        "rows": rows,
        "runs": _runs(waves),
    }
    if waves.evidence.dated.any() and len(waves.fresh[1]):
        groups["map"] = _map(waves, model, rows)
    return xr.DataTree.from_dict(groups)


def _is_fit(record: xr.DataTree) -> bool:
    return record.attrs.get("study") == "fit" and {"posterior", "rows"} <= record.children.keys()


def read(path: PathLike) -> tuple[xr.DataTree, Path]:
    """A whole file, or the one in a folder, and its path."""
    return read_netcdf(path, FILE, "a fit by dkfem", FORMAT_VERSION, _is_fit)
