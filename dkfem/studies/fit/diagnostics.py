"""The diagnostics of a fit: convergence, the emulator's error, the priors and identifiability."""

from collections.abc import Iterator, Sequence

import numpy as np

from dkfem.model.priors import EDGE
from dkfem.runs.advice import advise
from dkfem.runs.timing import stepped
from dkfem.studies.batches import failures_in
from dkfem.studies.fit.folds import CROSS_VALIDATIONS
from dkfem.studies.fit.kinds import Counts, DatedSites
from dkfem.studies.fit.observations import Observations, Problem, Wave
from dkfem.studies.fit.posterior import LEAST_ESS, MOST_RHAT, Posterior, effective_samples
from dkfem.studies.fit.predictions import Prediction
from dkfem.support.arrays import Floats, Ints
from dkfem.support.errors import DkfemError

# A posterior is at an edge if this share of its draws lies in this share of the prior's range,
_DRAWS_AT_EDGE, _EDGE_WIDTH = 0.25, 0.05
_TAIL = 2.5  # or for a normal prior, if its median is so many standard deviations out.
_MOST_CORRELATION = 0.9  # the multiple correlation of one unknown with the others
_MOST_SPREAD = 0.9  # the posterior's standard deviation over the prior's
_MOST_SHIFT = 0.5  # that the emulator's error may cause, in standard deviations of the posterior
_MOST_ERROR = 2.0  # of the emulator at the validation runs, over its leave-one-out error
_MOST_DRIFT = 1.0  # of the posterior from the last wave, in standard deviations of that wave
_MORE = "Use more runs (--runs)"
_LEAST_SAMPLES = 25  # of the hyperparameters, in effect
_MOST_LAG_SHIFT = 1.0  # that a wider prior of the lag may cause, in standard deviations
_MOST_MISSING = 4.0  # sites that a delay expects beyond the latest date. None has a chance of 2%
_MOST_AUTOCORRELATION = 0.5  # of the counts' residuals
# At their default priors' ends, these say no more than "none", "all" or "it does not matter".
_HARMLESS_EDGES = {"shared": (-1, 1), "correlation_length": (-1, 1), "delay_shape": (-1,)}
_HARMLESS_EDGES |= dict.fromkeys(("scatter", "overdispersion", "duration", "mean_delay"), (-1,))


def diagnostics(
    posterior: Posterior,
    samples: Ints,
    prediction: Prediction,
    waves: Sequence[Wave],
    rng: np.random.Generator,
) -> list[str]:
    """The reasons not to trust a fit, each with its remedy. The last wave is the validation."""
    problem = posterior.sampler.problem
    return [
        *_convergence(problem, posterior, samples, waves),
        *_validation(problem, posterior, samples, waves[-1]),
        *_edges(posterior, samples),
        *_lags(posterior, rng),
        *_identifiability(posterior),
        *_counts(problem.observations, prediction),
        *_crowding(posterior, prediction),
        *_failures(problem.observations, waves),
        *_resolution(problem, posterior),
    ]


def untested_rows(observations: Observations, prediction: Prediction) -> Iterator[str]:
    """Whether the folds failed to predict some of the rows that were fitted."""
    nothing = np.full(observations.rows, np.nan)
    held_out = [prediction.columns.get(f"{name}_predicted", nothing) for name in CROSS_VALIDATIONS]
    lacking = np.isnan(held_out).any(axis=0) & observations.known[observations.datum]
    if lacking.any():
        yield (
            f"The folds' scores leave out {lacking.sum()} rows: their table has only one place or "
            "time, or too many of their fold's runs failed. Add rows, or narrow the priors."
        )


def _convergence(
    problem: Problem, posterior: Posterior, samples: Ints, waves: Sequence[Wave]
) -> Iterator[str]:
    """Whether the waves have stopped moving, and the MCMC chains have mixed."""
    runs, usual = sum(len(wave["points"]) for wave in waves), problem.usual_budget
    cloud = waves[-2]["cloud"]
    moved = np.abs(posterior.flat.mean(axis=0) - cloud.mean(axis=0)) / cloud.std(axis=0)
    if 2 * runs < usual:
        yield f"A budget of {runs} runs is too small for these unknowns. {_MORE}, such as {usual}."
    elif moved.max() > _MOST_DRIFT:
        name = problem.unknowns.names[moved.argmax()]
        yield f"The budget of {runs} runs is too small: '{name}' was still moving. {_MORE}."
    ess, rhat = posterior.convergence()
    if not (ess.min() >= LEAST_ESS and rhat.max() <= MOST_RHAT):
        yield (
            f"The sampler has not settled (R-hat {rhat.max():.2f}, {ess.min():.0f} effective "
            "draws). The posterior may have several peaks: look at it, and narrow the priors."
        )
    if (
        len(posterior.sampler.noise.others)
        and (count := effective_samples(samples)) < _LEAST_SAMPLES
    ):
        yield (
            f"The errors' hyperparameters have only {count:.0f} effective draws. Fix some of them "
            "under [[observations]], like shared = 0, or narrow their priors."
        )


