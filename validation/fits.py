"""Whether a fit's intervals hold the truth, for dates with normal errors and for counts.

Name parts as arguments to run only those: dates, counts.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from _tables import header, row, run_parts

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import fitting

import dkfem

SETS, BUDGET = 24, 150
FOLDER = Path((_scratch := tempfile.TemporaryDirectory()).name)


def _coverage(model, with_data, kinds):
    """Each data set has its truth drawn from the priors. The `kinds` of data take turns."""
    held = []
    for k in range(SETS):
        rng = np.random.default_rng(k)
        truth, kind = fitting.drawn(model, rng), list(kinds)[k % len(kinds)]
        data = with_data(model, truth, FOLDER / f"{k}.csv", rng, **kinds[kind])
        draws = dkfem.fit(data, runs=BUDGET, seed=k).posterior
        below = {name: float((draws[name] < value).mean()) for name, value in truth.items()}
        held.append({name: 0.05 <= p <= 0.95 for name, p in below.items()})
    table = pd.DataFrame(held)
    header("Sets", *table)
    row(len(table), *(f"{share:.0%}" for share in table.mean()))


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


if __name__ == "__main__":
    run_parts(dates, counts)
