"""The default step against the master equation and closed forms, and its order."""

import sys
from pathlib import Path

import numpy as np
from _tables import header, row, run_parts
from scipy.optimize import brentq

import dkfem
from dkfem import Domain, Model, PairPotential, Rule, Species, Time

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from master_equation import SUITE, laws, mixed, outbreak, scores

RUNS, MANY = 10_000, 10**12


def totals(model: Model, method: str = "hybrid", runs: int = 1, seed: int = 1) -> np.ndarray:
    return dkfem.simulate(model, method=method, runs=runs, seed=seed).totals().values


def suite() -> None:
    """The largest error against the master equation at 50 times, in standard errors:"""
    header("Model", "Step", "Method", "Mean", "Variance")
    for seed, (name, (rules, start)) in enumerate(SUITE.items()):
        model, (states, chances) = mixed(rules, start, 50, cells=1), laws(rules, start, 50, 50, 400)
        every = model.time.steps // 50
        for method in "hybrid", "particles":
            samples = totals(model, method, RUNS, seed)[:, every::every, 0]
            worst = np.abs(scores(samples, states[:, 0], chances)).max(axis=1)
            row(name, f"{model.time.dt:g}", method, *(f"{z:.1f}" for z in worst))


def dying_out() -> None:
    """The chance that an outbreak from one case dies out, with R₀ = 2:"""
    header("Susceptibles", "Step", "Method", "Died out", "Exact")
    states, (chances,) = laws([("S + I -> 2 I", 2 / 60), ("I -> R", 1)], dict(S=60, I=1, R=0), 15)
    minor = chances[(states[:, 1] == 0) & (states[:, 2] <= 12)].sum()
    for agents, method, exact in (
        (60, "hybrid", minor),
        (60, "particles", minor),
        (MANY, "hybrid", 0.5),
    ):
        model = outbreak(2, agents)
        _, sick, past = totals(model, method, RUNS)[:, -1].T
        died = np.mean((sick == 0) & (past <= agents / 5))
        error = np.sqrt(exact * (1 - exact) / RUNS)
        row(
            f"{agents:g}", f"{model.time.dt:g}", method, f"{died:.1%} ± {error:.1%}", f"{exact:.1%}"
        )


def growth(step: float, order: int) -> float:
    model = mixed([("A -> 2 A", 1)], {"A": 10**10}, 4, step, order=order)
    return totals(model)[0, -1, 0] / 1e10 / np.exp(4) - 1


def one_case(step: float, order: int) -> float:
    """The mean number ever infected after two infectious periods, at R₀ = 3."""
    model = outbreak(3, MANY, step, 2, order=order)
    return totals(model, runs=100_000)[:, -1, 1:].sum(axis=1).mean() / (1.5 * np.exp(4) - 0.5) - 1


def _against_limit(observe, step: float, order: int, end: float, **settings) -> float:
    def value(method: str, time: Time) -> float:
        model = Model(Domain.interval(-12, 12, 0.25), time=time, **settings)
        data = dkfem.simulate(model, method=method, seed=1).dataset
        return observe(
            (data["density_mean"] * data["node_measure"])[-1].values, data["points"].values[:, 0]
        )

    return value("hybrid", Time(end, step, order=order)) / value("pde", Time(end, 1 / 256)) - 1


def front(step: float, order: int) -> float:
    species = {"a": Species(MANY, "x > -9"), "b": Species(MANY // 7, "x < -9")}
    settings = {"sigma": 0.5, "species": species, "rules": [Rule("a + b -> 2 b", 21 / MANY, 0.5)]}
    return _against_limit(lambda n, x: n[1].sum(), step, order, 12, **settings)


def pair(step: float, order: int) -> float:
    settings = {"sigma": 0.1, "species": {"a": Species(MANY, "exp(-x^2/2)")}}
    settings["pair"] = PairPotential(f"{1 / MANY}*exp(-r^2/2)", 4)
    return _against_limit(lambda n, x: n[0] @ x**2, step, order, 2, **settings)


def threshold(step: float, order: int) -> float:
    """The final size at R₀ = 1.05, at 0.8 times the step."""
    rules, start = [("S + I -> 2 I", 1.05 / MANY), ("I -> R", 1)], dict(S=MANY, I=10**8, R=0)
    size = brentq(lambda z: z + np.expm1(-1.05 * (z + 1e-4)), 1e-3, 1)
    left = totals(mixed(rules, start, 400, step * 0.8, cells=1, order=order))[0, -1, 0]
    return (1 - left / MANY) / size - 1


def orders() -> None:
    """The error of `hybrid` as the step halves, with rates near 1:"""
    steps = 0.25, 0.125, 0.0625
    header("Error in", "Order", *(f"Δt = {step}" for step in steps))
    for error in growth, front, one_case, pair, threshold:
        for order in 1, 2:
            row(
                error.__name__.replace("_", " "),
                order,
                *(f"{error(step, order):+.2%}" for step in steps),
            )


if __name__ == "__main__":
    run_parts(suite, dying_out, orders)
