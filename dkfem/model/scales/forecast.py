"""Roughly how fast the rules will fire: the rate equations of a well-mixed population."""

import math

import numpy as np

from dkfem.domain.geometry import ball_measure
from dkfem.model.rules import NONE, Reaction
from dkfem.model.scales.whereabouts import Whereabouts
from dkfem.support.arrays import Floats

_MOST_STEPS, _FEWEST_STEPS = 400, 20
_CHANGE = 0.4  # of a type's number, in one step of the forecast
_NOBODY = 1e-30


class Forecast:
    """Rates for each agent, averaged over the events that the run will have."""

    def __init__(self, where: Whereabouts) -> None:
        model, types = where.model, len(where.model.names)
        self.where = where
        self.rules = [rule for rule in model.reactions if rule.rate > 0]
        self._changes = np.array([r.change(types) for r in self.rules], float).reshape(-1, types)
        self._orders = np.zeros_like(self._changes)
        for orders, rule in zip(self._orders, self.rules, strict=True):
            np.add.at(orders, [s for s in (rule.actor, *rule.triggers) if s != NONE], 1)
        self._acts = np.array([rule.actor for rule in self.rules])[:, None] == np.arange(types)
        self.changed = (self._orders > 0) & (self._changes != 0)
        """By (rule, type): whether it is a reactant whose number changes."""
        self.rates, self.peaks = np.reshape([*map(self._mean_rates, self.rules)], (-1, 2)).T
        """The rules' constants averaged over the agents, and how much higher over the events."""

        self.events = np.zeros(len(self.rules))
        """How often each rule fires in the run."""
        self.turnover = np.zeros(self._changes.shape)
        """By (rule, type): the rate at which an agent fires it or is changed by it."""
        self.growth = np.zeros(types)
        """The highest net rate at which each type makes more of itself."""
        self.density = 0.0
        """Of all types, averaged over time."""
        self.errors = np.zeros((3, types))
        """Each type's largest error, over its largest number. The paper's step has the first row
        times Δt, and that of second order the other two times Δt² and Δt³."""
        self._integrate()

    def _mean_rates(self, rule: Reaction) -> tuple[float, float]:
        where = self.where
        if rule.actor == NONE:
            return float(rule.source_rate(where.domain.node_measure).sum()), 1.0
        if rule.rate_field is None:
            return rule.rate, 1.0
        weights = where.agents / where.agents.sum()
        if where.diffusion[rule.actor]:  # they may go anywhere
            weights = (weights + where.domain.node_measure / where.domain.measure) / 2
        mean = float(weights @ rule.rate_field)
        return rule.rate * mean, float(weights @ rule.rate_field**2) / max(mean**2, 1e-300)

    def reach(self, rule: Reaction) -> float:
        """The measure within a rule's radius, in a domain that may be narrower than that."""
        domain = self.where.domain
        if not rule.triggers:
            return 0.0
        extent = np.ptp(domain.points[:: 1 + len(domain.points) // 20_011], axis=0)
        wide = int((extent > rule.radius).sum())
        across = math.prod(np.sort(extent)[: domain.dimension - wide])
        return across * (ball_measure(wide, rule.radius) if wide else 1.0)

    def _slopes(self, firing: Floats, each: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """The Jacobian; and as columns, the rate of change and the rates at which errors arise.

        Those are the leading terms by which the steps' means differ from the equations.
        """
        changes, hazards = self._changes.T, each * self._acts
        slope, jacobian, by_actors = (
            changes @ firing,
            changes @ (each * self._orders),
            changes @ hazards,
        )
        by_triggers = jacobian - by_actors
        products = by_actors + np.diag((hazards * (self._changes < 0)).sum(axis=0))
        first = (changes @ (firing * (self._acts @ hazards.sum(axis=0))) + jacobian @ slope) / 2
        acted, triggered = by_actors @ slope, by_triggers @ slope
        second = (by_actors @ (triggered + products @ slope) + by_triggers @ acted) / 12
        second -= by_triggers @ triggered / 6
        third = by_triggers @ (by_actors @ (products @ (products @ counts))) / 8
        return jacobian, np.array([slope, first, second, third]).T

    def _integrate(self) -> None:
        where, t = self.where, 0.0
        counts = np.array([start.count for start in where.model.starts], float) + _NOBODY
        reach = np.array([self.reach(rule) for rule in self.rules])
        triggers = np.array([len(rule.triggers) for rule in self.rules])
        own_change, involved = self._changes * (self._orders > 0), self._acts | self.changed
        errors, peak, identity = np.zeros((len(counts), 3)), counts, np.eye(len(counts))
        for _ in range(_MOST_STEPS):
            room = where.room_at(t + where.span / 1000)
            firing = self.rates * np.minimum(reach / room, 1) ** triggers
            firing *= (counts**self._orders).prod(axis=1)
            each = firing[:, None] / counts
            jacobian, slopes = self._slopes(firing, each, counts)
            own = (own_change * each).sum(axis=0)
            paces = np.minimum(np.abs(own), np.abs(slopes[:, 0]) / counts)
            pace = max(paces[counts > 0.5].max(initial=0), jacobian.diagonal().max(), 1e-300)
            dt = float(min(where.span - t, where.span / _FEWEST_STEPS, _CHANGE / pace))
            if not np.isfinite(slopes).all() or counts.max() > 1e16:
                break
            self.events += dt * firing
            self.turnover += dt * firing[:, None] * each * involved * (counts > 0.5)
            self.growth = np.maximum(self.growth, own)
            self.density += dt * counts.sum() / room
            slopes[:, 1:] += jacobian @ errors
            try:  # a little more than half implicit, so that fast rules settle
                steps = np.linalg.solve(identity - 0.55 * dt * jacobian, dt * slopes)
            except np.linalg.LinAlgError:
                break
            counts, errors = np.maximum(counts + steps[:, 0], _NOBODY), errors + steps[:, 1:]
            self.errors, peak = np.fmax(self.errors, np.abs(errors.T)), np.maximum(peak, counts)
            if (t := t + dt) >= where.span:
                break
        self.errors /= np.maximum(peak, 1.0)
        self.turnover /= np.maximum(self.events, 1e-300)[:, None]
        self.density /= max(t, 1e-300)
