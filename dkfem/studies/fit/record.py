"""The record of a fit: one tree of datasets in ArviZ's layout, and the tables read from it.

Format version 1 lacks the groups `log_likelihood`, `posterior_predictive`, `speeds` and `origin`,
the scores and the bounds of the arrival. Its map is shifted in time as `modelled` is.
"""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dkfem.domain import Domain
from dkfem.model.fields import AXES
from dkfem.model.priors import Prior
from dkfem.results import Layout
from dkfem.results.files import PathLike, read_netcdf
from dkfem.results.variables import origin_of, stored_domain, units_of
from dkfem.studies.fit import scores, spread
from dkfem.studies.fit.kinds import DatedSites
from dkfem.studies.fit.observations import Observations, Wave
from dkfem.studies.fit.posterior import Posterior, convergence, effective_samples
from dkfem.studies.fit.predictions import Columns, Prediction, best_model
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Array, Floats, Ints

FORMAT_VERSION = 2
FILE = "fit.nc"


def record_of(
    posterior: Posterior,
    samples: Ints,
    prediction: Prediction,
    waves: Sequence[Wave],
    warnings: list[str],
    facts: dict[str, int],
    rng: np.random.Generator,
) -> xr.DataTree:
    """All that is kept of a fit. The `facts` are further attributes."""
    problem, best = posterior.sampler.problem, best_model(posterior)
    model, observations = problem.model, problem.observations
    outcomes = observations.non_degenerate(waves[-1])[1]
    rows = _rows(
        posterior, prediction.columns | spread.site_arrivals(posterior, samples, outcomes, rng)
    )
    paths = [table.path for _, table in observations.sources]
    noise = posterior.sampler.noise.all
    fixed = {each.name: each.prior for each in noise if not isinstance(each.prior, Prior)}

    attributes = origin_of(model) | units_of(Layout.of(model)) | facts
    attributes |= {"format_version": FORMAT_VERSION, "study": "fit", "method": problem.method}
    attributes |= {
        "warnings": json.dumps([*scores.doubts(rows, paths), *warnings]),
        "fixed": json.dumps({**problem.fixed, **fixed}),
        "fitted_model": origin_of(best)["model"],
    }
    if np.isfinite(observations.until):
        attributes["until"] = observations.until
    if model.file:
        changed = json.dumps(
            dict(model.file.overrides),
            default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value),
        )
        attributes |= {"model_path": model.file.real_path, "overrides": changed}
    draws = _draws(posterior, samples, spread.speeds(posterior, outcomes))
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": draws,
        "observed_data": rows[["observed"]].assign_coords(row=np.arange(rows.sizes["row"])),
        **_by_draw(observations, prediction, draws),
        "rows": rows,
        "runs": _runs(problem.unknowns, waves),
    }
    if any(observations.dated()) and len(outcomes):
        groups |= spread.maps(posterior, outcomes, rng)
    return xr.DataTree.from_dict(groups)


def _draws(posterior: Posterior, samples: Ints, speeds: dict[int, Floats]) -> xr.Dataset:
    """The unknowns, each table's hyperparameters, and the speeds, by (chain, draw)."""
    sampler, shape = posterior.sampler, posterior.points.shape[:2]
    noise, problem = sampler.noise, sampler.problem
    priors = sampler.coordinates.priors | noise.others.priors
    others = noise.others.values(noise.standard(posterior.likelihood.samples))[samples]
    values = np.hstack([sampler.coordinates.values(posterior.draws), others])
    draws = dict(zip(priors, values.T, strict=True))
    names = [*problem.unknowns.names, *(each.name for each in noise.all if each.name in priors)]
    facts: dict[str, dict[str, Any]] = {name: {"prior": str(priors[name])} for name in names}
    for name, best in problem.unknowns.named(posterior.best).items():
        facts[name]["best"] = best
    for table, each in speeds.items():
        name = "speed" + f"_{table}" * (len([*problem.observations.dated()]) > 1)
        while name in draws:  # an unknown may have the same name
            name += "_"
        draws[name], facts[name] = each, {"units": spread.speed_unit(problem.model)[1]}

    dims = tuple(name + "_" * (name in draws) for name in ("chain", "draw"))
    data = xr.Dataset(coords={dim: np.arange(size) for dim, size in zip(dims, shape, strict=True)})
    for name, own in facts.items():
        with np.errstate(all="ignore"):
            ess, rhat = convergence(chains := draws[name].reshape(shape))
        if name in noise.others.names:  # the draws repeat a smaller number of samples
            ess = np.minimum(ess, effective_samples(samples))
        data[name] = dims, chains, own | {"ess": float(ess), "r_hat": float(rhat)}
    return data


def _by_draw(
    observations: Observations, prediction: Prediction, draws: xr.Dataset
) -> dict[str, xr.Dataset]:
    """Replicates of each row, and each fitted datum's likelihood under the number of its first row.

    A long table has them for only some of the draws.
    """
    chain, draw = next(iter(draws.values())).dims
    rows = np.flatnonzero(np.concatenate([table.kept for _, table in observations.sources]))
    firsts = rows[np.unique(observations.datum, return_index=True)[1]][observations.known]

    def group(values: Floats, labels: Ints) -> xr.Dataset:
        shaped = values.reshape(draws.sizes[chain], -1, len(labels)).astype(np.float32)
        coordinates = {chain: draws[chain].values, draw: prediction.draws, "row": labels}
        return xr.Dataset({"observed": ((chain, draw, "row"), shaped)}, coordinates)

    return {
        "log_likelihood": group(prediction.log_likelihood[:, observations.known], firsts),
        "posterior_predictive": group(prediction.replicates, rows),
    }