def _validation(problem: Problem, posterior: Posterior, samples: Ints, wave: Wave) -> Iterator[str]:
    """How far the emulator's errors at the validation runs would move the posterior's mean."""
    points, outcomes = problem.observations.non_degenerate(wave)
    if len(points) < 3:
        yield f"Only {len(points)} runs at the posterior came to anything, too few to check it."
        return
    emulator, likelihood, flat = posterior.sampler.emulator, posterior.likelihood, posterior.flat
    # The linear response of the posterior's mean to a change in each latent value.
    standard = (flat - flat.mean(axis=0)) / flat.std(axis=0)
    slopes = standard.T @ posterior.coefficients @ likelihood.basis / len(flat)
    response = likelihood.given(int(np.bincount(samples).argmax()))[1].weigh(slopes).T
    shifts = (problem.observations.latent(outcomes) - emulator(points)) @ response
    usual = np.sqrt(np.mean((emulator.loo_residuals @ response) ** 2, axis=0))
    bias, spread = np.abs(shifts.mean(axis=0)), shifts.std(axis=0, ddof=1)
    wrong = bias > np.maximum(_MOST_SHIFT, 3 * spread / len(shifts) ** 0.5)
    wrong |= spread > np.maximum(_MOST_ERROR * usual, _MOST_SHIFT)
    if wrong.any():
        k = int(np.argmax(np.hypot(bias, spread) * wrong))
        yield (
            f"Fresh runs contradict the emulator, by enough to move '{problem.unknowns.names[k]}' "
            f"{np.hypot(bias, spread)[k]:.1f} standard deviations. {_MORE}, or narrow the priors. "
            "Rare jumps and small founding groups make a model hard to emulate."
        )


def _edges(posterior: Posterior, samples: Ints) -> Iterator[str]:
    """For the model's unknowns and for the hyperparameters alike."""
    noise = posterior.sampler.noise
    priors = posterior.sampler.coordinates.priors | noise.others.priors
    draws = np.hstack([posterior.draws, noise.standard(posterior.likelihood.samples)[samples]])
    defaults = {each.name: each for each in noise.all if each.is_default}
    for (name, prior), points in zip(priors.items(), draws.T, strict=True):
        default, remedy = defaults.get(name), "Widen that"
        if default:
            remedy = f"Give {default.key} a wider one under [[observations]]"
        for side, word in (-1, "lower"), (1, "upper"):
            at_edge = np.mean(side * points > EDGE * (1 - 2 * _EDGE_WIDTH)) > _DRAWS_AT_EDGE
            in_tail = side * np.median(points) > _TAIL
            is_harmless = default and side in _HARMLESS_EDGES.get(default.key, ())
            if (at_edge if prior.is_flat else in_tail) and not is_harmless:
                yield (
                    f"The posterior of '{name}' lies against the {word} edge of its prior, "
                    f"{prior}. {remedy}, or if such values are implausible, look for what the "
                    "model lacks."
                )


def _lags(posterior: Posterior, rng: np.random.Generator) -> Iterator[str]:
    """Whether the answer hangs on the default prior of a lag, which the user did not choose."""
    sampler = posterior.sampler
    if not (lags := [each for each in sampler.noise.all if each.is_wide_at_first]):
        return
    wide = sampler.with_wide_lags(posterior, rng).flat
    shifts = np.abs(wide.mean(axis=0) - posterior.flat.mean(axis=0)) / wide.std(axis=0)
    if shifts.max() > _MOST_LAG_SHIFT:
        yield (
            f"'{sampler.coordinates.names[shifts.argmax()]}' depends on the default prior of the "
            f"lag, {lags[0].prior}: a wider one moves it by {shifts.max():.1f} standard "
            "deviations. Give lag a number or a prior of your own under [[observations]]."
        )


