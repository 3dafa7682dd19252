import importlib
import sys

import pandas as pd
from support import ROOT

import dkfem
from dkfem.cli import main


def test_a_rough_fit_to_the_simulated_dates_beats_a_straight_line(
    tmp_path, monkeypatch, capsys, full_size
):
    monkeypatch.syspath_prepend(ROOT / "demos")
    demo = importlib.import_module("neolithic")
    if not full_size:
        assert main(["example", "neolithic", str(tmp_path)]) == 0
        copy = tmp_path / demo.MODEL.name
        before, after = copy.read_text("utf-8").split("\nstep = 12.5\n")
        copy.write_text(f"{before}\nstep = 50\n{after}", "utf-8")
        monkeypatch.setattr(demo, "MODEL", copy)
    given = pd.read_csv(ROOT / "dkfem/examples/neolithic_dates.csv", comment="#")[-150:]
    given = given.reset_index(drop=True)
    given.to_csv(dates := tmp_path / "dates.csv", index=False)
    out = tmp_path / "fit"
    arguments = "--dates", dates, "--size", 160, "--runs", 50, "--seed", 1, "--out", out
    monkeypatch.setattr(sys, "argv", ["neolithic.py", *map(str, arguments)])
    demo.main()
    errors = dkfem.Fit.open(out).errors.iloc[0]
    assert errors["rows"] == 150 and max(errors["predicted"], errors["modelled"]) < errors["line"]
    said = capsys.readouterr().err
    assert "too small" in said and "mesh is too coarse" in said
    found = pd.read_csv(out / "predictions.csv")
    assert (found["observed"] == 1950 - given["cal_bp"]).all()
    assert (found["lon"] - given["longitude"]).abs().median() < 1e-5
