"""Fit the Neolithic example with pyABC (pip install pyabc), through `dkfem.simulator`.

python demos/neolithic_abc.py [DATES.csv] [SIMULATIONS]

The population of 40 is for a quick trial. A posterior needs hundreds.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyabc

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"
path = sys.argv[1] if sys.argv[1:] else EXAMPLES / "neolithic_dates.csv"
budget = int(sys.argv[2]) if sys.argv[2:] else 5000

sites = pd.read_csv(path, comment="#")
model = dkfem.Model.from_file(EXAMPLES / "neolithic.toml")
arrival = dkfem.simulator(model, "arrival_map:farmer")
xy = model.domain.project(sites[["longitude", "latitude"]].to_numpy())
nodes = np.linalg.norm(model.domain.points - xy[:, None], axis=2).argmin(axis=1)


def run(values):
    return {"year": np.nan_to_num(arrival(values)[nodes], nan=model.time.end)}


def distance(simulated, observed):
    """The mean absolute error, with the best constant lag."""
    gaps = observed["year"] - simulated["year"]
    return np.mean(np.abs(gaps - np.median(gaps)))


priors = pyabc.Distribution(
    origin=pyabc.RV("uniform", -9000, 1400),  # the lower end, and the width
    mobility=pyabc.RV("uniform", 5, 11),
    hardiness=pyabc.RV("loguniform", 6, 60),
    sailing=pyabc.RV("uniform", -7200, 1500),
    voyages=pyabc.RV("loguniform", 0.01, 0.3),
    foragers=pyabc.RV("uniform", 0, 300),
    north_opens=pyabc.RV("uniform", -5200, 1500),
)
abc = pyabc.ABCSMC(run, priors, distance, 40, sampler=pyabc.SingleCoreSampler())
with tempfile.TemporaryDirectory() as folder:
    abc.new(f"sqlite:///{folder}/abc.db", {"year": 1950.0 - sites["cal_bp"].to_numpy()})
    history = abc.run(max_total_nr_simulations=budget)
    draws, weights = history.get_distribution()
    error = history.get_all_populations()["epsilon"].iloc[-1]
    print(f"{history.total_nr_simulations} runs; all that were kept are within {error:.0f} years")
    print(draws.sample(4000, replace=True, weights=weights).quantile([0.5, 0.05, 0.95]).T)