def _identifiability(posterior: Posterior) -> Iterator[str]:
    points, names = (
        posterior.flat,
        np.array([f"'{n}'" for n in posterior.sampler.problem.unknowns.names]),
    )
    if len(names) > 1:
        correlations = np.corrcoef(points.T)
        r_squared = 1 - 1 / np.diag(np.linalg.pinv(correlations))
        tied = r_squared > _MOST_CORRELATION**2
        if tied.any():
            strongest = np.abs(correlations - np.eye(len(names)))[tied].argmax(axis=1)
            group = names[sorted({*np.flatnonzero(tied), *strongest})]
            yield (
                f"The data fix {', '.join(group[:-1])} and {group[-1]} only in combination: other "
                "values of one do as well with other values of the rest. Report them together, or "
                "narrow the prior of one from other knowledge."
            )
            names = names[~tied]
            points = points[:, ~tied]
    if len(unmoved := names[points.std(axis=0) > _MOST_SPREAD]):
        yield f"The data say next to nothing of {', '.join(unmoved)}: the posterior is the prior's."


def _counts(observations: Observations, prediction: Prediction) -> Iterator[str]:
    """Whether counts were taken for running totals, or miss in streaks as those would."""
    columns = prediction.columns
    for kind, rows, _ in observations.tables:
        if not isinstance(kind, Counts):
            continue
        if kind.is_cumulative and kind.settings.cumulative is None:
            yield (
                f"The counts in {kind.table.path} look like running totals, so their increments "
                "were fitted. To say so, write cumulative = true under [[observations]]. If each "
                "is a fresh census, write cumulative = false."
            )
        misses = np.sign(kind.values - columns["predicted"][rows])
        series: list[Floats] = [misses[each[kind.known[each]]] for each in kind.series]
        pairs = np.concatenate([each[1:] * each[:-1] for each in series])
        if len(pairs) and pairs.mean() > max(_MOST_AUTOCORRELATION, 3 / len(pairs) ** 0.5):
            remedy = "Check that they count the type's agents, and look for what the model lacks."
            if kind.never_falls and not kind.is_cumulative:
                remedy = (
                    "If they are running totals, write cumulative = true under [[observations]]."
                )
            yield (
                f"The counts in {kind.table.path} lie above or below the fit in long streaks, so "
                f"the intervals are too narrow. {remedy}"
            )


def _crowding(posterior: Posterior, prediction: Prediction) -> Iterator[str]:
    """Whether delayed dates stop short of where their law says that they would."""
    noise = posterior.sampler.noise
    noises = noise.noises(posterior.likelihood.proposal.mean)
    for (kind, rows, _), own in zip(noise.observations.tables, noises, strict=True):
        if not isinstance(kind, DatedSites):
            continue
        has_bounds = (kind.known & ~kind.sites.dated).any() or not kind.known.any()
        if kind.settings.delay == "none" or kind.settings.latest is not None or has_bounds:
            continue
        latest = np.fmax.reduce(np.fmin(kind.values, kind.before)[np.isfinite(kind.times())])
        firsts = prediction.replicates[:, rows][:, kind.first_rows[kind.known]]
        missing = (np.mean(firsts > latest) - own["outliers"]) * kind.known.sum()
        if missing > _MOST_MISSING:
            yield (
                f"The dates in {kind.table.path} stop at {latest:g}, though their delays imply "
                f"about {missing:.0f} later sites. If no later date could have entered the table, "
                "give that time as latest under [[observations]]. Otherwise the arrival comes out "
                "too late."
            )


def _failures(observations: Observations, waves: Sequence[Wave]) -> Iterator[str]:
    outcomes = observations.non_degenerate(waves[-1])[1]
    if failures := failures_in(waves):
        yield (
            f"{len(failures)} runs failed, and values near theirs count as less likely. "
            f"The first failure was: {failures[0]}"
        )
    missed = np.isinf(outcomes).sum(axis=0) * 2 > len(outcomes)
    count = sum(
        np.count_nonzero(missed[rows][kind.first_rows] & kind.is_reached)
        for kind, rows, _ in observations.dated()
    )
    if count:
        yield (
            f"Most runs at the posterior never reach {count} of the dated sites, which count as "
            "reached after the model's end. Let it end later, or give it a way to get there."
        )


def _resolution(problem: Problem, posterior: Posterior) -> Iterator[str]:
    try:
        best = stepped(problem.model_at(posterior.best), problem.method)
        yield from (f"At the best values: {why}" for why in advise(best, problem.method))
    except DkfemError as error:
        yield f"The model does not run at the best values. Narrow the priors. {error}"
