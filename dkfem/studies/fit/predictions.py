"""A prediction for each row and its log score, beside those of a naive baseline.

A row is predicted by kriging: the model's value, corrected by how it misses the other data. Each
draw from the posterior gives a datum's cavity, which the datum has no part in, and so the
conditional likelihood that leave-one-out methods need (Bürkner, Gabry and Vehtari, Computational
Statistics 36, 2021). A fitted datum did help to choose the draws. Truncated importance sampling
(Ionides, JCGS 17, 2008) takes that out of its score.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import special

from dkfem.model import Model
from dkfem.studies.fit.kinds import DatedSites, Noise
from dkfem.studies.fit.observations import Observations
from dkfem.studies.fit.posterior import Posterior
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.errors import DkfemError

type Columns = dict[str, Floats]
"""By name, a value for each row of the observations, in the data's own units."""

LEVELS = (0.5, 0.05, 0.95)
_EFFORT = 1e6  # the rows times the draws from the posterior,
_DRAWS = (100, 1000)  # of which a chain gives a number in this range
_REPLICATES = 1200  # the least that a row's quantiles come from


class Prediction(NamedTuple):
    """`draws` says which of each chain's were used. The last two are by those, and row or datum."""

    columns: Columns
    draws: Ints
    replicates: Floats
    log_likelihood: Floats


def best_model(posterior: Posterior) -> Model:
    problem = posterior.sampler.problem
    with suppress(DkfemError):  # which `diagnostics` reports
        return problem.model_at(posterior.best)
    return problem.model


def predict(
    posterior: Posterior,
    samples: Ints,
    complete: Observations,
    rng: np.random.Generator,
    outcomes: Floats | None = None,
) -> Prediction:
    """Each draw goes with one of the `samples` of the hyperparameters.

    Rows that the fit has not seen are scored against the `complete` observations. `modelled` comes
    from the median of the runs' `outcomes`, or else from the emulator.
    """
    sampler, likelihood = posterior.sampler, posterior.likelihood
    seen, (chains, length) = sampler.problem.observations, posterior.points.shape[:2]
    count = int(np.clip(_EFFORT / (seen.rows * chains), *_DRAWS))
    draws = np.arange(count) * length // count
    used = (draws + length * np.arange(chains)[:, None]).ravel()
    repeats = -(-_REPLICATES // len(used))

    replicates = np.empty((repeats, len(used), seen.rows))
    log_seen, log_complete = np.empty((2, len(used), len(seen)))
    for sample in np.unique(samples[used]):
        group, (latent, conditional) = samples[used] == sample, likelihood.given(sample)
        offsets = likelihood.offsets(posterior.coefficients[used[group]])
        mean, variance = conditional.cavities(offsets)
        mean += likelihood.centre
        log_complete[group] = log_seen[group] = latent.tilted(seen, mean, variance).log
        if complete is not seen:
            log_complete[group] = latent.tilted(complete, mean, variance).log
        for (kind, rows, data), noise in zip(seen.tables, latent.noises, strict=True):
            means, variances = (
                np.tile(mean[:, data], (repeats, 1)),
                (variance + latent.variance)[data],
            )
            values = kind.draw(means, variances, noise, rng)
            replicates[:, group, rows] = values.reshape(repeats, group.sum(), -1)

    quantiles = np.quantile(replicates.reshape(-1, seen.rows), LEVELS, axis=0)
    columns: Columns = {"modelled": np.empty(seen.rows)}
    columns |= dict(zip(("predicted", "low", "high"), quantiles, strict=True))
    columns["log_score"] = _log_scores(seen, complete, log_seen, log_complete)
    typical = sampler.emulator(posterior.flat[used]).mean(axis=0)
    if outcomes is not None and len(outcomes):
        typical = np.median(seen.latent(outcomes), axis=0)
    for kind, rows, data in seen.tables:
        columns["modelled"][rows] = kind.modelled(typical[data], columns["predicted"][rows])

    noises = sampler.noise.noises(likelihood.proposal.mean)
    columns |= _baseline(seen, complete, noises, best_model(posterior), rng)
    return Prediction(columns, draws, replicates[0].copy(), log_seen)


def _log_scores(
    seen: Observations, complete: Observations, log_seen: Floats, log_complete: Floats
) -> Floats:
    """−ln p of each datum given the others, at the first of its rows, and NaN at the rest.

    What was not seen of a datum is scored given what was, at the first row that was not.
    """
    count = len(log_seen)
    log_weights = special.log_softmax(-log_seen, axis=0)
    log_weights = special.log_softmax(np.minimum(log_weights, -np.log(count) / 2), axis=0)
    left_out = -special.logsumexp(log_weights + log_seen, axis=0)
    unseen = np.log(count) - special.logsumexp(log_complete - log_seen, axis=0)

    is_new = (seen.is_later & ~complete.is_later) | ~seen.known[seen.datum]
    scores = np.full(seen.rows, np.nan)
    for rows, known, values in (~is_new, seen.known, left_out), (is_new, complete.known, unseen):
        firsts = _first_rows(seen.datum, rows & known[seen.datum])
        scores[firsts] = values[seen.datum[firsts]]
    return scores


def _first_rows(datum: Ints, among: Array) -> Ints:
    return np.flatnonzero(among)[np.unique(datum[among], return_index=True)[1]]


def _baseline(
    seen: Observations,
    complete: Observations,
    noises: list[Noise],
    model: Model,
    rng: np.random.Generator,
) -> Columns:
    """The same for each kind's baseline. For dates, its `line` heeds no row's own bounds."""

    def tables() -> Iterator[tuple[Floats, Floats]]:
        for (kind, _, _), whole, noise in zip(seen.tables, complete.tables, noises, strict=True):
            mean, variance, plain = kind.baseline(noise, model)
            logs = [
                each.tilted(mean, variance, plain).log * each.known for each in (kind, whole.kind)
            ]
            count = int(np.clip(4 * _EFFORT / len(kind.datum), 200, 4000))
            values = kind.draw(np.tile(mean, (count, 1)), variance, plain, rng)
            quantiles = np.quantile(values, LEVELS, axis=0)
            line = kind.modelled(mean, quantiles[0]) if isinstance(kind, DatedSites) else np.nan
            yield np.array(logs), np.vstack(np.broadcast_arrays(line, *quantiles))

    logs, values = map(np.hstack, zip(*tables(), strict=True))
    names = "line", "baseline", "baseline_low", "baseline_high"
    score = _log_scores(seen, complete, logs[:1], logs[1:])
    return dict(zip(names, values, strict=True)) | {"baseline_log_score": score}
