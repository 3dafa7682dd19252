"""Where to run the model: first over the priors, then ever closer round the posterior.

Each wave is drawn from the posterior that the runs so far give, made wider. A poor emulator has
large errors, which keeps that wide too. The last wave only checks the posterior.

A fifth of the budget covers the priors. Up to seven waves follow, and the last has a tenth of the
budget, or at most 100 runs. A site that a run never reaches counts as reached at its end. A run
that fails, or reaches under a quarter of the sites or a twentieth of the counts, is not emulated: a
logistic regression learns where that happens, and such values count as less likely.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from dkfem.runs.task import State
from dkfem.studies.batches import Batches
from dkfem.studies.fit.emulator import Emulator, Frame, Survival
from dkfem.studies.fit.errors import Errors
from dkfem.studies.fit.evidence import Evidence, Runner
from dkfem.studies.fit.posterior import Posterior, Sampler
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError

_FIRST, _LAST, _MOST_LAST = 0.2, 0.1, 100  # shares of the budget, and runs
_MOST_WAVES = 7  # between those two
_LEAST_POWER = 0.35  # of the likelihood, for a cloud 1.7 times as wide as the posterior
_CLOUD = 1000
_MOST_LEARNT = 1500
FINAL = 1000  # numbers the random stream of the posterior, after those of the waves


def usual_budget(unknowns: int) -> int:
    return 100 + 50 * unknowns


def least_budget(unknowns: int) -> int:
    return 15 + 5 * unknowns


def sizes(budget: int, unknowns: int) -> list[int]:
    """The runs in each wave."""
    first = max(round(_FIRST * budget), 2 * unknowns + 6)
    last = min(max(round(_LAST * budget), 5), _MOST_LAST)
    rest = budget - first - last
    count = int(np.clip(rest // (3 * unknowns + 10), 1, _MOST_WAVES))
    return [first, *np.diff(np.linspace(0, rest, count + 1).round().astype(int)).tolist(), last]


class Waves:
    """Only `run` is collective. The rest is for rank 0."""

    def __init__(
        self, unknowns: Unknowns, evidence: Evidence, batches: Batches, budget: int
    ) -> None:
        self.unknowns, self.evidence, self.batches = unknowns, evidence, batches
        self._sizes = sizes(budget, len(unknowns))

    def run(self, runner: Runner) -> None:
        """Do all the runs, or those that are left."""
        *waves, last = self._sizes
        for size in waves:
            self.batches.run(partial(self._plan, size), runner, runner.widths[0])
        self.batches.run(partial(self._check, last), partial(runner, mapped=True), runner.widths[1])

    def sound(self, outcomes: Floats) -> Array:
        """The runs to learn from: those that came to something, or else those that came closest."""
        vigour = self.evidence.vigour(outcomes)
        ranked = np.sort(vigour[np.isfinite(vigour)])[::-1][: 2 * len(self.unknowns) + 6]
        return vigour >= ranked.min(initial=1.0)

    def sampler(self, waves: Sequence[State]) -> Sampler | None:
        """From the runs of these waves, unless too few of them worked."""
        points, outcomes = (np.vstack([w[key] for w in waves]) for key in ("points", "outcomes"))
        sound, cloud, d = self.sound(outcomes), waves[-1]["cloud"], len(self.unknowns)
        if sound.sum() < d + 4:
            return None
        frame = Frame(cloud)
        distances = np.where(sound, frame.distance(points), np.inf)
        inside = np.count_nonzero(distances <= 1.1 * np.quantile(frame.distance(cloud), 0.99))
        count = min(max(inside, 5 * d + 15), sound.sum(), _MOST_LEARNT)
        chosen = np.sort(np.argsort(distances, kind="stable")[:count])
        emulator = Emulator(points[chosen], outcomes[chosen], self.evidence)
        errors = Errors(self.evidence, emulator)
        return Sampler(self.unknowns, errors, Survival(points, sound), cloud)

    def _plan(self, size: int) -> State:
        done = self.batches.done
        rng = self.batches.generator(len(done))
        if done and not any(np.isfinite(wave["outcomes"]).any() for wave in done):
            raise self._hopeless()
        if not (done and (sampler := self.sampler(done))):
            points = self.unknowns.spread_out(_CLOUD + size, rng)
            return {"points": points[:size], "cloud": points[size:]}
        power = max(_LEAST_POWER, 1 - 2 / len(self.unknowns))  # or its volume would be vast
        points = rng.permutation(sampler.rough(self.evidence.known, rng, power).flat)
        return {"points": np.resize(points, (size, points.shape[1])), "cloud": points[-_CLOUD:]}

    def _hopeless(self) -> DkfemError:
        failures, runs = self.batches.failures, sum(len(w["ran"]) for w in self.batches.done)
        return DkfemError(
            f"{len(failures)} of {runs} runs failed, which leaves too few to fit. Narrow the "
            f"priors to values at which the model runs. The first failure was: {failures[0]}"
        )

    @cached_property
    def final(self) -> tuple[Sampler, Posterior]:
        """From all waves but the last."""
        if (sampler := self.sampler(self.batches.done[: len(self._sizes) - 1])) is None:
            raise self._hopeless()
        return sampler, sampler.thorough(self.evidence.known, self.batches.generator(FINAL))

    def _check(self, size: int) -> State:
        rng = self.batches.generator(len(self.batches.done))
        return {"points": rng.permutation(self.final[1].flat)[:size]}

    @property
    def fresh(self) -> tuple[Floats, Floats]:
        """The points and the outcomes of the last wave's runs that came to something."""
        points, outcomes = (self.batches.done[-1][key] for key in ("points", "outcomes"))
        vigour = self.evidence.vigour(outcomes)
        sound = vigour >= 1 if (vigour >= 1).any() else np.isfinite(vigour)
        return points[sound], outcomes[sound]
