"""A fit from top to bottom: history matching in waves, and then MCMC on the emulator.

History matching (Vernon, Goldstein and Bower, Bayesian Analysis 5, 2010) runs the model in waves.
After each, it fits an emulator, and spends the next wave where the data are still plausible. In
place of their cut-off on implausibility, a wave here is drawn from the posterior that the runs so
far give, widened by tempering the likelihood. A poor emulator has large errors, which widens it
further.

The first wave is a Sobol sequence over the priors, with a fifth of the budget. Up to seven waves
follow. The last, with a tenth of the budget and at most 100 runs, is for validation: it is drawn
from the final posterior, and does not change it.

A run is *degenerate* if it reaches under a quarter of the sites or a twentieth of the counts.
Failed and degenerate runs are not emulated. A logistic regression learns where they happen, and
such values count as less likely.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import xarray as xr

from dkfem.model.priors import EDGE
from dkfem.studies.batches import failures_in
from dkfem.studies.fit.diagnostics import diagnostics, untested_rows
from dkfem.studies.fit.emulator import Classifier, Emulator, Whitening
from dkfem.studies.fit.folds import CROSS_VALIDATIONS, Recycling, fold_labels
from dkfem.studies.fit.likelihood import Proposal
from dkfem.studies.fit.noise import NoiseModel
from dkfem.studies.fit.observations import Observations, Problem, Wave
from dkfem.studies.fit.posterior import Sampler
from dkfem.studies.fit.predictions import Columns, predict
from dkfem.studies.fit.record import record_of
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError


class RunWave(Protocol):
    def __call__(self, number: int, design: Callable[[], Wave], size: int, mapped: bool) -> Wave:
        """Do a run at each of `design()["points"]`, which stand for so many in the progress.

        It need not call `design` if a wave of this `number` was saved. `mapped` adds the arrival
        at every node.
        """


_FIRST_SHARE, _VALIDATION_SHARE = 0.2, 0.1  # of the budget
_FOLD_SHARE = 0.7  # of the full fit's runs in a wave, which leaves a fold room to recycle them
_MOST_VALIDATION_RUNS = 100
_MOST_WAVES = 7  # between the first and the validation
_LEAST_POWER = 0.35  # of the tempered likelihood, which makes a wave 1.7 times as wide
_CLOUD_SIZE, _PROBES = 1000, 150
_SHARPNESS = 30.0  # stretches the probes, which weakens the penalty on a regression's slopes
_MOST_TRAINING_RUNS = 1500
_MCMC, _DIAGNOSTICS, _PREDICTIONS, _FOLDS = range(1000, 1004)  # random streams; wave k has stream k


def calibrate(
    problem: Problem, budget: int, folds: int | None, seed: int, run_wave: RunWave
) -> xr.DataTree:
    """The record of a fit. One process makes this call, and `run_wave` may use others."""

    def stream(number: int) -> np.random.Generator:
        return np.random.default_rng([seed, number])

    # History matching: each wave is designed from the runs of those before it.
    *sizes, validation_size = wave_sizes(budget, len(problem.unknowns))
    noise, waves = NoiseModel(problem, is_rough=True), list[Wave]()
    for k, size in enumerate(sizes):
        design = partial(_design, problem, noise, waves, size, stream(k))
        waves.append(run_wave(k, design, size, False))

    # The final emulator, and MCMC with it in place of the model.
    if (sampler := _sampler(problem, noise, waves)) is None:
        raise _too_many_failures(waves)
    posterior = sampler.long_run(stream(_MCMC))

    # Validation: new runs at draws from the posterior, which the emulator has not seen.
    draws = stream(len(waves)).permutation(posterior.flat)[:validation_size]
    waves.append(run_wave(len(waves), lambda: {"points": draws}, validation_size, True))

    # A prediction for each row, from this fit and from those that leave the row out.
    rng, seen = stream(_PREDICTIONS), problem.observations
    complete = Observations(seen.sources, problem.model) if seen.is_later.any() else seen
    samples = posterior.likelihood.draw_samples(posterior.coefficients, rng)
    prediction = predict(posterior, samples, complete, rng, seen.non_degenerate(waves[-1])[1])
    warnings = diagnostics(posterior, samples, prediction, waves, stream(_DIAGNOSTICS))
    if folds:
        prediction.columns.update(_cross_validate(problem, waves[:-1], folds, seed, run_wave))
        warnings += untested_rows(seen, prediction)

    facts = {"seed": seed, "folds": folds or 0}
    return record_of(posterior, samples, prediction, waves, warnings, facts, rng)


def wave_sizes(budget: int, unknowns: int) -> list[int]:
    """The number of runs in each wave, with the validation last."""
    first = max(round(_FIRST_SHARE * budget), 2 * unknowns + 6)
    last = min(max(round(_VALIDATION_SHARE * budget), 5), _MOST_VALIDATION_RUNS)
    rest = budget - first - last
    count = int(np.clip(rest // (3 * unknowns + 10), 1, _MOST_WAVES))
    ends = np.linspace(0, rest, count + 1).round().astype(int)
    return [first, *np.diff(ends).tolist(), last]


def _fold_sizes(sizes: Sequence[int]) -> list[int]:
    """The size of a fold's wave for each of the full fit's but the first, which all share."""
    return [round(_FOLD_SHARE * size) for size in sizes[1:]]


def runs_wanted(budget: int, unknowns: int, folds: int | None) -> int:
    """By a fit and all of its folds, including the runs that they recycle."""
    each = sum(_fold_sizes(wave_sizes(budget, unknowns)[:-1]))
    return budget + len(CROSS_VALIDATIONS) * (folds or 0) * each


def _cross_validate(
    problem: Problem, full: Sequence[Wave], folds: int, seed: int, run_wave: RunWave
) -> Columns:
    """Fit again without each fold, given the `full` fit's waves, and predict its rows."""
    seen, columns = problem.observations, dict[str, Floats]()
    sizes = _fold_sizes([len(wave["points"]) for wave in full])
    for way, name in enumerate(CROSS_VALIDATIONS):
        rng = np.random.default_rng([seed, _FOLDS, way])
        labels = fold_labels(seen, folds, name == "blocks", rng)[seen.datum]
        for fold in np.unique(labels[labels >= 0]).tolist():
            held_out = labels == fold
            part = problem.without(held_out)
            # Saved waves are found by number, so each way to split the rows has its own.
            first = 100 * (2 * (folds**2 + fold) + way)
            streams = [np.random.default_rng([seed, first + k]) for k in range(len(sizes) + 2)]
            noise, waves, recycling = (
                NoiseModel(part, is_rough=True),
                [full[0]],
                Recycling(full[1:], streams[0]),
            )
            for k, size in enumerate(sizes, 1):
                design = partial(_lacking, recycling, part, noise, waves, size, streams[k])
                waves.append(recycling.completed(run_wave(first + k, design, size, False), size))
            if sampler := _sampler(part, noise, waves):
                posterior = sampler.short_run(rng := streams[-1])
                samples = posterior.likelihood.draw_samples(posterior.coefficients, rng)
                for key, column in predict(posterior, samples, seen, rng).columns.items():
                    own = columns.setdefault(f"{name}_{key}", np.full(seen.rows, np.nan))
                    own[held_out] = column[held_out]
    return columns


