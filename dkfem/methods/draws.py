"""Binomial, Poisson and multinomial numbers for whole arrays, or their means.

The first two have P(k)/P(k − 1) = a/k − b, so one routine serves them. It has no library calls and
few branches, which lets the compiler work on many nodes at once.
"""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from dkfem.support.arrays import Floats, Ints, signed
from dkfem.support.jit import compiled, inline
from dkfem.support.random import State, binomial, fill_normals, skewed_count, uniform

_CHUNK = 256
_MOST = 1e17
_NORMAL = 16.0  # the variance from which a count is a skewed normal, as `skewed_count` gives it
_LONGEST = 150  # no other count comes near this
_MEAN, _CHANCE, _UNIFORM, _MASS, _A, _B, _COUNT = range(7)


@inline
def _none_chance(mean: float, p: float) -> float:
    """(1 − p)^(mean/p) for p ≤ ½ and a mean up to 32, to ten digits. At p = 0 it is e^(−mean)."""
    t, series = p / (2.0 - p), 0.0
    for k in range(23, 0, -2):
        series = series * t * t + 1.0 / k
    x, power = -mean * series * (1.0 + t) / 128, 1.0
    for k in range(10, 0, -1):
        power = 1.0 + power * x * (1.0 / k)
    for _ in range(7):
        power *= power
    return power


@inline
def _invert(work: Floats, size: int) -> None:
    """Count the terms of each law that it takes to pass a uniform number."""
    mean, p, u, mass = work[_MEAN], work[_CHANCE], work[_UNIFORM], work[_MASS]
    a, b, count = work[_A], work[_B], work[_COUNT]
    for i in range(size):
        mass[i], count[i] = _none_chance(mean[i], p[i]), 0.0
        a[i], b[i] = (mean[i] + p[i]) / (1.0 - p[i]), p[i] / (1.0 - p[i])
    for k in range(1, _LONGEST):
        going, inverse = 0, 1.0 / k
        for i in range(size):
            u[i] -= mass[i]
            ratio = a[i] * inverse - b[i]
            more = (u[i] > 0.0) & (ratio > 1e-9 * b[i]) & (mass[i] > 0.0)
            mass[i] = mass[i] * ratio if more else 0.0
            count[i] += more
            going += more
        if not going:
            return


@inline
def _draw_chunk(
    s: State, mean: Floats, p: Floats, out: Floats, noise: Floats, listed: Ints, work: Floats
) -> State:
    """Counts with these means and the variances mean·(1 − p), for p ≤ ½."""
    large = live = 0
    for i in range(len(out)):
        large += mean[i] * (1.0 - p[i]) >= _NORMAL
        live += mean[i] > 0.0
        out[i] = 0.0
    if large:
        s = fill_normals(s, noise[: len(out)])
        for i in range(len(out)):
            variance = mean[i] * (1.0 - p[i])
            count = skewed_count(noise[i], mean[i], variance, 1.0 - 2.0 * p[i])
            out[i] = count if variance >= _NORMAL else 0.0
    if live == large:
        return s
    u, found = work[_UNIFORM], np.uint64(0)
    for i in range(len(out)):
        s, u[i] = uniform(s)
    for i in range(len(out)):  # a count is 0 with a chance of at least 1 − mean
        listed[found] = i
        found += np.uint64((u[i] > 1.0 - mean[i]) & (mean[i] * (1.0 - p[i]) < _NORMAL))
    for k in range(found):
        work[_MEAN, k], work[_CHANCE, k], u[k] = mean[listed[k]], p[listed[k]], u[listed[k]]
    _invert(work, signed(found))
    for k in range(found):
        out[listed[k]] = work[_COUNT, k]
    return s


