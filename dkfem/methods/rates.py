"""How fast the rules fire at each node: the rates that `hybrid` and `pde` share.

With one trigger, an agent at node i has the rate Λᵢ = γ Σⱼ kᵢⱼ nⱼ, where k is a ball's kernel.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.fem.kernels import Kernel, ball_kernel, ball_matrix
from dkfem.fem.kernels.matrix import MatrixKernel
from dkfem.fem.partition import Halo, Partition
from dkfem.methods.sensing import Sensing
from dkfem.model import NONE, Reaction
from dkfem.support.arrays import Array, Floats
from dkfem.support.cache import cached_per_owner
from dkfem.support.jit import compiled
from dkfem.support.limits import MAX_AGENTS

# Shares of an agent's own weight in a sum, below which what is left is a rounding error
_QUICK_ZERO, _EXACT_ZERO = 1e-4, 1e-9


def reined_in(agents: Floats) -> Floats:
    """Scales down, in place, a row far over the limit: still a runaway, but no total overflows."""
    if not (total := agents.sum(axis=-1, keepdims=True)).max() <= 10 * MAX_AGENTS:
        agents /= np.maximum(total / (10 * MAX_AGENTS), 1)
    return agents


def _repeats(rule: Reaction) -> int:
    """The most triggers of one type."""
    return max(Counter(rule.triggers).values(), default=0)


def _is_stored(rule: Reaction) -> bool:
    """Drawing a partner, and telling several triggers of one type apart, need single entries."""
    return rule.changes_partner or _repeats(rule) > 1


@cached_per_owner
def kernel_on(partition: Partition, make: Callable[[Domain, Any], Kernel], radius: float) -> Any:
    """The kernel that `make` gives for a radius, in a partition's numbering."""
    return make(partition.domain, radius).on(partition)


