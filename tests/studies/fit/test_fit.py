"""A fit as a user meets it: its files, warnings and errors, on any ranks and after a kill."""

import json
import re
import shutil

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jobs import model_file
from support import ROOT

from dkfem import DkfemError, DkfemWarning, Fit, Model, fit
from dkfem.cli import main
from dkfem.studies.fit import calibration
from dkfem.studies.fit.emulator import Emulator
from dkfem.studies.fit.settings import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")

TEXT = """
[parameters]
growth = { value = 1, prior = "loguniform(0.3, 3)" }
mobility = 1
[domain]
rectangle = [[0, 0], [8, 1]]
size = 0.5
[motion]
sigma = "mobility"
[species.a]
count = 100
near = [0, 0.5]
[[rules]]
rule = "a -> 2 a"
rate = "growth"
[time]
end = 10
step = 0.125
[[observations]]
arrival = "a"
file = "sites.csv"
skip = true
"""
NAMES = ["=1+1", "<script>alert(1)</script>", "$x^$", "Çatalhöyük"]
PRODUCT = {
    "motion.sigma": "sqrt(mobility*growth)",
    "rules.0.rate": 1,
    "parameters.mobility.prior": "loguniform(0.3, 3)",
    "observations.0.lag": 0,
}
TOO_SLOW = {"motion.sigma": "growth/5", "rules.0.rate": 1, "observations.0.lag": 0}
EARLY_END = {"time.end": 3.5, "parameters.growth.prior": "uniform(0.3, 0.4)"}
LONG_STEP = {"time.step": 1.25, "parameters.growth.prior": "uniform(0.8, 2)"}
OWN_PRIORS = {"observations.0.lag": "uniform(2, 6)", "observations.0.scatter": "uniform(0, 0.3)"}
HOPELESS = {"observations.0.lag": 9, "observations.0.scatter": 0.01}
JOB = {"runs": 60, "seed": 1}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """The dates follow a front at a speed of about 1.6. One is to be predicted, and one is off."""
    folder, x = tmp_path_factory.mktemp("fit"), np.linspace(1, 8, 24)
    dates = x / 1.6 + np.random.default_rng(1).normal(0, 0.1, 24) + np.isin(range(24), range(4))
    table = pd.DataFrame({"name": np.resize(NAMES, 24), "x": x, "y": 0.5, "time": dates})
    table.loc[5, "time"], table.loc[7, "x"] = np.nan, 99
    table.to_csv(folder / "sites.csv", index=False)
    return model_file(folder, TEXT)


@pytest.fixture(scope="module")
def out(path):
    arguments = "--runs", "60", "--seed", "1", "--folds", "2", "--quiet", "--out"
    assert main(["fit", str(path), *arguments, str(path.parent / "out")]) == 0
    return path.parent / "out"


def test_arviz_opens_the_posterior(out):
    data = arviz.from_netcdf(out / "fit.nc")
    assert data.attrs["format_version"] == 2 and data.posterior["growth"].dims == ("chain", "draw")
    assert arviz.summary(data, var_names="growth")["r_hat"].astype(float).item() < 1.01
    assert data.posterior_predictive["observed"].sizes["row"] == 23
    # ArviZ's own leave-one-out score, by another method, for the 22 sites that have a date
    ours = Fit.open(out).errors["log_score"][0, "fitted"]
    assert -arviz.loo(data).elpd / 22 == pytest.approx(ours, abs=0.03)


def test_there_is_a_prediction_for_each_row_and_names_stay_text(out):
    table = pd.read_csv(out / "predictions.csv")
    assert table["name"][:4].tolist() == ["'=1+1", *NAMES[1:]] and len(table) == 24
    assert table.loc[7, ["modelled", "predicted"]].isna().all()
    unseen = table.loc[5]
    assert np.isnan(unseen["observed"]) and unseen["low"] < unseen["x"] / 1.6 < unseen["high"]
    assert np.nanmedian(np.abs(table["modelled"] - table["observed"])) < 0.4
    assert table[["random_modelled", "blocks_line"]].notna().sum().tolist() == [22, 22]
    page = (out / "fit.html").read_text("utf-8")
    assert "&lt;script&gt;" in page and "<script" not in page and page.count("data:image/png") == 5
    assert "1 skipped" in page


