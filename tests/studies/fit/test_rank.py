"""`rank` prefers the true model, says when it cannot tell, and compares only like with like."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from dkfem import DkfemError, DkfemWarning, Domain, Fit, Model, Rule, Species, Time, fit, rank
from dkfem.cli import main
from dkfem.results.files import write_netcdf

pytestmark = pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")

SITES = 30


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """The dates follow a front from x = 0. The wrong model starts it at x = 5."""
    path, x = tmp_path_factory.mktemp("rank") / "sites.csv", np.linspace(2, 9, SITES)
    dates = x / 1.5 + np.random.default_rng(1).normal(0, 0.2, SITES)
    pd.DataFrame({"x": x, "time": dates}).to_csv(path, index=False)

    def fitted(origin, seed):
        model = Model(
            Domain.interval(0, 10, 0.5),
            parameters={"growth": {"prior": "loguniform(0.5, 2)"}},
            sigma=1,
            species={"a": Species(100, near=[origin])},
            rules=[Rule("a -> 2 a", "growth")],
            time=Time(10, 0.5),
            observations=[{"arrival": "a", "file": path}],
        )
        fix = {"scatter": 0.3, "shared": 0, "correlation_length": 1}
        return fit(model, runs=20, seed=seed, method="pde", fix=fix)

    return {"wrong": fitted(5, 1), "true": fitted(0, 1), "twin": fitted(0, 2)}


def changed(found, change=lambda rows: rows, **attributes):
    """A copy of a fit, with other rows or attributes."""
    record = found._record.copy(deep=True)
    record["rows"] = change(record["rows"].to_dataset())
    record.attrs |= attributes
    return Fit(record)


def test_the_true_model_is_preferred(fits):
    table = rank({name: fits[name] for name in ("wrong", "true")})
    assert table["verdict"].to_dict() == {"true": "best", "wrong": "worse"}
    assert table.index[0] == "true" and "the fitted rows" in table.attrs["report"]
    true, wrong = (fits[name].predictions["log_score"] for name in table.index)
    expected = wrong.mean(), (wrong - true).mean(), (wrong - true).std() / SITES**0.5
    np.testing.assert_allclose([*table.loc["wrong", ["score", "difference", "error"]]], expected)


def test_equal_models_are_not_told_apart(fits):
    table = rank([fits["true"], fits["twin"]])
    assert table["verdict"].tolist() == ["best", "cannot tell"]
    assert "The data cannot tell" in table.attrs["report"]


@pytest.mark.parametrize(
    ("total", "sway", "verdict"),
    [(3.9, 0, "cannot tell"), (4.1, 0, "worse"), (9, 1, "cannot tell")],
)
def test_a_difference_must_be_both_large_and_sure(fits, total, sway, verdict):
    gaps = total / SITES + sway * np.resize([-1, 1], SITES)
    rival = changed(fits["true"], lambda rows: rows.assign(log_score=rows["log_score"] + gaps))
    assert rank([rival, fits["true"]])["verdict"].tolist() == ["best", verdict]


def test_later_rows_are_used_before_folds_and_folds_only_if_all_have_them(fits):
    def folded(rows):
        return rows.assign(random_modelled=rows["modelled"], random_log_score=0 * rows["x"] + 7)

    with_folds = changed(fits["true"], folded)
    assert rank([with_folds, with_folds])["score"].tolist() == [7, 7]
    assert "the fitted rows" in rank([with_folds, fits["twin"]]).attrs["report"]
    early = changed(with_folds, lambda rows: rows.assign(later=1.0 * (rows["x"] > 8)), until=5.0)
    assert "5 sites or rows: the later rows" in rank([early, early]).attrs["report"]


def test_a_loss_to_the_baseline_comes_first_and_warnings_are_passed_on(fits):
    weak = changed(fits["true"], lambda rows: rows.assign(log_score=rows["log_score"] + 5))
    with pytest.warns(DkfemWarning) as caught:
        table = rank({"a": changed(weak, warnings="[]"), "b": changed(weak, warnings='["Hm."]')})
    assert table.attrs["report"].split("\n")[1].startswith("Even the best fit, 'a', loses")
    loss, note = (str(each.message) for each in caught)
    assert loss.startswith("Even the best") and "warnings on 'b'." in note


def test_rows_are_matched_in_any_order_and_a_skipped_one_is_left_out(fits):
    def shuffled(rows):
        rows["modelled"][3] = rows["log_score"][3] = rows["x"][3] = np.nan
        return (
            rows.isel(row=np.roll(range(SITES), 7))
            .assign(name=rows["name"])
            .assign(x=lambda moved: moved["x"] + 0.01)
        )

    with pytest.warns(DkfemWarning, match="1 row that some fit skipped"):
        table = rank([fits["true"], changed(fits["true"], shuffled)])
    assert table["error"].tolist() == [0, 0]
    assert table["score"].iloc[0] == pytest.approx(
        fits["true"].predictions["log_score"].drop(3).mean()
    )


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda rows: rows.isel(row=slice(1, None)), "one has 30 rows and the other 29"),
        (lambda rows: rows.assign(observed=rows["observed"] + 0.01), "'observed' differs"),
        (lambda rows: rows.assign(after=rows["x"]), "'after' differs"),
        (lambda rows: rows.assign(name=("row", ["Ur"] * SITES)), "'name' differs"),
        (lambda rows: rows.assign(x=rows["x"] + 1), "in different places"),
        (lambda rows: rows.assign(log_score=rows["log_score"].where(rows["x"] > 3)), "same sites"),
    ],
)
def test_fits_of_different_data_are_refused(fits, change, expected):
    with pytest.raises(DkfemError, match=f"{expected}.*Fit each model to the same tables"):
        rank([fits["true"], changed(fits["twin"], change)])


def test_other_mistakes_are_refused_with_the_remedy(fits):
    for given, expected in (
        (fits["true"], "nothing to rank with 1 fit"),
        ("folder", "nothing to rank with 1 fit"),
        ([fits["true"], 3], "a Fit or a path"),
        ([fits["true"], changed(fits["twin"], until=4.0)], "none in 'fit 1', 4 in 'fit 2'"),
        ([fits["true"], ROOT / "tests/formats/version1/fit/whole"], "kept no scores.*--resume"),
    ):
        with pytest.raises(DkfemError, match=expected):
            rank(given)


def test_the_command_writes_its_files_and_spares_others(fits, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"true": "=<b>$x^$", "wrong": "wrong"}
    for name, folder in names.items():
        write_netcdf(fits[name]._record, tmp_path / folder / "fit.nc")
    assert main(["rank", *names.values(), "--out", "out"]) == 0
    assert "predicts best" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out/rank.csv")
    assert [*table] == ["fit", "score", "difference", "error", "verdict", "baseline"]
    assert table["fit"].tolist() == ["'=<b>$x^$", "wrong"]
    page = (tmp_path / "out/rank.html").read_text("utf-8")
    assert "<b>" not in page and "data:image/png" in page
    with pytest.raises(DkfemError, match="already holds a ranking"):
        rank(fits, out=tmp_path / "out")
    (tmp_path / "out/rank.png").write_text("mine")
    with pytest.raises(DkfemError, match=r"'rank\.png' was not written by dkfem"):
        rank(fits, out=tmp_path / "out", overwrite=True)