class Rates:
    """An agent at node i fires rule r with Λ Δt = `self(counts)[r, run, i]`.

    With `whole` agents, the actor and its triggers are all different agents. Call `begin` before
    each step.
    """

    def __init__(
        self, rules: Sequence[Reaction], species: int, dt: float, partition: Partition, whole: bool
    ) -> None:
        self._whole, self._partition, self._dt = whole, partition, dt
        active = [rule for rule in rules if rule.rate > 0]
        self.rules = sorted((r for r in active if r.actor != NONE), key=lambda r: r.actor)
        self._sources = [rule for rule in active if rule.actor == NONE]
        self.changes_in_time = any(rule.law and rule.law.changes_in_time for rule in active)
        self.local: list[Any] = [dt * rule.local_rate(partition.order) for rule in self.rules]
        """γ Δt of each rule: a number, or by node, or by (run, node) if it senses densities."""

        self.actors = np.array([rule.actor for rule in self.rules], np.int64)
        self.partner_change = np.zeros((len(self.rules), species), np.int64)
        """What one event of each rule changes at the partner's node."""
        self.actor_change = np.zeros_like(self.partner_change)
        """And at the actor's."""
        for r, rule in enumerate(self.rules):
            self.actor_change[r], self.partner_change[r] = rule.changes(species)

        self.sources = [self._source(rule) for rule in self._sources]
        """For each source, the mean events at each node in half a step."""
        self.source_change = np.array([r.change(species) for r in self._sources], np.int64)
        self.source_change = self.source_change.reshape(-1, species)

        self.kernels = self._kernels()
        self._powers = {r: [kernel] for r, kernel in self.kernels.items()}
        for r, stored in self.kernels.items():
            if whole and isinstance(stored, MatrixKernel):
                self._powers[r] += [stored.power(p) for p in range(2, _repeats(self.rules[r]) + 1)]
        reads = [kernel.reads() for kernel in self.kernels.values() if partition.split]
        self.halo = Halo(partition, np.concatenate([np.empty(0, np.int32), *reads]))
        self._values = np.ones((len(self.rules), 0, partition.size))
        self._sensing = {
            r: Sensing(rule, dt, partition, self.kernels[r], _is_stored(rule), whole)
            for r, rule in enumerate(self.rules)
            if rule.senses
        }

    def _source(self, rule: Reaction) -> Floats:
        order = self._partition.order
        mean = self._dt / 2 * rule.source_rate(self._partition.domain.node_measure[order], order)
        return reined_in(mean)

    def begin(self, start: float, end: float) -> None:
        """Take the rates of the step between these times."""
        for r, rule in enumerate(self.rules):
            if r in self._sensing:
                self._sensing[r].begin(start, end)
            elif rule.law:
                now = rule.during(start, end)
                self.local[r] = self._dt * now.local_rate(self._partition.order)
                self._values[r] = self.local[r]
        for k, rule in enumerate(self._sources):
            if rule.law:
                self.sources[k] = self._source(rule.during(start, end))

    def _kernels(self) -> dict[int, Kernel]:
        """The kernel of each rule with a radius."""
        keys = {
            r: (ball_matrix if _is_stored(rule) else ball_kernel, rule.radius)
            for r, rule in enumerate(self.rules)
            if rule.radius
        }
        made = {
            (make, radius): kernel_on(self._partition, make, radius)
            for make, radius in dict.fromkeys(keys.values())
        }
        return {r: made[key] for r, key in keys.items()}

    def __call__(self, counts: Array, wanted: Array | None = None) -> Floats:
        """Λ Δt by (rule, run, node), until the next call.

        It holds at the owned nodes that have actors. Or the counts are a forecast, and it holds
        where `wanted` has some; a rate that is negative or not finite is then no error, but 0.
        """
        if self._values.shape[1] != len(counts):
            self._values = np.empty((len(self.rules), len(counts), self._partition.size))
            for r in {*range(len(self.rules))} - self.kernels.keys():
                self._values[r] = self.local[r]
        if self.kernels:
            self.halo.fetch(counts)
        self._sums: dict[tuple[Kernel, int, int, int], list[Floats]] = {}
        self._counts, self._wanted = counts, counts if wanted is None else wanted
        for r in self.kernels:
            rule, ways = self.rules[r], partial(self._tuples, r, {})
            if r in self._sensing:
                actors = counts[:, rule.actor] if wanted is None else None
                self.local[r] = self._values[r] = self._sensing[r](ways, actors)
            rule.actor_rate(self.local[r], ways, out=self._values[r])
        return self._values

    def without(self, r: int, own: Mapping[int, Any]) -> Floats:
        """The last rate of one rule again, less some agents of each type at the actor's node.

        Both those and the rate are by (run, owned node).
        """
        owned, rule, padded = self._partition.owned, self.rules[r], {}
        for trigger in own.keys() & {*rule.triggers, *rule.senses}:
            padded[trigger] = np.zeros(self._values.shape[1:])
            padded[trigger][:, owned] = own[trigger]
        ways = partial(self._tuples, r, padded)
        local = self._sensing[r](ways) if r in self._sensing else self.local[r]
        return rule.actor_rate(local, ways)[:, owned]

    def _power_sums(self, r: int, trigger: int, times: int) -> list[Floats]:
        """Σⱼ kᵢⱼ nⱼ, then Σⱼ kᵢⱼ² nⱼ and so on. Rules that are alike share them."""
        actor = self.rules[r].actor
        key = self.kernels[r], actor, trigger, times
        if key not in self._sums:
            triggers = np.ascontiguousarray(self._counts[:, trigger])
            quick = self._whole and times == 1
            wanted = np.ascontiguousarray(self._wanted[:, actor]) if quick else None
            self._sums[key] = [k.apply(triggers, wanted) for k in self._powers[r][:times]]
        return self._sums[key]

    def _tuples(self, r: int, own: Mapping[int, Any], trigger: int, times: int) -> Floats:
        """The mean number of ways to pick `times` triggers of one type within the radius."""
        sums = self._power_sums(r, trigger, times)
        if not self._whole:
            return sums[0] ** times
        is_actor = trigger == self.rules[r].actor
        if is_actor or trigger in own:
            less = own.get(trigger, np.zeros_like(sums[0])) + is_actor
            zero = _QUICK_ZERO if times == 1 else _EXACT_ZERO
            pairs = zip(sums, self._powers[r], strict=False)
            sums = [_others(each, less, kernel.diagonal, zero) for each, kernel in pairs]
        return sums[0] if times == 1 else _distinct(sums)


@compiled
def _others(sums: Floats, less: Floats, diagonal: Floats, zero: float) -> Floats:
    """The sums without some agents at the node itself."""
    out = np.empty_like(sums)
    for run in range(len(sums)):
        for i in range(len(diagonal)):
            left = sums[run, i] - less[run, i] * diagonal[i]
            out[run, i] = left if left >= zero * diagonal[i] else 0.0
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
