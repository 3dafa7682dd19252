"""Roughly how fast the rules will fire: the rate equations of a well-mixed population."""

import math

import numpy as np

from dkfem.domain.geometry import ball_measure
from dkfem.model import NONE, Reaction
from dkfem.runs.advice.whereabouts import Whereabouts

_MOST_STEPS, _FEWEST_STEPS = 400, 40
_CHANGE = 0.2  # of a type's number, in one step of the forecast


class Forecast:
    """Rates for each agent, averaged over the events that the run will have."""

    def __init__(self, where: Whereabouts) -> None:
        model, types = where.model, len(where.model.names)
        self._where = where
        self.rules = [rule for rule in model.reactions if rule.rate > 0]
        self._changes = np.array([r.change(types) for r in self.rules], float).reshape(-1, types)
        self._orders = np.zeros_like(self._changes)
        for orders, rule in zip(self._orders, self.rules, strict=True):
            np.add.at(orders, [s for s in (rule.actor, *rule.triggers) if s != NONE], 1)
        acts = np.array([rule.actor for rule in self.rules])[:, None] == np.arange(types)
        self.involved = acts | ((self._orders > 0) & (self._changes != 0))
        """By (rule, type): whether it fires the rule, or is a reactant whose number changes."""
        self.rates = [self._mean_rate(rule) for rule in self.rules]
        """The rules' constants, averaged over where the agents are."""

        self.events = np.zeros(len(self.rules))
        """How often each rule fires in the run."""
        self.turnover = np.zeros(self._changes.shape)
        """By (rule, type): the rate at which an agent takes part in it."""
        self.growth = np.zeros(types)
        """The highest net rate at which each type makes more of itself."""
        self.density = 0.0
        """Of all types, averaged over time."""
        self._integrate()

    def _mean_rate(self, rule: Reaction) -> float:
        where = self._where
        if rule.actor == NONE:
            return float(rule.source_rate(where.domain.node_measure).sum())
        local = rule.local_rate()
        return float(np.average(local, weights=where.agents) if np.ndim(local) else local)

    def reach(self, rule: Reaction) -> float:
        """The measure within a rule's radius, in a domain that may be narrower than that."""
        domain = self._where.domain
        if not rule.triggers:
            return 0.0
        extent = np.ptp(domain.points[:: 1 + len(domain.points) // 20_011], axis=0)
        wide = int((extent > rule.radius).sum())
        across = math.prod(np.sort(extent)[: domain.dimension - wide])
        return across * (ball_measure(wide, rule.radius) if wide else 1.0)

    def _integrate(self) -> None:
        where, t = self._where, 0.0
        counts = np.array([start.count for start in where.model.starts], float)
        reach = np.array([self.reach(rule) for rule in self.rules])
        triggers = np.array([len(rule.triggers) for rule in self.rules])
        rates, own_change = np.array(self.rates), self._changes * (self._orders > 0)
        for _ in range(_MOST_STEPS):
            room = where.room_at(t + where.dt)
            firing = rates * np.minimum(reach / room, 1) ** triggers
            firing *= (counts**self._orders).prod(axis=1)
            each = firing[:, None] / np.maximum(counts, 1e-30)
            pace = (np.abs(own_change) * each).sum(axis=0)[counts > 0.5].max(initial=0)
            dt = min(where.span - t, where.span / _FEWEST_STEPS, _CHANGE / max(pace, 1e-300))
            if not np.isfinite(pace) or counts.max() > 1e16:
                break
            self.events += dt * firing
            self.turnover += dt * firing[:, None] * each * self.involved * (counts > 0.5)
            self.growth = np.maximum(self.growth, (own_change * each).sum(axis=0))
            self.density += dt * counts.sum() / room
            counts, t = np.maximum(counts + dt * firing @ self._changes, 0), t + dt
            if t >= where.span:
                break
        self.turnover /= np.maximum(self.events, 1e-300)[:, None]
        self.density /= max(t, 1e-300)