def _lacking(
    recycling: Recycling,
    problem: Problem,
    noise: NoiseModel,
    waves: Sequence[Wave],
    size: int,
    rng: np.random.Generator,
) -> Wave:
    return recycling.lacking(_design(problem, noise, waves, size, rng), rng)


def _design(
    problem: Problem, noise: NoiseModel, waves: Sequence[Wave], size: int, rng: np.random.Generator
) -> Wave:
    """The `points` of the next wave, and a `cloud` of many more from the same distribution.

    It also passes on the proposal for the hyperparameters.
    """
    if waves and not any(np.isfinite(wave["outcomes"]).any() for wave in waves):
        raise _too_many_failures(waves)
    if not (waves and (sampler := _sampler(problem, noise, waves))):
        points = problem.unknowns.sobol_points(_CLOUD_SIZE + size, rng)
        return {"points": points[:size], "cloud": points[size:]}
    # Tempering widens every direction, so with many unknowns it must be milder.
    found = sampler.explore(max(_LEAST_POWER, 1 - 2 / len(problem.unknowns)), rng)
    points, proposal = rng.permutation(found.flat), found.likelihood.proposal
    design = {"points": np.resize(points, (size, points.shape[1])), "cloud": points[-_CLOUD_SIZE:]}
    return design | proposal._asdict()


