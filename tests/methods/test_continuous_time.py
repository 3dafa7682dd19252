"""The default step against the master equation, the rate equations and closed forms."""

import numpy as np
import pytest
from master_equation import SUITE, laws, mean_field, mixed, outbreak, scores
from scipy.optimize import brentq
from stepping import assert_mean, final, history

from dkfem import Domain, Model, PairPotential, Rule, Species, Time

WHOLE = pytest.mark.parametrize("method", ["hybrid", "particles"])
DENSITIES = pytest.mark.parametrize("method", ["hybrid", "pde"])
MANY = 10**12


@WHOLE
@pytest.mark.parametrize("name", SUITE)
def test_the_test_suite_of_stochastic_models_with_the_automatic_step(name, method):
    model = mixed(*SUITE[name], 50, cells=1)
    every = model.time.steps // 5
    totals = np.array([n[:, 0].sum(axis=1) for n in history(model, 2500, method)])
    states, chances = laws(*SUITE[name], 50, 5, most=400)
    assert np.abs(scores(totals[every - 1 :: every].T, states[:, 0], chances)).max() < 3.6


FEW = {
    "one founder": ([("A -> 2 A", 1), ("2 A -> A", 0.4)], {"A": 1}),
    "one case": ([("S + I -> 2 I", 0.2), ("I -> R", 1)], {"S": 8, "I": 1, "R": 0}),
    "voters": ([("A + B -> 2 B", 0.5), ("A + B -> 2 A", 0.5)], {"A": 2, "B": 1}),
    "one partner": ([("A + B -> 0", 0.4), ("B -> 0", 0.5), ("0 -> B", 1)], {"A": 3, "B": 1}),
    "mates": ([("2 A -> 3 A", 0.3), ("3 A -> 2 A", 0.1), ("A -> 0", 0.3)], {"A": 3}),
    "a third trigger": ([("A + B + C -> 2 C", 0.05), ("C -> A + B", 0.7)], dict(A=3, B=3, C=2)),
    "twins": ([("0 -> 2 A", 0.5), ("A + B -> A + C", 0.5), ("A -> 0", 1)], dict(A=0, B=2, C=0)),
}


def misfit(name, method, step, runs, **time):
    """The largest error in the chance of an end state, in standard errors."""
    states, (chances,) = laws(*FEW[name], 1, most=40)
    ends = final(mixed(*FEW[name], 1, step, cells=1, **time), runs, method).sum(axis=2)
    found = np.array([(ends == state).all(axis=1).mean() for state in states[chances > 2e-3]])
    chances = chances[chances > 2e-3]
    return np.max(np.abs(found - chances) / np.sqrt(chances * (1 - chances) / runs))


@WHOLE
@pytest.mark.parametrize("name", FEW)
def test_a_few_agents_follow_the_master_equation(name, method):
    assert misfit(name, method, 1 / 8, 15_000) < 4


def test_the_papers_step_would_fail_that():
    assert misfit("one case", "hybrid", 1 / 8, 15_000, order=1) > 6


@WHOLE
def test_two_rivals_never_remove_each_other(method):
    model = mixed([("2 A -> A", 3)], {"A": 4}, 4, 0.5)
    assert (final(model, 2000, method).sum(axis=(1, 2)) == 1).all()


@pytest.mark.parametrize(
    ("method", "agents", "runs"), [("hybrid", 10**9, 6000), ("particles", 400, 3000)]
)
def test_an_outbreak_dies_out_with_the_chance_of_a_branching_process(method, agents, runs):
    ratio, end = 2, 2.0
    grown = np.exp((ratio - 1) * end)
    model = outbreak(ratio, agents, 0.2, end)
    assert_mean(
        final(model, runs, method)[:, 1].sum(axis=1) == 0, (grown - 1) / (ratio * grown - 1)
    )


def assert_second_order(errors, largest):
    """For steps that halve."""
    errors = np.abs(errors)
    assert np.all((errors[:-1] / errors[1:] > 3.2) & (errors[:-1] / errors[1:] < 5)), errors
    assert errors[-1] < largest, errors


