"""How fast the rules fire at each node: the rates that `hybrid` and `pde` share."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.fem.kernels import Kernel, ball_kernel, ball_matrix
from dkfem.fem.kernels.matrix import MatrixKernel
from dkfem.fem.partition import Halo, Partition
from dkfem.model import NONE, Model, Reaction
from dkfem.support.arrays import Array, Floats
from dkfem.support.cache import cached_per_owner
from dkfem.support.limits import MAX_AGENTS


def _repeats(rule: Reaction) -> int:
    """The most triggers of one type."""
    return max(Counter(rule.triggers).values())


@cached_per_owner
def _on(partition: Partition, make: Callable[[Domain, Any], Kernel], radius: float) -> Kernel:
    return make(partition.domain, radius).on(partition)


class Rates:
    """An agent at node i fires rule r with Λ Δt = `self(counts)[r, run, i]`.

    With `whole` agents, the actor and its triggers are all different agents.
    """

    def __init__(self, model: Model, dt: float, partition: Partition, *, whole: bool) -> None:
        self._whole, self._partition = whole, partition
        species = len(model.names)
        active = [rule for rule in model.reactions if rule.rate > 0]
        self.rules = sorted((r for r in active if r.actor != NONE), key=lambda r: r.actor)
        self._local = [dt * rule.local_rate(partition.order) for rule in self.rules]

        self.actors = np.array([rule.actor for rule in self.rules], np.int64)
        self.partner_change = np.zeros((len(self.rules), species), np.int64)
        """What one event of each rule changes at the partner's node."""
        self.actor_change = np.zeros_like(self.partner_change)
        """And at the actor's."""
        for r, rule in enumerate(self.rules):
            if rule.changes_partner:
                self.partner_change[r, rule.triggers[0]] -= 1
                if rule.partner_becomes != NONE:
                    self.partner_change[r, rule.partner_becomes] += 1
            self.actor_change[r] = rule.change(species) - self.partner_change[r]

        measure = model.domain.node_measure[partition.order]
        self.sources = []
        """For each source, the mean events at each node in half a step, and their change."""
        for rule in (rule for rule in active if rule.actor == NONE):
            mean = dt / 2 * rule.source_rate(measure, partition.order)
            if mean.sum() > 10 * MAX_AGENTS:  # still a runaway, but one that overflows no total
                mean *= 10 * MAX_AGENTS / mean.sum()
            self.sources.append((mean, np.asarray(rule.change(species), np.int64)))

        self.kernels = self._kernels(model)
        self._powers = {
            r: [stored.power(p) for p in range(2, _repeats(self.rules[r]) + 1)]
            for r, stored in self.kernels.items()
            if whole and isinstance(stored, MatrixKernel)
        }
        reads = [kernel.reads() for kernel in self.kernels.values() if partition.split]
        self.halo = Halo(partition, np.concatenate([np.empty(0, np.int32), *reads]))
        self._values = np.ones((len(self.rules), 0, partition.size))

    def _kernels(self, model: Model) -> dict[int, Kernel]:
        """The kernel of each rule with a trigger.

        Drawing a partner, and telling several triggers of one type apart, need the stored entries.
        """
        keys = {
            r: (
                ball_matrix if rule.changes_partner or _repeats(rule) > 1 else ball_kernel,
                rule.radius,
            )
            for r, rule in enumerate(self.rules)
            if rule.triggers
        }
        made = {
            (make, radius): _on(self._partition, make, radius)
            for make, radius in dict.fromkeys(keys.values())
        }
        return {r: made[key] for r, key in keys.items()}

    def __call__(self, counts: Array) -> Floats:
        """Λ Δt by (rule, run, node). It holds at the owned nodes that have actors."""
        if self._values.shape[1] != len(counts):
            self._values = np.empty((len(self.rules), len(counts), self._partition.size))
            self._sums = np.zeros(self._values.shape[1:])
            for values, local in zip(self._values, self._local, strict=True):
                values[:] = local
        if self.kernels:
            self.halo.fetch(counts)
        for r in self.kernels:
            ways = partial(self._tuples, r, counts, self._sums)
            self.rules[r].actor_rate(self._local[r], ways, out=self._values[r])
        return self._values

    def _tuples(self, r: int, counts: Array, out: Floats, trigger: int, times: int) -> Floats:
        """The mean number of ways to pick `times` triggers of one type within the radius."""
        actor = self.rules[r].actor
        actors = np.ascontiguousarray(counts[:, actor])
        triggers = np.ascontiguousarray(counts[:, trigger])

        def others(kernel: Kernel, sums: Floats) -> Floats:
            exact = trigger == actor or times > 1  # a difference is taken of these sums
            kernel.apply(triggers, sums, None if exact else actors)
            if self._whole and trigger == actor:
                sums -= kernel.diagonal
                sums[sums < 1e-9 * kernel.diagonal] = 0.0
            return sums

        others(self.kernels[r], out)
        if times > 1 and not self._whole:
            out **= times
        elif times > 1:
            powers = (others(kernel, np.zeros_like(out)) for kernel in self._powers[r][: times - 1])
            out[:] = _distinct([out, *powers])
        return out


def _distinct(sums: list[Floats]) -> Floats:
    """Σ k₁ k₂ … over ordered tuples of distinct agents, from Σk, Σk², … by Newton's identities."""
    symmetric: list[Any] = [np.ones_like(sums[0])]
    for m in range(1, len(sums) + 1):
        symmetric.append(
            -sum((-1) ** p * symmetric[m - p] * sums[p - 1] for p in range(1, m + 1)) / m
        )
    tuples = math.factorial(len(sums)) * symmetric[-1]
    return np.where(tuples > 1e-5 * sums[0] ** len(sums), tuples, 0.0)  # too few agents give zero