def _sampler(problem: Problem, noise: NoiseModel, waves: Sequence[Wave]) -> Sampler | None:
    """A sampler on an emulator of the runs near the last wave, or None if too few are usable."""
    points = np.vstack([wave["points"] for wave in waves])
    outcomes = np.vstack([wave["outcomes"] for wave in waves])
    usable, cloud, d = _usable(problem, outcomes), waves[-1]["cloud"], len(problem.unknowns)
    if usable.sum() < d + 4:
        return None
    whitening = Whitening(cloud)
    distances = np.where(usable, whitening.distance(points), np.inf)
    radius = 1.1 * np.quantile(whitening.distance(cloud), 0.99)
    wanted = max(np.count_nonzero(distances <= radius), 5 * d + 15)
    count = min(wanted, usable.sum(), _MOST_TRAINING_RUNS)
    training = np.sort(np.argsort(distances, kind="stable")[:count])
    emulator = Emulator(points[training], outcomes[training], problem.observations)

    last, size = waves[-1], len(noise.others)  # a wave from the priors has no proposal
    proposal = Proposal(last.get("mean", np.zeros(size)), last.get("covariance", np.eye(size)))
    feasibility = _feasibility(problem, points, outcomes, usable, cloud)
    return Sampler(problem, noise, emulator, feasibility, cloud, proposal)


def _feasibility(
    problem: Problem, points: Floats, outcomes: Floats, usable: Array, cloud: Floats
) -> Callable[[Floats], Floats | float]:
    """The logarithm of the chance that a run is usable.

    Values that make no model are told without a run, so their border is found sharply, by probes.
    """
    valid = ~np.isnan(outcomes).all(axis=1)
    valid[~valid] = problem.are_valid(points[~valid])
    runs_well = Classifier(points[valid], usable[valid], degree=2)
    if valid.all():
        return runs_well.log_chance
    whitening, probes = Whitening(cloud), 1.5 * cloud[:_PROBES] - 0.5 * cloud.mean(axis=0)
    probes = np.where(problem.unknowns.bounded, probes.clip(-EDGE, EDGE), probes)
    exists = Classifier(_SHARPNESS * whitening(probes), problem.are_valid(probes), degree=1)
    return lambda at: runs_well.log_chance(at) + exists.log_chance(_SHARPNESS * whitening(at))


def _usable(problem: Problem, outcomes: Floats) -> Array:
    """Which runs are non-degenerate. If too few are, those that came closest count too."""
    reach = problem.observations.reach(outcomes)
    best = np.sort(reach[np.isfinite(reach)])[::-1][: 2 * len(problem.unknowns) + 6]
    return reach >= best.min(initial=1.0)


def _too_many_failures(waves: Sequence[Wave]) -> DkfemError:
    failures, runs = failures_in(waves), sum(len(wave["points"]) for wave in waves)
    return DkfemError(
        f"{len(failures)} of {runs} runs failed, which leaves too few to fit. Narrow the "
        f"priors to values at which the model runs. The first failure was: {failures[0]}"
    )
