import sys

import pandas as pd
from support import ROOT, mpirun

import dkfem


def test_a_rough_fit_to_the_simulated_dates_beats_a_straight_line(tmp_path):
    given = pd.read_csv(ROOT / "dkfem/examples/neolithic_dates.csv", comment="#")[:150]
    given.to_csv(dates := tmp_path / "dates.csv", index=False)
    arguments = "--dates", dates, "--size", 160, "--runs", 50, "--seed", 1, "--out", tmp_path
    done = mpirun(1, sys.executable, ROOT / "demos/neolithic.py", *arguments, timeout=600)
    assert done.returncode == 0, done.stderr
    errors = dkfem.Fit.open(tmp_path).errors.iloc[0]
    assert errors["rows"] == 150 and max(errors["predicted"], errors["modelled"]) < errors["line"]
    assert "too small" in done.stderr and "mesh is too coarse" in done.stderr
    found = pd.read_csv(tmp_path / "predictions.csv")
    assert (found["observed"] == 1950 - given["cal_bp"]).all()
    assert (found["lon"] - given["longitude"]).abs().median() < 1e-5
