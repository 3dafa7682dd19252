"""The reasons not to trust a fit, each with its remedy."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from dkfem.model import Model
from dkfem.runs.advice import too_coarse
from dkfem.runs.timing import stepped
from dkfem.studies.fit.posterior import ENOUGH, MOST_RHAT, Posterior
from dkfem.studies.fit.waves import FINAL, Waves, usual_budget
from dkfem.studies.unknowns import EDGE, Unknowns
from dkfem.support.errors import DkfemError

_RIM, _ON_RIM, _TAIL = 0.05, 0.25, 2.5  # of a prior's range; of the draws; standard deviations
_TIED, _UNMOVED = 0.9, 0.9  # a multiple correlation; a spread over the prior's
_SHIFT, _NOISIER, _MOVING = 0.5, 2.0, 1.0  # in standard deviations of the posterior, or a ratio
_MORE = "Use more runs (--runs)"


def _edges(unknowns: Unknowns, posterior: Posterior) -> Iterator[str]:
    for k, (name, prior) in enumerate(unknowns.description.items()):
        points = posterior.flat[:, k]
        for side, word in (-1, "lower"), (1, "upper"):
            at_rim = np.mean(side * points > EDGE * (1 - 2 * _RIM)) > _ON_RIM
            if at_rim if unknowns.bounded[k] else side * np.median(points) > _TAIL:
                yield (
                    f"The posterior of '{name}' lies against the {word} edge of its prior, "
                    f"{prior}. Widen that, or if such values are implausible, look for what the "
                    "model lacks."
                )


def _combinations(unknowns: Unknowns, posterior: Posterior) -> Iterator[str]:
    points, names = posterior.flat, np.array([f"'{name}'" for name in unknowns.names])
    if len(names) > 1:
        tied = 1 - 1 / np.diag(np.linalg.pinv(np.corrcoef(points.T))) > _TIED**2
        if tied.any():
            strongest = np.abs(np.corrcoef(points.T) - np.eye(len(names)))[tied].argmax(axis=1)
            group = names[sorted({*np.flatnonzero(tied), *strongest})]
            yield (
                f"The data fix {', '.join(group[:-1])} and {group[-1]} only in combination: other "
                "values of one do as well with other values of the rest. Report them together, or "
                "narrow the prior of one from other knowledge."
            )
            names = names[~tied]
            points = points[:, ~tied]
    if len(unmoved := names[points.std(axis=0) > _UNMOVED]):
        yield f"The data say next to nothing of {', '.join(unmoved)}: the posterior is the prior's."


def _contradiction(waves: Waves) -> Iterator[str]:
    """How far the posterior would move, were the data off by as much as fresh runs are."""
    (points, outcomes), posterior = waves.fresh, waves.final[1]
    if len(points) < 3:
        yield f"Only {len(points)} runs at the posterior came to anything, too few to check it."
        return
    errors, rows = posterior.errors, np.flatnonzero(posterior.fitted)
    emulator, flat = errors.emulator, posterior.flat
    chosen = posterior.errors_drawn(waves.batches.generator(FINAL + 1))[0]
    covariance = errors.moments(posterior.likelihood.settings[np.bincount(chosen).argmax()])[1]
    standard = (flat - flat.mean(axis=0)) / flat.std(axis=0)
    slopes = (standard.T @ posterior.components @ emulator.basis)[:, rows] / len(flat)
    response = linalg.solve(covariance[rows][:, rows], slopes.T, assume_a="sym")
    shifts = (waves.evidence.expected(outcomes) - emulator(points))[:, rows] @ response
    usual = np.sqrt(np.mean((emulator.misses[:, rows] @ response) ** 2, axis=0))
    bias, spread = np.abs(shifts.mean(axis=0)), shifts.std(axis=0, ddof=1)
    wrong = bias > np.maximum(_SHIFT, 3 * spread / len(shifts) ** 0.5)
    wrong |= spread > np.maximum(_NOISIER * usual, _SHIFT)
    if wrong.any():
        k = int(np.argmax(np.hypot(bias, spread) * wrong))
        yield (
            f"Fresh runs contradict the emulator, by enough to move '{waves.unknowns.names[k]}' "
            f"{np.hypot(bias, spread)[k]:.1f} standard deviations. {_MORE}, or narrow the priors. "
            "Rare jumps and small founding groups make a model hard to emulate."
        )


def _budget(waves: Waves) -> Iterator[str]:
    posterior, done = waves.final[1], waves.batches.done
    runs, usual = sum(len(wave["ran"]) for wave in done), usual_budget(len(waves.unknowns))
    cloud = done[-2]["cloud"]
    moved = np.abs(posterior.flat.mean(axis=0) - cloud.mean(axis=0)) / cloud.std(axis=0)
    if 2 * runs < usual:
        yield f"A budget of {runs} runs is too small for these unknowns. {_MORE}, such as {usual}."
    elif moved.max() > _MOVING:
        name = waves.unknowns.names[moved.argmax()]
        yield f"The budget of {runs} runs is too small: '{name}' was still moving. {_MORE}."
    effective, rhat = posterior.diagnostics()
    if not (effective.min() >= ENOUGH and rhat.max() <= MOST_RHAT):
        yield (
            f"The sampler has not settled (R-hat {rhat.max():.2f}, {effective.min():.0f} effective "
            "draws). The posterior may have several peaks: look at it, and narrow the priors."
        )


def _runs(waves: Waves) -> Iterator[str]:
    evidence, outcomes = waves.evidence, waves.fresh[1]
    if failures := waves.batches.failures:
        yield (
            f"{len(failures)} runs failed, and values near theirs count as less likely. "
            f"The first failure was: {failures[0]}"
        )
    missed = np.isinf(outcomes[:, : len(evidence)]).sum(axis=0) * 2 > len(outcomes)
    if count := np.count_nonzero(missed & evidence.known):
        yield (
            f"Most runs at the posterior never reach {count} of the dated sites, which count as "
            "reached at the model's end. Let it end later, or give it a way to get there."
        )


def _resolution(waves: Waves, model: Model, method: str) -> Iterator[str]:
    try:
        best = model.replace(parameters=waves.unknowns.named(waves.final[1].best))
        yield from (
            f"At the best values: {why}" for why in too_coarse(stepped(best, method), method)
        )
    except DkfemError as error:
        yield f"The model does not run at the best values. Narrow the priors. {error}"


def doubts(waves: Waves, model: Model, method: str) -> list[str]:
    """All that there are."""
    unknowns, posterior = waves.unknowns, waves.final[1]
    return [
        *_budget(waves),
        *_contradiction(waves),
        *_edges(unknowns, posterior),
        *_combinations(unknowns, posterior),
        *_runs(waves),
        *_resolution(waves, model, method),
    ]