@compiled
def _draw(trials: Floats, chances: Floats, poisson: bool, states: Ints) -> Floats:
    """By (run, node): binomial numbers, or Poisson numbers with the same mean."""
    counts, work = np.empty_like(trials), np.empty((7, _CHUNK))
    mean, rare = np.empty(_CHUNK), np.zeros(_CHUNK)
    noise, listed = np.empty(_CHUNK, np.float32), np.empty(_CHUNK + 1, np.uint32)
    for run in range(len(trials)):
        for first in range(0, trials.shape[1], _CHUNK):
            span = slice(first, first + _CHUNK)
            n, p, out = trials[run, span], chances[run, span], counts[run, span]
            if poisson:
                for i in range(len(n)):
                    mean[i] = min(n[i] * p[i], _MOST)
            else:
                for i in range(len(n)):
                    rare[i] = max(min(p[i], 1.0 - p[i]), 0.0)
                    mean[i] = n[i] * rare[i]
            states[run] = _draw_chunk(states[run], mean, rare, out, noise, listed, work)
            for i in range(0 if poisson else len(n)):
                out[i] = n[i] - out[i] if p[i] > 0.5 else out[i]
    return counts


@compiled
def _share_out(counts: Floats, rows: tuple[Ints, Ints, Floats], states: Ints, out: Floats) -> None:
    """`rows` has the running sums of each row's chances."""
    pointers, columns, running = rows
    for run in range(len(counts)):
        s = states[run]
        for i in np.flatnonzero(counts[run]):
            left, sums = int(counts[run, i]), running[pointers[i] : pointers[i + 1]]
            targets = columns[pointers[i] : pointers[i + 1]]
            for k in range(len(sums) if left > len(sums) else 0):
                before = sums[k - 1] if k else 0.0
                s, count = binomial(s, left, (sums[k] - before) / (sums[-1] - before))
                out[run, targets[k]] += count
                left -= count
            for _ in range(left):
                s, u = uniform(s)
                out[run, targets[np.searchsorted(sums, u * sums[-1])]] += 1
        states[run] = s


class Choices:
    """Where an agent goes from each of some origins: rows of weights, in a sparse matrix."""

    def __init__(self, weights: Any) -> None:
        weights = scipy.sparse.csr_array(weights)
        weights.eliminate_zeros()
        lengths = np.diff(weights.indptr)
        weights.data = weights.data / np.repeat(weights.sum(axis=1), lengths)
        self.chances = weights

    @cached_property
    def rows(self) -> tuple[Ints, Ints, Floats]:
        pointers, columns = (
            a.astype(np.int64) for a in (self.chances.indptr, self.chances.indices)
        )
        running = self.chances.data.copy()
        for i in np.flatnonzero(np.diff(pointers) > 1):
            row = running[pointers[i] : pointers[i + 1]]
            np.cumsum(row, out=row)
        return pointers, columns, running


def _like(values: Any, model: Floats) -> Floats:
    return values if np.shape(values) == model.shape else np.full(model.shape, values)


class Draws:
    """Whole numbers by (run, node), each run from its own stream in `states`."""

    def __init__(self, states: Ints) -> None:
        self.states = states

    def using(self, states: Ints) -> Self:
        """The same from other streams."""
        other = copy.copy(self)
        other.states = states
        return other

    def binomial(self, agents: Floats, chance: Any) -> Floats:
        """A chance is cut to [0, 1]."""
        return _draw(agents, _like(chance, agents), False, self.states)

    def poisson(self, exposure: Floats, rate: Any) -> Floats:
        """With the mean exposure × rate."""
        return _draw(exposure, _like(rate, exposure), True, self.states)

    def share_out(self, agents: Floats, choices: Choices) -> Floats:
        """Where they are after each has made its choice."""
        out = np.zeros((len(agents), choices.chances.shape[1]))
        _share_out(agents, choices.rows, self.states, out)
        return out


class Means(Draws):
    """Their means, for the mean-field limit."""

    def __init__(self) -> None:
        super().__init__(np.zeros(1, np.uint64))

    def binomial(self, agents: Floats, chance: Any) -> Floats:
        return agents * np.clip(chance, 0.0, 1.0)

    def poisson(self, exposure: Floats, rate: Any) -> Floats:
        return np.clip(exposure * rate, 0.0, _MOST)

    def share_out(self, agents: Floats, choices: Choices) -> Floats:
        return np.asarray(agents @ choices.chances)
