"""Well-mixed models solved without dkfem: the master equation and the rate equations.

A rule is (text, rate). The rate counts for each ordered tuple of distinct agents.
"""

import math
from collections import Counter

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

from dkfem import Domain, Model, Rule, Species, Time


def _side(text):
    agents = Counter()
    for *number, name in (term.split() for term in text.split("+")):
        agents[name] += int(number[0]) if number else 1
    return agents


def _table(rules, names):
    """By (rule, type): the reactants, and the change."""
    sides = np.array([[[_side(s)[n] for n in names] for s in t.split("->")] for t, _ in rules])
    return sides[:, 0], sides[:, 1] - sides[:, 0]


def mixed(rules, start, end, step=None, cells=2, **time):
    """The dkfem model, in which every agent is in range of every other."""
    made = [Rule(t, rate, 2 if _side(t.split("->")[0]).total() > 1 else None) for t, rate in rules]
    species = {name: Species(count) for name, count in start.items()}
    line = Domain.interval(0, 1, 1 / cells)
    return Model(line, sigma=0.1, species=species, rules=made, time=Time(end, step, **time))


def laws(rules, start, end, intervals=1, most=200):
    """The states by (state, type), and their chances at evenly spaced times after the start."""
    reactants, changes = _table(rules, start)
    states, entries = [tuple(start.values())], []
    index = {states[0]: 0}
    for k, state in enumerate(states):
        for (_, rate), needed, change in zip(rules, reactants, changes, strict=True):
            rate = rate * math.prod(map(math.perm, state, map(int, needed)))
            after = tuple((state + change).tolist())
            if rate and max(after) <= most:
                if index.setdefault(after, len(states)) == len(states):
                    states.append(after)
                entries += [(index[after], k, rate), (k, k, -rate)]
    to, source, rates = zip(*entries, strict=True)
    generator = scipy.sparse.csr_array((rates, (to, source)), (len(states),) * 2, float)
    chances = expm_multiply(generator, np.eye(1, len(states))[0], 0, end, intervals + 1)
    return np.array(states), chances[1:]


def mean_field(rules, start, times):
    """The agents by (time, type) in the limit of many."""
    reactants, changes = _table(rules, start)
    rates = np.array([rate for _, rate in rules])

    def slope(_, n):
        return rates * (n**reactants).prod(axis=1) @ changes

    first = np.array(list(start.values()), float)
    return solve_ivp(slope, (0, times[-1]), first, "DOP853", times, rtol=1e-11, atol=1e-9).y.T


# The rates of the Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson, 2008), up
# to time 50. It counts unordered pairs, so its dimerisation has twice the rate given here.
SUITE = {
    "birth-death": ([("X -> 2 X", 0.1), ("X -> 0", 0.11)], {"X": 100}),
    "immigration-death": ([("0 -> X", 1), ("X -> 0", 0.1)], {"X": 0}),
    "batch immigration": ([("0 -> 5 X", 1), ("X -> 0", 0.2)], {"X": 0}),
    "dimerisation": ([("2 P -> Q", 0.0005), ("Q -> 2 P", 0.01)], {"P": 100, "Q": 0}),
}


def scores(samples, states, chances):
    """Errors of the mean and of the variance of (run, time) `samples`, in standard errors."""
    mean = chances @ states
    variance, fourth = ((chances * (states - mean[:, None]) ** k).sum(axis=1) for k in (2, 4))
    squares = ((samples - mean) ** 2).mean(axis=0)
    errors = samples.mean(axis=0) - mean, squares - variance
    return np.array(errors) / np.sqrt(np.array([variance, fourth - variance**2]) / len(samples))


def outbreak(ratio, agents, step=None, end=15, **time):
    """From one case, with this reproduction number and an infectious period of 1."""
    rules = [("S + I -> 2 I", ratio / agents), ("I -> R", 1)]
    return mixed(rules, {"S": agents, "I": 1, "R": 0}, end, step, cells=1, **time)
