"""A rate that depends on the densities round an agent, from the counts at the nodes.

Those counts give only the mean μ of the number within the radius. Each of the agents near by is in
range with some chance p, so the number has the variance μ(1 − p). A rate that is not linear in it
is averaged over two values with that mean, that variance and the binomial law's skewness.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from dkfem.fem.kernels import Kernel, ball_certainty
from dkfem.fem.partition import Partition
from dkfem.model import Reaction
from dkfem.model.rates import is_faulty
from dkfem.support.arrays import Array, Floats
from dkfem.support.jit import compiled
from dkfem.support.parallel import raise_together

_MOST_AVERAGED = 3  # types; any further ones count with their means
_NOBODY = 1e-12


@compiled
def _two_values(mean: Floats, certainty: Floats) -> tuple[Floats, Floats, Floats]:
    """The lower and the higher, and the chance of the higher."""
    low, high, chance = np.empty_like(mean), np.empty_like(mean), np.empty_like(mean)
    for run in range(len(mean)):
        for i in range(len(certainty)):
            mu, doubt, skew = mean[run, i], 1.0 - certainty[i], 0.5 - certainty[i]
            below = min(np.sqrt(mu * doubt + skew * skew) - skew, mu)
            above = mu * doubt / (below + 1e-300)
            low[run, i], high[run, i] = mu - below, mu + above
            chance[run, i] = below / (below + above + 1e-300)
    return low, high, chance


class Sensing:
    """γ Δt of one such rule. It is `stored` if its `kernel` has to be a matrix."""

    def __init__(
        self,
        rule: Reaction,
        dt: float,
        partition: Partition,
        kernel: Kernel,
        stored: bool,
        whole: bool,
    ) -> None:
        assert rule.law is not None
        self._rule, self._law, self._dt, self._partition = rule, rule.law, dt, partition
        domain, order = partition.domain, partition.order
        room = kernel.apply(domain.node_measure[order][None])[0]
        self._per_room = np.divide(1.0, room, out=np.zeros_like(room), where=room > 0)
        self._during = rule.law.prepared(lambda nodal: nodal[order])
        self._averaged = rule.law.curved[:_MOST_AVERAGED] if whole else []
        self._present = {s: rule.triggers.count(s) for s in rule.senses if whole}
        if self._averaged or any(self._present.values()):
            self._certainty = ball_certainty(domain, rule.radius, stored)[order]
        self._begun = False

    def begin(self, start: float, end: float) -> None:
        """Take the law of the step between these times."""
        if self._law.changes_in_time or not self._begun:
            self._expression = self._during(start, end)
        self._time, self._begun = start, True

    def __call__(self, ways: Callable[[int, int], Floats], actors: Array | None = None) -> Floats:
        """By (run, node), given the `ways` of `Reaction.actor_rate`.

        A value that is negative or not finite is an error where `actors` would act, and else 0.
        """
        # An event has its triggers in range for certain, so they come on top of the others.
        others = {
            s: np.maximum(ways(s, 1) - k * self._certainty, 0.0) if k else ways(s, 1)
            for s, k in ((s, self._present.get(s, 0)) for s in self._rule.senses)
        }
        rates = self._rate(others)
        if self._averaged:
            mean = self._mean_rate(others)
            rates = np.where(np.isfinite(mean) & (rates >= 0), np.maximum(mean, 0.0), rates)
        rates = rates * self._dt
        sound = 0.0 <= rates.min() <= rates.max() < 1e100
        if actors is not None:
            self._check(None if sound else rates, ways, actors)
        return rates if sound else np.where(is_faulty(rates), 0.0, rates.clip(0.0, 1e100))

    def _rate(self, others: dict[int, Floats]) -> Floats:
        densities = {
            name: (others[s] + k if (k := self._present.get(s)) else others[s]) * self._per_room
            for s, name in self._law.senses.items()
        }
        return np.asarray(self._expression.evaluate(densities))

    def _mean_rate(self, others: dict[int, Floats]) -> Any:
        choices = []
        for s in self._averaged:
            low, high, chance = _two_values(others[s], self._certainty)
            choices.append([(s, low, 1.0 - chance), (s, high, chance)])
        total: Any = 0.0
        with np.errstate(all="ignore"):
            for chosen in product(*choices):
                term = self._rate(others | {s: count for s, count, _ in chosen})
                for _, _, chance in chosen:
                    term = term * chance
                total = total + term
        return total

    def _check(self, rates: Floats | None, ways: Callable[[int, int], Any], actors: Array) -> None:
        partition, error = self._partition, None
        if rates is not None:
            acting = self._rule.actor_rate(actors, ways) > _NOBODY
            for run, k in np.argwhere((is_faulty(rates) & acting)[:, partition.owned])[:1]:
                place = partition.domain.points[partition.order[partition.lo + k]]
                error = self._law.fault(rates[run, partition.lo + k] / self._dt, self._time, place)
        if partition.split and partition.sum(np.array([float(error is not None)]))[0]:
            raise_together(partition.comm, error)
        elif error is not None:
            raise error
