"""Fits of two real spreads, against what came later and against a published estimate.

    python validation/field_data.py [rabies] [rice]

docs/validation.md says where the data come from. They are read from the folder that the variable
DKFEM_FIELD_DATA names, or else from shared/field-data beside the checkout.
"""

import os
from pathlib import Path

import pandas as pd
from _tables import header, row, run_parts

import dkfem

BESIDE = Path(__file__).resolve().parents[2] / "shared" / "field-data"
DATA = Path(os.environ.get("DKFEM_FIELD_DATA", BESIDE))


def _interval(fit, name, digits=0):
    median, low, high = fit.summary.loc[name, ["median", "low", "high"]]
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})".replace("-", "−")


def rabies():
    """Rabies in Connecticut, fitted until month 24. Errors at the later towns are in months:"""
    header("Seed", "Mean error", "Baseline's", "Simulation alone", "Line", "Held", "Baseline holds")
    for seed in range(1, 5):
        later = dkfem.fit(DATA / "rabies/model.toml", until=24, seed=seed).errors.loc[0, "later"]
        errors = (f"{later[key]:.1f}" for key in ("predicted", "baseline", "modelled", "line"))
        row(seed, *errors, f"{later['covered']:.1%}", f"{later['baseline_covered']:.1%}")


def rice():
    """Rice in Japan. Gaps are from the published first arrivals in eight areas, in years:"""
    areas = pd.read_csv(DATA / "rice/dates.csv")["area"]
    published = pd.read_csv(DATA / "rice/published_arrivals.csv").set_index("area")["median"]
    header("Seed", "Mean gap", "Worst gap", "Origin", "km a year")
    for seed in 1, 2:
        fit = dkfem.fit(DATA / "rice/model.toml", seed=seed)
        gaps = (fit.predictions["arrival"].groupby(areas).min() - published).abs()
        intervals = _interval(fit, "origin"), _interval(fit, "speed", 2)
        row(seed, f"{gaps.mean():.0f}", f"{gaps.max():.0f}", *intervals)


if __name__ == "__main__":
    if DATA.is_dir():
        run_parts(rabies, rice)
    else:
        print("The field data are not here, so this study was not run.")
