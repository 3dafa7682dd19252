"""Whether fits of delayed and censored dates hold the truth, and agree with the exact likelihood.

Name parts as arguments to run only those: coverage, exact.
"""

import sys
import tempfile
from pathlib import Path

import emcee
import numpy as np
import pandas as pd
from _tables import header, row, run_parts
from scipy import interpolate, stats

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import fitting

import dkfem

SETS, BUDGET = 40, 100
PATH = Path((_scratch := tempfile.TemporaryDirectory()).name, "sites.csv")
KINDS = {
    "Exponential delays": {},
    "Gamma delays, of shape 2.5": {"shape": 2.5},
    "Exponential delays, with the later half censored by `until`": {"censored": True},
}


def coverage():
    """How often the 90% interval holds the truth, with 80 sites:"""
    model = fitting.front()
    header("Data", "Sets", "origin", "growth", "Sites' arrivals", "They are late by", "Later sites")
    for number, (title, options) in enumerate(KINDS.items()):
        found = []
        for k in range(SETS):
            rng = np.random.default_rng([number, k])
            truth, shape = fitting.drawn(model, rng), options.get("shape", 1)
            data = fitting.with_delays(model, truth, PATH, rng, shape)
            table = pd.read_csv(PATH)
            until = table["time"].median() if "censored" in options else None
            fit = dkfem.fit(data, runs=BUDGET, until=until, seed=k)
            rows, summary, real = fit.predictions, fit.summary, table["true arrival"]
            own = {
                name: summary["low"][name] <= truth[name] <= summary["high"][name] for name in truth
            }
            own["held"] = real.between(rows["arrival_low"], rows["arrival_high"]).mean()
            own["late"] = (rows["arrival"] - real).mean()
            own["later"] = fit.errors["covered"].max()
            found.append(own)
            print(title, k, truth, own, file=sys.stderr)
        mean = pd.DataFrame(found).mean()
        shares = (f"{mean[key]:.0%}" for key in ("origin", "growth", "held"))
        later = f"{mean['later']:.0%}" if until else ""
        row(title, SETS, *shares, f"{mean['late']:.2f}".replace("-", "−"), later)


def exact():
    """Medians and 90% intervals, beside those of emcee with the exact likelihood of `pde`:"""
    rng, truth, model = np.random.default_rng(1), {"growth": 0.3, "origin": 5}, fitting.front(0.125)
    noise = {"scatter": 0, "shared": 0, "correlation_length": 1, "outliers": 0}
    noise |= {"mean_delay": "loguniform(0.5, 10)"}
    data = fitting.with_delays(model, truth, PATH, rng, sites=40, method="pde", **noise)
    table = pd.read_csv(PATH)
    dates, errors, until = table["time"].values, table["error"].values, table["time"].quantile(0.75)
    low, high = np.array([[np.log(0.15), 1, np.log(0.5)], [np.log(0.6), 9, np.log(10)]])

    # A later origin only shifts the front, so runs at one origin and many rates give them all.
    run = dkfem.simulator(model, "arrival_map:farmer", method="pde")
    rates, nodes = np.linspace(low[0], high[0], 60), model.domain.nearest_node(table[["x"]].values)
    travel = interpolate.CubicSpline(rates, [run([np.exp(rate), 1])[nodes] - 1 for rate in rates])

    def log_density(points):
        rate, origin, delay = points.clip(low, high).T
        start = np.ceil(origin / model.time.dt) * model.time.dt  # events wait for a step's end
        arrivals = start[:, None] + travel(rate)
        law = stats.exponnorm(np.exp(delay)[:, None] / errors, arrivals, errors)
        logs = np.log(np.where(dates > until, law.sf(until), law.pdf(dates)) + 1e-300).sum(axis=1)
        return np.where((points == points.clip(low, high)).all(axis=1), logs, -np.inf)

    walkers, steps, move = 100, 2000, emcee.moves.DEMove()
    chain = emcee.EnsembleSampler(walkers, 3, log_density, moves=move, vectorize=True)
    first = rng.normal([np.log(0.3), 5, np.log(3)], [0.02, 0.1, 0.1], (walkers, 3))
    chain.run_mcmc(emcee.State(first, random_state=np.random.RandomState(1).get_state()), steps)
    draws = chain.get_chain(discard=steps // 10, flat=True)
    draws[:, [0, 2]] = np.exp(draws[:, [0, 2]])
    ours = dkfem.fit(data, method="pde", runs=BUDGET, until=until, seed=1).posterior
    header("Parameter", f"emcee, {walkers * steps:,} steps", f"dkfem fit, {BUDGET} runs")
    for name, own in zip(("growth", "origin", "mean_delay"), draws.T, strict=True):
        cells = (np.quantile(each, [0.5, 0.05, 0.95]) for each in (own, ours[name]))
        row(name, *("{:.3f} ({:.3f} to {:.3f})".format(*each) for each in cells))


if __name__ == "__main__":
    run_parts(coverage, exact)
