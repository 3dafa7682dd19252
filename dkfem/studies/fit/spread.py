"""What papers quote of a spread: the first arrival, its speed and its origin.

An arrival here has no lag or delay. A speed is the inverse slope of the
arrival against the distance from the origin, as Ammerman and Cavalli-Sforza (Man 6, 1971) took it.
"""

from contextlib import suppress
from warnings import catch_warnings

import numpy as np
import xarray as xr

from dkfem.io.tables.units import days_in
from dkfem.model import Model
from dkfem.results import Layout
from dkfem.results.variables import ground_of
from dkfem.runs.timing import time_of
from dkfem.studies.fit.posterior import Posterior
from dkfem.studies.fit.predictions import LEVELS, Columns, best_model
from dkfem.support.arrays import Floats, Ints
from dkfem.support.errors import DkfemError

ARRIVALS = ("arrival", "arrival_low", "arrival_high")
_KM = {"km": 1.0, "m": 1e-3}
_DRAWS = 1000  # for the arrivals at the sites
_ORIGINS, _TRIALS = 200, 3  # draws for an unknown origin, and to tell whether it is unknown
_LEAST_NODES = 4  # of a region, for a speed


def speed_unit(model: Model) -> tuple[float, str]:
    """A factor on the model's speeds and the unit it gives: km a year, if that can be known."""
    length, time = model.domain.unit, time_of(model).unit
    if length in _KM and (days := days_in(time)):
        return _KM[length] * (days_in("year") or 0) / days, "km a year"
    return 1.0, f"{length or 'unit length'} per {(time or 'unit time').partition(' since ')[0]}"


def _slope_weights(distances: Floats, weights: Floats) -> Floats:
    """The slope of a weighted least-squares line is the times' dot product with these."""
    centred = distances - np.average(distances, weights=weights)
    return np.asarray(weights * centred / np.sum(weights * centred**2))


def site_arrivals(
    posterior: Posterior, samples: Ints, outcomes: Floats, rng: np.random.Generator
) -> Columns:
    """At each row's site: the simulation's, with the shared scatter that the data show there.

    It is NaN where most of the runs with these `outcomes` never come.
    """
    sampler, likelihood = posterior.sampler, posterior.likelihood
    observations, emulator = sampler.problem.observations, sampler.emulator
    columns = np.full((len(ARRIVALS), observations.rows), np.nan)
    if not any(observations.dated()):
        return dict(zip(ARRIVALS, columns, strict=True))
    used, draws = rng.choice(len(samples), _DRAWS, replace=False), []
    for sample in np.unique(samples[used]):
        chosen = used[samples[used] == sample]
        offsets = likelihood.offsets(posterior.coefficients[chosen])
        mean, variance = likelihood.given(sample)[1].marginals(offsets)
        mean += emulator(posterior.flat[chosen]) - offsets  # which takes the lags out
        draws.append(rng.normal(mean, np.sqrt(variance + emulator.noise_variance)))
    for kind, rows, data in observations.dated():
        arrivals = np.vstack(draws)[:, data]
        missed = 2 * np.isinf(outcomes[:, rows]).sum(axis=0) > len(outcomes)
        quantiles = np.quantile(arrivals, LEVELS, axis=0)[:, kind.datum]
        columns[:, rows] = np.where(missed, np.nan, quantiles)
    return dict(zip(ARRIVALS, columns, strict=True))


def speeds(posterior: Posterior, outcomes: Floats) -> dict[int, Floats]:
    """For each table of sites, by its number: each draw's speed over those that runs reach."""
    emulator, problem = posterior.sampler.emulator, posterior.sampler.problem
    components, model = emulator.components(posterior.flat), best_model(posterior)
    found: dict[int, Floats] = {}
    for kind, rows, data in problem.observations.dated():
        reached = 2 * np.isfinite(outcomes[:, rows][:, kind.first_rows]).sum(axis=0) > len(outcomes)
        distances = kind.distances(model)
        if len(np.unique(distances[reached])) > 1:
            weights = _slope_weights(distances, reached * 1.0)
            slopes = emulator.mean[data] @ weights + components @ (
                emulator.basis[:, data] @ weights
            )
            if np.median(slopes) > 0:
                number = [table.kind for table in problem.observations.tables].index(kind)
                found[number] = speed_unit(model)[0] / np.maximum(slopes, 1e-3 * np.median(slopes))
    return found


def maps(posterior: Posterior, outcomes: Floats, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """The groups of the record for the first table of sites, from the validation runs' outcomes."""
    problem, model = posterior.sampler.problem, best_model(posterior)
    observations, layout = problem.observations, Layout.of(problem.model)
    kind = next(observations.dated())[0]
    arrivals = outcomes[:, observations.rows + 1 :]
    quantiles = np.quantile(arrivals, LEVELS, axis=0, method="inverted_cdf")
    quantiles[np.isinf(quantiles)] = np.nan
    variables = {name: ("node", each) for name, each in zip(ARRIVALS, quantiles, strict=True)}
    places = {"place": layout.labels["place"]} if layout.places else {}
    table = [each.kind for each in observations.tables].index(kind)
    groups = {"map": xr.Dataset(variables | ground_of(layout), places, {"table": table})}

    if (origin := kind.origin(model)) is None:
        return groups
    if len(regional := _regional_speeds(model, origin, arrivals)):
        groups["speeds"] = regional
    origins = []
    for k, point in enumerate(rng.choice(posterior.flat, _ORIGINS)):
        with suppress(DkfemError), catch_warnings(action="ignore"):
            found = kind.origin(model := model.replace(parameters=problem.unknowns.named(point)))
            origins += [] if found is None else [found]
        if k == _TRIALS and np.allclose(origins or origin, origin):
            return groups  # the origin is known
    return groups | {"origin": xr.Dataset({"points": (("sample", "axis"), origins)})}


def _regional_speeds(model: Model, origin: Floats, arrivals: Floats) -> xr.Dataset:
    """Over each of the model's regions, by its area. Where a bound is infinite, it is NaN."""
    distances, (factor, unit) = (
        np.linalg.norm(model.domain.points - origin, axis=1),
        speed_unit(model),
    )
    found = {}
    for name, shares in model.built.regions.items():
        slopes = []
        for times in arrivals:
            areas = shares * model.domain.node_measure * np.isfinite(times)
            if np.count_nonzero(areas) >= _LEAST_NODES:
                slopes.append(_slope_weights(distances, areas) @ np.nan_to_num(times, posinf=0))
        if 2 * len(slopes) > len(arrivals):
            ends = np.quantile(slopes, 1 - np.array(LEVELS))
            found[name] = factor / np.where(ends > 0, ends, np.nan)
    if not found:
        return xr.Dataset()
    columns = zip(("median", "low", "high"), np.transpose([*found.values()]), strict=True)
    variables = {key: ("region", values) for key, values in columns}
    return xr.Dataset(variables, {"region": [*found]}, {"units": unit})
