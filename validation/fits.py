"""Whether a fit's intervals hold the truth, and whether it agrees with a sampler without emulator.

Name parts as arguments to run only those: dates, counts, sampler.
"""

import sys
import tempfile
from pathlib import Path

import emcee
import numpy as np
import pandas as pd
from _tables import header, row, run_parts
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import fitting

import dkfem

SETS, BUDGET = 48, 150
FOLDER = Path((_scratch := tempfile.TemporaryDirectory()).name)


def _coverage(model, with_data, kinds):
    """Each data set has its truth drawn from the priors."""
    held = []
    for k in range(SETS):
        rng = np.random.default_rng(k)
        truth, kind = fitting.drawn(model, rng), list(kinds)[k % len(kinds)]
        data = with_data(model, truth, FOLDER / f"{k}.csv", rng, **kinds[kind])
        draws = dkfem.fit(data, runs=BUDGET, seed=k).posterior
        below = {name: float((draws[name] < value).mean()) for name, value in truth.items()}
        held.append({"kind": kind} | {name: 0.05 <= p <= 0.95 for name, p in below.items()})
    table = pd.DataFrame(held).set_index("kind")
    header("Data", "Sets", *table)
    for kind, part in (*table.groupby("kind", sort=False), ("All", table)):
        row(kind, len(part), *(f"{share:.0%}" for share in part.mean()))


def dates():
    """How often the 90% interval holds the true value, with 60 dated sites:"""
    kinds = {
        "hybrid, independent errors": {},
        "hybrid, correlated errors": {"shared": 0.7},
        "particles, independent errors": {"method": "particles"},
        "particles, correlated errors": {"method": "particles", "shared": 0.7},
    }
    _coverage(fitting.spread(), fitting.with_dates, kinds)


def counts():
    """And with 20 counts of an outbreak:"""
    kinds = {
        "hybrid, Poisson counts": {"overdispersion": 1e-6},
        "hybrid, overdispersed": {},
        "particles, overdispersed": {"method": "particles"},
    }
    _coverage(fitting.outbreak(), fitting.with_counts, kinds)


def sampler():
    """Medians and 90% intervals, beside those of emcee with the exact likelihood of `pde`:"""
    rng, truth, path = np.random.default_rng(1), {"beta": 0.6, "recovery": 0.15}, FOLDER / "c.csv"
    model = fitting.with_counts(fitting.outbreak(), truth, path, rng, "pde")
    sick, seen = dkfem.simulator(model, "totals:I", method="pde"), pd.read_csv(path)["count"]
    low, high = np.array([[np.log(0.35), 0.08, np.log(1e-4)], [0, 0.25, np.log(2)]])

    def log_density(point):
        if not ((low < point) & (point < high)).all():
            return -np.inf
        mean, excess = sick([np.exp(point[0]), point[1]])[5::5], np.exp(point[2])
        return stats.nbinom.logpmf(seen, 1 / excess, 1 / (1 + excess * mean)).sum()

    walkers, steps = 12, 500
    chain = emcee.EnsembleSampler(walkers, 3, log_density, moves=emcee.moves.DEMove())
    first = rng.normal([np.log(0.6), 0.15, -3], [0.02, 0.005, 0.3], (walkers, 3))
    chain.run_mcmc(emcee.State(first, random_state=np.random.RandomState(1).get_state()), steps)
    exact = chain.get_chain(discard=steps // 10, flat=True)
    exact[:, [0, 2]] = np.exp(exact[:, [0, 2]])
    ours = dkfem.fit(model, method="pde", runs=BUDGET, seed=1).posterior
    header("Parameter", f"emcee, {walkers * steps} runs", f"dkfem fit, {BUDGET} runs")
    for name, draws in zip(("beta", "recovery", "overdispersion"), exact.T, strict=True):
        cells = (np.quantile(each, [0.5, 0.05, 0.95]) for each in (draws, ours[name]))
        row(name, *("{:.3f} ({:.3f} to {:.3f})".format(*each) for each in cells))


if __name__ == "__main__":
    run_parts(dates, counts, sampler)