def _rows(posterior: Posterior, predictions: Columns) -> xr.Dataset:
    """One for each row of the tables. Those that were skipped have NaN for their predictions."""
    model, observations = best_model(posterior), posterior.sampler.problem.observations
    frames = []
    for number, (kind, rows, _) in enumerate(observations.tables):
        table, nothing = kind.table, np.full(len(kind.table.kept), np.nan)
        given: dict[str, Any] = {"table": number, "kind": kind.settings.kind}
        given["species"] = " + ".join(model.names[each] for each in kind.settings.species)
        given |= {"name": table.names, "time": nothing}
        for k, axis in enumerate(AXES[: model.domain.dimension]):
            given[axis] = table.where[:, k] if kind.is_spatial else nothing
        given |= {"distance": nothing, "observed": table.values}
        found: dict[str, Array] = {name: column[rows] for name, column in predictions.items()}
        if isinstance(kind, DatedSites):
            found["distance"] = kind.distances(model)[kind.datum]
            for name, bounds in ("after", kind.table.after), ("before", kind.table.before):
                given[name] = np.where(np.isfinite(bounds), bounds, np.nan)
        else:
            found["time"] = kind.times()
        if np.isfinite(observations.until):
            found["later"] = kind.is_later * 1.0
        frame = pd.DataFrame(given)
        for name, column in found.items():
            frame[name] = pd.Series(column, np.flatnonzero(table.kept))
        frames.append(frame)
    frame = pd.concat(frames)
    last = frame.columns.intersection(["after", "before"])  # so that the others keep their places
    names = [*frame.columns.drop(last), *last]
    return xr.Dataset({name: ("row", np.array(frame[name].tolist())) for name in names})


def _runs(unknowns: Unknowns, waves: Sequence[Wave]) -> xr.Dataset:
    points, sizes = np.vstack([w["points"] for w in waves]), [len(w["points"]) for w in waves]
    variables = {
        "values": (("run", "unknown"), unknowns.values(points)),
        "wave": ("run", np.repeat(np.arange(len(waves)), sizes)),
        "failed": ("run", np.concatenate([wave["failures"] != "" for wave in waves])),
    }
    return xr.Dataset(variables, {"unknown": unknowns.names})


def _is_fit(record: xr.DataTree) -> bool:
    return record.attrs.get("study") == "fit" and {"posterior", "rows"} <= record.children.keys()


def read(path: PathLike) -> tuple[xr.DataTree, Path]:
    """A whole file, or the one in a folder, and its path."""
    return read_netcdf(path, FILE, "a fit by dkfem", FORMAT_VERSION, _is_fit)


def domain_of(record: xr.DataTree) -> Domain:
    return stored_domain(record["map"].dataset, record.attrs)


def unknown_names(record: xr.DataTree) -> list[str]:
    return [str(name) for name, draws in record["posterior"].items() if "best" in draws.attrs]


def date_names(record: xr.DataTree) -> set[str]:
    """The parameters that are times of events, as their values show, and each table's `latest`."""
    settings = json.loads(record.attrs.get("fitted_model", "{}"))
    times = [value for key, value in settings.items() if re.fullmatch(r"events\.\d+\.at", key)]
    values = {name: record["posterior"][name].attrs["best"] for name in unknown_names(record)}
    fixed = json.loads(record.attrs.get("fixed", "{}"))
    values |= {name: fixed[name] for name in fixed if f"parameters.{name}" in settings}
    names = {name for name, value in values.items() if value and value in times}
    return names | {name for name in fixed if re.fullmatch(r"latest(_\d+)?", name)}


def rows_of(record: xr.DataTree) -> pd.DataFrame:
    """The group `rows`, with NaN for `after`, `before` and `later` if it lacks them."""
    frame = record["rows"].to_dataset().to_dataframe()
    return frame.reindex(columns=frame.columns.union(["after", "before", "later"], sort=False))


def summary(record: xr.DataTree) -> pd.DataFrame:
    """A row for each unknown, each hyperparameter of the noise model, and the speed."""
    rows = {}
    for name, draws in record["posterior"].dataset.items():
        median, low, high = np.quantile(draws, [0.5, 0.05, 0.95])
        facts = {key: draws.attrs.get(key, np.nan) for key in ("best", "ess", "r_hat")}
        rows[name] = {"median": median, "low": low, "high": high, **facts}
        rows[name]["prior"] = draws.attrs.get("prior", "")
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def predictions(record: xr.DataTree) -> pd.DataFrame:
    """A row for each row of the tables, without the columns that none of them has."""
    frame = record["rows"].to_dataset().to_dataframe().dropna(axis=1, how="all")
    if "map" in record.children and record.attrs.get("crs") and "y" in frame:
        placed, degrees = frame["x"].notna(), np.full((len(frame), 2), np.nan)
        degrees[placed] = domain_of(record).unproject(frame.loc[placed, ["x", "y"]].to_numpy())
        frame["x"], frame["y"] = degrees.round(6).T
        frame = frame.rename(columns={"x": "lon", "y": "lat"})
    return frame
