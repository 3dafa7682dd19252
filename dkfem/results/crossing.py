"""First-passage times: when a type arrives at a node, and when it has a share of all agents.

Times are counted in steps from the start, with a fraction. Reading them at the end of a step would
make them late by an error of first order, so they are found within it, in one of two ways.

- If one agent is enough, the method reports the first visit, however short (`Stepper.visits`).
- Otherwise the surplus over what is needed is interpolated linearly between the step's two ends.
  Whole agents get a continuity correction of a half, which puts a single event in mid-step.

Nothing is interpolated in a *sudden* step: one that ends with an event, or any step of order 1.
"""

from collections.abc import Iterable

import numpy as np

from dkfem.model import Model, Time
from dkfem.model.events import due_at
from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled

NEVER = np.inf
"""The step of an arrival that has not happened."""

SLACK = 1 - 1e-15
"""Lowers a threshold by a few rounding errors, so that 3 agents of 30 are a share of 0.1."""


def sudden_steps(time: Time, event_times: Iterable[float]) -> Array:
    """For each of `time.times`, whether the step that ends there is sudden."""
    sudden = np.full(time.steps + 1, time.order == 1)
    sudden[[0, *(k for at in event_times if (k := due_at(at, time)) is not None)]] = True
    return sudden


def sudden_steps_of(model: Model) -> Array:
    """The same for a model that is being run."""
    assert model.time is not None
    return sudden_steps(model.time, (event.at for event in model.built.events))


def times_at(steps: Floats, times: Floats) -> Floats:
    """Steps as times, with NaN for `NEVER`."""
    return np.where(steps == NEVER, np.nan, np.interp(steps, np.arange(len(times)), times))


def has_share(totals: Array, share: float) -> Array:
    """For totals with the type as their last axis, whether each type has at least this share."""
    return (totals >= share * SLACK * totals.sum(axis=-1, keepdims=True)) & (totals > 0)


def steps_to_share(totals: Array, share: float, sudden: Array) -> Floats:
    """From totals by (run, time, species), the step at which each type first has the share."""
    enough = has_share(totals, share)
    last = enough.argmax(axis=1)
    runs, types = np.indices(last.shape)
    ends = np.array([np.maximum(last - 1, 0), last])
    own, everyone = totals[runs, ends, types], totals[runs, ends].sum(axis=-1)
    needed = share * SLACK * everyone
    are_whole = ((own % 1 == 0) & (everyone % 1 == 0)).all(axis=0)
    before, after = own - np.where(are_whole, np.maximum(np.ceil(needed), 1) - 0.5, needed)
    early = np.divide(after, after - before, out=np.zeros(last.shape), where=after > before)
    return np.where(enough.any(axis=1), last - early * ~sudden[last], NEVER)


@compiled
def _first_agents(counts: Ints, visits: Floats, step: int, arrival: Floats) -> None:
    """Arrivals where any agent is enough. An agent with no visit came at the step's end."""
    now, never, unwanted = np.float32(step), np.float32(NEVER), np.float32(np.nan)
    for run in range(counts.shape[0]):
        for s in range(counts.shape[1]):
            here, visit, first = counts[run, s], visits[run, s], arrival[run, s]
            for i in range(len(here)):
                at_end = now if here[i] > 0 else never
                first[i] = min(first[i], visit[i] if visit[i] < at_end else at_end)
                visit[i] = never if first[i] == never else unwanted


@compiled
def _crossings(
    counts: Array,
    visits: Floats,
    step: int,
    arrival: Floats,
    threshold: tuple[float, Floats, bool, bool],
    surplus: Floats,
) -> None:
    """Arrivals at a threshold. `surplus` comes in for the step before, and leaves for this one."""
    share, least, are_whole, is_sudden = threshold
    everyone = np.empty(counts.shape[2])
    for run in range(counts.shape[0]):
        everyone[:] = 0.0
        for s in range(counts.shape[1] if share > 0 else 0):
            for i in range(len(everyone)):
                everyone[i] += counts[run, s, i]
        for s in range(counts.shape[1]):
            here, visit, first = counts[run, s], visits[run, s], arrival[run, s]
            for i in range(len(here)):
                if first[i] != NEVER:
                    continue
                needed = max(share * everyone[i], least[i])
                now = here[i] - (np.ceil(needed) - 0.5 if are_whole else needed)
                one_is_enough = max(share * (everyone[i] - here[i] + 1), least[i]) <= 1
                if one_is_enough and visit[i] < NEVER:
                    first[i] = visit[i]
                elif now >= 0:
                    first[i] = step - (0.0 if is_sudden else now / (now - surplus[run, s, i]))
                surplus[run, s, i] = now
                visit[i] = NEVER if one_is_enough and first[i] == NEVER else np.nan


class Arriving:
    """The `steps` at which each type arrives, by (run, species, node), as far as they are known.

    A type arrives at a node when it has `observe.arrival_density` there, and at least
    `observe.arrival_share` of the node's agents. With no density it needs one agent. Where agents
    are fractions, half of the node's part of the population will do, if that is less than one.
    """

    def __init__(self, model: Model, nodes: Ints, runs: int, types: int) -> None:
        observe, domain = model.built.observe, model.domain
        self._share = SLACK * observe.arrival_share
        self._has_density = bool(observe.arrival_density)
        self._sudden = sudden_steps_of(model)
        measure, population = domain.node_measure[nodes], model.population + model.introduced
        self._least = np.minimum(1, max(1, population) * measure / (2 * domain.measure))
        if observe.arrival_density:
            self._least = SLACK * observe.arrival_density * measure
        self.steps = np.full((runs, types, len(nodes)), NEVER, np.float32)
        self._surplus = np.empty(self.steps.shape, np.float32)
        self._no_visits: Floats | None = None

    def update(self, index: int, counts: Array, visits: Floats | None) -> None:
        """Add the step that ends with these counts.

        `visits` is reset for the next step: to `NEVER` where a visit would count, else to NaN.
        """
        if visits is None:
            if self._no_visits is None:
                self._no_visits = np.full_like(self.steps, NEVER)
            visits = self._no_visits
        are_whole = counts.dtype.kind == "i"
        if are_whole and not (self._share or self._has_density):
            _first_agents(counts, visits, index, self.steps)
        else:
            threshold = self._share, self._least, are_whole, bool(self._sudden[index])
            _crossings(counts, visits, index, self.steps, threshold, self._surplus)
