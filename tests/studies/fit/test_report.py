"""What the report of a fit says and draws, and the files that it comes in."""

import html
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jobs import model_file
from support import ROOT

from dkfem import DkfemError, Fit, Model, fit
from dkfem.cli import main
from dkfem.studies.fit import request, spread
from dkfem.studies.fit.marks import usual_range
from dkfem.studies.fit.pictures import figures
from dkfem.studies.fit.report import in_full

pytestmark = pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")

TEXT = """
name = "<script>$x^$"
[parameters]
start = { value = -5000, prior = "uniform(-5300, -4900)" }
lon0 = { value = 10.2, prior = "uniform(10.05, 10.4)" }
growth = 0.01
[domain]
file = "land.geojson"
size = 10
[motion]
sigma = 0.7
[species.a]
count = 0
[[events]]
at = "start"
add = { a = 50 }
near = ["lon0", 50.1]
spread = 6
[[rules]]
rule = "a -> 2 a"
rate = "growth"
[regions]
"<b>east" = "lon > 10.7"
[time]
start = -5400
end = -3000
step = 100
unit = "calendar year"
[[observations]]
arrival = "a"
file = "sites.csv"
lag = 0
scatter = 60
shared = 0
correlation_length = 10
"""
JOB = "--runs", "25", "--seed", "1", "--method", "pde", "--until", "-4300"
PICTURES = {"posterior", "map", "uncertainty", "residuals", "origin", "table_0"}
OUTLIER = -7000


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """A front from 10.2°E. Three sites have only bounds, and one is far too old."""
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(1)
    corners = [[10, 50], [11.5, 50], [11.5, 50.2], [10, 50.2], [10, 50]]
    (folder / "land.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [corners]}))
    lon = np.linspace(10.05, 11.45, 24)
    dates = (-5000 + 800 * np.abs(lon - 10.2) + rng.normal(0, 40, 24)).round()
    table = pd.DataFrame({"lon": lon, "lat": rng.uniform(50.02, 50.18, 24), "time": dates})
    table["after"], table["before"] = table["time"][[3, 4]] - 150, table["time"][[4, 5]] + 150
    table.loc[3:5, "time"], table.loc[8, "time"] = np.nan, OUTLIER
    table.to_csv(folder / "sites.csv", index=False)
    return model_file(folder, TEXT)


@pytest.fixture(scope="module")
def out(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spread, "_ORIGINS", 30)  # each builds a model
        assert main(["fit", str(path), *JOB, "--quiet", "--out", str(path.parent / "out")]) == 0
    return path.parent / "out"


@pytest.fixture
def record(out):
    return Fit.open(out)._record


def with_rows(record, **columns):
    record["rows"] = record["rows"].to_dataset().assign(columns)
    return record


@pytest.mark.parametrize(
    ("own", "naive", "what"),
    [
        ("predicted", "baseline", "its mean error"),
        ("log_score", "baseline_log_score", "its log score"),
        ("modelled", "line", "the mean error of the simulation alone"),
    ],
)
def test_a_loss_on_the_later_rows_is_said_first(record, own, naive, what):
    rows = record["rows"].dataset
    good = {name: rows["observed"].fillna(-4500) + 1 for name in ("predicted", "modelled")}
    good["log_score"] = rows["baseline_log_score"] - 1
    assert (
        str(Fit(with_rows(record, **good)))
        .split("\n")[1]
        .startswith("On the later rows, the fit beats a naive baseline")
    )
    opening = str(Fit(with_rows(record, **{own: rows[naive] + 1000}))).split("\n")[1]
    assert opening.startswith("On the later rows, the fit loses to a naive baseline")
    assert f"from the origin: {what} is" in opening
    assert in_full(record, {}).as_text().split("\n")[1] == opening


def test_scores_of_fitted_rows_are_called_so_and_have_no_coverage(record):
    text = str(Fit(record))
    assert (
        "known until 4300 BC" in text and "within 90%" in text and "No rows were held" not in text
    )
    record["rows"] = record["rows"].to_dataset().drop_vars("later")
    del record.attrs["until"]
    text = str(Fit(record))
    assert "scores are of fitted rows" in text and "--folds" in text and "within 90%" not in text


def test_the_page_has_what_papers_quote_and_keeps_text_as_text(out):
    page, found = (out / "fit.html").read_text("utf-8"), Fit.open(out)
    assert {file.stem[4:] for file in out.glob("fit_*.png")} == PICTURES
    assert page.count("data:image/png") == len(PICTURES)
    assert "<script" not in page and "<b>" not in page and "&lt;b&gt;east" in page
    for words in "km a year", "with no shift", "position is 50.10°N, 10.", "R-hat", ">fixed<":
        assert words in page
    assert "<i>scatter</i>" in page and "overdispersion" not in page and "mean_delay" not in page
    assert f">{-found.summary.loc['start', 'median']:.0f} BC<" in page
    assert f">{found.best['start']}<" in html.unescape(page.partition("<h2>Model")[2])


def test_scales_have_round_dates_and_no_outlier_stretches_them(record):
    drawn = Fit(record).figures(cal_bp=True)
    labels = drawn["map"].axes[1].get_xticklabels()
    assert len(labels) > 2 and all(label.get_text().endswith("00 cal BP") for label in labels)
    assert drawn["map"].axes[1].get_xlim()[0] == np.nanmin(record["map"]["arrival"])
    assert drawn["residuals"].axes[1].get_xlim()[1] < 1000
    left = drawn["table_0"].axes[0]
    assert left.get_ylim()[0] > -5500
    counts = {line.get_marker(): len(line.get_xdata()) for line in left.lines}
    assert [counts[marker] for marker in "^Dvx"] == [1] * 4 and counts["s"] + counts["o"] == 20
    assert usual_range([np.nan, *range(10), 1e6]) == (0, 9)


@pytest.mark.parametrize("kind", ["share", "total"])
def test_long_tables_of_shares_and_counts_are_thinned(record, kind):
    rows = record["rows"].to_dataset().isel(row=np.full(30_000, 0))
    values = xr.DataArray(np.random.default_rng(1).random(30_000), dims="row")
    columns = dict.fromkeys(["time", "observed", "modelled", "low", "high"], values)
    record["rows"] = rows.assign(columns | {"kind": ("row", [kind] * 30_000)})
    del record["map"]
    _, (name, caption, figure) = figures(record)
    assert name == "table_0" and "2,000 were chosen at random" in caption
    assert len(figure.axes[0].lines[0].get_xdata()) == 2000


def test_cal_bp_redraws_a_finished_fit(path, out, record, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(request, "calibrate", lambda *_: record)  # the analysis takes long
    again = shutil.copytree(out, tmp_path / "again")
    assert main(["fit", str(path), *JOB, "--out", str(again), "--resume", "--cal-bp"]) == 0
    assert "until 6250 cal BP" in capsys.readouterr().out
    assert " BC" not in (again / "fit.html").read_text("utf-8")
    assert (again / "predictions.csv").read_bytes() == (out / "predictions.csv").read_bytes()
    assert "cal_bp" not in Fit.open(again)._record.attrs


def test_a_clash_or_a_wrong_unit_is_refused_before_any_run(path, out, tmp_path, monkeypatch):
    monkeypatch.setattr(request, "calibrate", None)
    (tmp_path / "fit_origin.png").write_text("mine")
    with pytest.raises(DkfemError, match=r"'fit_origin\.png' was not written by dkfem"):
        fit(path, out=tmp_path, overwrite=True)
    with pytest.raises(DkfemError, match=r"'fit_origin\.png' was not written by dkfem"):
        Fit.open(out).save(tmp_path, overwrite=True)
    with pytest.raises(DkfemError, match="cal BP, since the model's times are in 'days'"):
        fit(Model.from_file(path, {"time.unit": "days"}), cal_bp=True)


def test_a_fit_of_version_1_replaces_all_pictures_and_owns_to_its_shift(out, tmp_path):
    folder = shutil.copytree(out, tmp_path / "out")
    (folder / "fit_notes.png").write_text("mine")
    old = Fit.open(ROOT / "tests/formats/version1/fit/whole")
    assert "earlier dkfem" in str(old)
    with pytest.raises(DkfemError, match="times have no unit"):
        old.save(folder, overwrite=True, cal_bp=True)
    old.save(folder, overwrite=True)
    kept = PICTURES - {"uncertainty", "origin"} | {"notes"}
    assert {file.stem[4:] for file in folder.glob("fit_*.png")} == kept
    assert "shifted in time" in (folder / "fit.html").read_text("utf-8")