def test_a_fit_opens_again_and_gives_models_and_ensembles(out, tmp_path):
    found = Fit.open(out)
    assert found.model.parameters == {"mobility": 1, **found.best}
    assert (
        found.summary.loc["growth", "low"]
        < found.best["growth"]
        < found.summary.loc["growth", "high"]
    )
    data = found.ensemble(6, seed=1, fields=False)
    assert np.isin(data["parameters.growth"], found.posterior["growth"]).all()
    first = data["totals"].isel(time=0), data["totals"].isel(time=1, run=0, species=0)
    assert (first[0] == 100).all() and first[1].std() > 1
    found.save(tmp_path)
    assert (tmp_path / "predictions.csv").read_bytes() == (out / "predictions.csv").read_bytes()
    with pytest.raises(DkfemError, match=r"differs from the fit's in .*parameters\.mobility"):
        Fit.open(out, found.model.replace(parameters={"mobility": 2})).ensemble(1)


def test_a_stored_fit_of_version_1_opens_whole(tmp_path):
    shutil.copytree(ROOT / "tests/formats/version1/fit", tmp_path / "study")
    found = Fit.open(tmp_path / "study/whole/fit.nc")
    stored = pd.read_csv(tmp_path / "study/whole/predictions.csv")
    np.testing.assert_allclose(found.predictions["predicted"], stored["predicted"])
    assert found.model.parameters["growth"] == found.best["growth"]
    assert set(found.figures()) == {"posterior", "map", "residuals", "table_0"}
    begun, runs = tmp_path / "study/begun", tmp_path / "study/begun/dkfem-fit.npz"
    with np.load(runs) as archive:
        first_wave = archive["0.outcomes"]
    with pytest.warns(DkfemWarning, match="saw arrivals only at the end of a step"):
        resumed = fit(tmp_path / "study/model.toml", out=begun, resume=True, runs=60)
    with np.load(runs) as archive:
        np.testing.assert_array_equal(archive["0.outcomes"], first_wave)
    before, after = (each.summary.loc["growth"] for each in (found, resumed))
    assert abs(after["median"] - before["median"]) < (before["high"] - before["low"]) / 4


def test_a_stored_fit_of_version_2_opens_whole(tmp_path):
    shutil.copytree(ROOT / "tests/formats/version2/fit", tmp_path / "study")
    found = Fit.open(tmp_path / "study/whole")
    stored = pd.read_csv(tmp_path / "study/whole/predictions.csv")
    for column in "predicted", "arrival", "log_score", "blocks_baseline":
        np.testing.assert_allclose(found.predictions[column], stored[column])
    assert [*found.errors.loc[0].index] == ["fitted", "later", "random", "blocks"]
    assert found.model.parameters["growth"] == found.best["growth"] and "mean_delay" in repr(found)
    begun = tmp_path / "study/begun"
    resumed = fit(tmp_path / "study/model.toml", out=begun, resume=True, runs=60, until=4)
    before, after = (each.summary.loc["growth"] for each in (found, resumed))
    assert abs(after["median"] - before["median"]) < (before["high"] - before["low"]) / 4


def test_a_folder_is_not_taken_over_unasked(path, out):
    with pytest.raises(DkfemError, match="already holds a fit"):
        fit(path, out=out, **JOB)
    wider = Model.from_file(path, {"parameters.growth.prior": "loguniform(0.1, 3)"})
    with pytest.raises(DkfemError, match=r"the prior of growth was loguniform\(0\.3, 3\)"):
        fit(wider, out=out, resume=True, **JOB)