CROWDS = {
    "growth": ([("A -> 2 A", 1)], {"A": 10**10}),
    "adoption": ([("A + B -> 2 B", 1 / MANY)], {"A": MANY, "B": MANY // 20}),
    "dimers": ([("2 A -> B", 0.5 / MANY), ("B -> 2 A", 0.5)], {"A": MANY, "B": 0}),
    "predators": (
        [("H -> 2 H", 1), ("L + H -> 2 L", 1 / MANY), ("L -> 0", 1)],
        {"H": MANY, "L": MANY // 2},
    ),
    "a third trigger": (
        [("A + B + C -> 2 C", 2 / MANY**2), ("C -> A + B", 0.3)],
        {"A": MANY, "B": MANY, "C": MANY // 10},
    ),
}


@DENSITIES
@pytest.mark.parametrize("name", CROWDS)
def test_many_agents_follow_the_rate_equations_to_second_order(name, method):
    def error(step):
        model = mixed(*CROWDS[name], 4, step, cells=1)
        exact = mean_field(*CROWDS[name], model.time.times)[1:]
        totals = np.array([counts[0].sum(axis=1) for counts in history(model, 1, method)])
        return np.max(np.abs(totals - exact) / exact.max(axis=0))

    assert_second_order([error(0.2), error(0.1)], 5e-3)


def test_the_spread_of_growth_is_right_at_a_long_step():
    founders, end = 10**6, 2
    totals = final(mixed([("A -> 2 A", 1)], {"A": founders}, end, 0.2), 8000).sum(axis=(1, 2))
    assert totals.var() == pytest.approx(founders * np.exp(end) * np.expm1(end), rel=0.07)


@DENSITIES
@pytest.mark.parametrize("ratio", [0.99, 1.05])
def test_the_final_size_of_an_outbreak_near_its_threshold(method, ratio):
    rules, seed = [("S + I -> 2 I", ratio / MANY), ("I -> R", 1)], 1e-4
    model = mixed(rules, {"S": MANY, "I": round(seed * MANY), "R": 0}, 500, 0.2, cells=1)
    size = brentq(lambda z: z + np.expm1(-ratio * (z + seed)), 1e-9, 1)
    assert 1 - final(model, method=method)[0, 0].sum() / MANY == pytest.approx(size, rel=0.01)


def converging(build, observe, method, steps):
    limit = observe(final(build(steps[-1] / 16), method="pde")[0])
    return [observe(final(build(step), method=method)[0]) / limit - 1 for step in steps]


LINE = Domain.interval(-8, 8, 0.25)
X = LINE.points[:, 0]


@DENSITIES
def test_a_front_is_of_second_order(method):
    def front(step):
        species = {"a": Species(MANY, "x > -5"), "b": Species(MANY // 4, "x < -5")}
        rule = Rule("a + b -> 2 b", 13 / MANY, 0.5)
        return Model(LINE, sigma=0.5, species=species, rules=[rule], time=Time(6, step))

    assert_second_order(converging(front, lambda n: n[1].sum(), method, [0.25, 0.125]), 2e-3)


@DENSITIES
@pytest.mark.parametrize("rules", [[], [Rule("a -> 2 a", 0.1)]])
def test_a_pair_force_is_of_second_order(method, rules):
    def cloud(step):
        pair, start = PairPotential(f"{1 / MANY}*exp(-r^2/2)", 4), Species(MANY, "exp(-x^2/2)")
        settings = {"pair": pair, "rules": rules, "time": Time(2, step)}
        return Model(LINE, sigma=0.1, species={"a": start}, **settings)

    errors = converging(cloud, lambda n: n[0] @ X**2 / n.sum(), method, [1, 0.5])
    assert_second_order(errors, 2e-3)


@pytest.mark.parametrize("energy", [2, -2, 20])
def test_a_lone_agent_feels_no_pair_force(energy):
    pair, start = PairPotential(f"{energy}*exp(-r^2/2)", 4), Species(1, near=(0,))
    model = Model(LINE, sigma=1, species={"a": start}, pair=pair, time=Time(0.25, 0.25))
    assert_mean(final(model, 2500)[:, 0] @ X**2, 0.25)


@pytest.mark.parametrize("method", ["hybrid", "pde", "particles"])
def test_a_changing_landscape_is_taken_in_the_middle_of_each_move(method):
    """The mean goes to ∫ 2t dt, where the start of each step would give a tenth less."""
    start = Species(10**5, "exp(-4*x^2)")
    model = Model(LINE, sigma=0.7, potential="-2*t*x", species={"a": start}, time=Time(1, 0.1))
    assert final(model, method=method)[0, 0] @ X / start.count == pytest.approx(1, abs=0.012)


@DENSITIES
@pytest.mark.parametrize("rule", ["A + B -> 0", "A + B -> B", "A -> B", "2 A -> B"])
def test_a_rule_far_too_fast_for_the_step_just_runs_its_course(method, rule):
    counts = final(mixed([(rule, 1e9)], {"A": 10**6, "B": 10**7}, 1, 1), method=method)[0]
    assert counts.min() >= 0 and counts[0].sum() < 100