@pytest.mark.parametrize(
    ("changes", "runs", "expected"),
    [
        (TOO_SLOW, 45, ["'growth' lies against the upper edge", "loses to a naive baseline"]),
        (OWN_PRIORS, 20, ["'lag' lies against the lower", "'scatter' lies against the upper"]),
        (PRODUCT, 100, ["fix 'growth' and 'mobility' only in combination"]),
        (LONG_STEP, 20, [r"values: The step .* about [1-9]", "budget of 20 runs is too small"]),
        (EARLY_END, 20, ["never reach"]),
        (HOPELESS, 20, ["22 of 22 lie outside", "next to nothing of 'growth'"]),
    ],
)
def test_it_says_when_not_to_trust_it(path, out, changes, runs, expected):
    with pytest.warns(DkfemWarning) as caught:
        fit(Model.from_file(path, changes), runs=runs, seed=1)
    for words in expected:
        assert any(re.search(words, str(each.message)) for each in caught), words
        assert not any(re.search(words, text) for text in Fit.open(out).warnings), words


def test_validation_runs_expose_a_wrong_emulator(path, out, monkeypatch):
    """The runs are those of the fit in `out`, whose own emulator passes."""
    assert not any("contradict" in text for text in Fit.open(out).warnings)
    with np.load(out / "dkfem-fit.npz") as saved:
        keys = "points", "cloud", "outcomes", "failures", "mean", "covariance"
        waves = [
            {key: saved[f"{k}.{key}"] for key in keys if f"{k}.{key}" in saved}
            for k in range(len(calibration.wave_sizes(60, 1)))
        ]

    class Tilted(Emulator):
        def __init__(self, *given):
            super().__init__(*given)
            self.mean = 1.5 * self.mean

    monkeypatch.setattr(calibration, "Emulator", Tilted)
    problem = problem_of(Model.from_file(path), "hybrid", None, ())
    record = calibration.calibrate(problem, 60, None, 1, lambda *_: waves.pop(0))
    assert any("contradict the emulator" in text for text in Fit(record).warnings)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"observations": None}, {}, "nothing to fit to"),
        ({"sigma": 1, "parameters": {"mobility": {"prior": "uniform(1, 2)"}}}, {}, "nothing.*uses"),
        ({"parameters": {"growth": {"prior": "uniform(-2, -1)"}}}, {}, "runs failed.*rules.0.rate"),
        ({}, {"runs": 5}, "runs is 5.*from 20 up"),
        ({}, {"folds": 1}, "folds is 1"),
        ({}, {"folds": 50}, "only 22 observations"),
        ({}, {"method": "exact"}, "no method"),
        ({}, {"until": 0.1}, "0 of the rows were known by then"),
        ({}, {"until": 99}, "until is 99"),
        ({}, {"fix": "growth"}, "Leave one unknown"),
        ({}, {"fix": ["grwth"]}, "'grwth'.*growth"),
        ({}, {"fix": "scatter"}, "--fix scatter=VALUE"),
        ({}, {"fix": {"scatter": -1}}, "scatter is -1"),
    ],
)
def test_a_mistake_gets_its_remedy(path, change, options, words):
    with pytest.raises(DkfemError, match=words):
        fit(Model.from_file(path).replace(**change), **options)


def test_other_files_are_not_taken_for_a_fit(out, tmp_path):
    with pytest.raises(DkfemError, match="not a fit"):
        Fit.open(ROOT / "tests/formats/version1/result.nc")
    with xr.open_datatree(out / "fit.nc") as record:
        assert json.loads(record.attrs["warnings"]) == Fit.open(out).warnings
        record.attrs["format_version"] = 3
        record.to_netcdf(tmp_path / "fit.nc")
    with pytest.raises(DkfemError, match=r"version 3.*Upgrade"):
        Fit.open(tmp_path)
