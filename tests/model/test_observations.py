import numpy as np
import pytest

from dkfem import DkfemError, DkfemWarning, Domain, Model, Species, Time
from dkfem.model.observations import observations_of

CALENDAR = Time(-3000, 100, -8000, unit="calendar year")
DAYS = Time(60, 1, unit="days since 2024-02-01")


@pytest.fixture
def read(tmp_path):
    def read(text, time=CALENDAR, kind="arrival", **more):
        (tmp_path / "seen.csv").write_text(text, encoding="utf-8")
        model = Model(
            Domain.interval(0, 10, 1),
            sigma=1,
            species={"a": Species(1)},
            regions={"west": "x < 5"},
            time=time,
            observations=[{kind: "a", "file": tmp_path / "seen.csv", **more}],
        )
        return observations_of(model)[0][1]

    return read


def sites(heading, *cells):
    return f"x,{heading}\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("time", (-5000, -4500.5, -4000)),
        ("Year", ("−5000", "4500.5 BC", "4000 cal BCE")),
        ("year (cal BC)", (5000, 4500.5, 4000)),
        ("Date (BC)", (5000, 4500.5, 4000)),
        ("Date", ("5000 BC", "4500.5 BC", "4000 BCE")),
        ("cal_bp", (6950, 6450.5, 5950)),
        ("Cal BP (median)", (6950, 6450.5, 5950)),
        ("date (cal. BP)", (6950, 6450.5, 5950)),
        ("C14Age,cal_bp", ("1,6950", "1,6450.5", "1,5950")),
    ],
)
def test_every_form_of_a_year_gives_the_same_time(read, heading, cells):
    assert read(sites(heading, *cells)).values.tolist() == [-5000, -4500.5, -4000]


def test_dates_count_from_the_unit_of_time(read):
    text = sites("date", "2024-02-02", "2024/03/01", "2024-03-01 12:00")
    assert read(text, DAYS).values.tolist() == [1, 29, 29.5]
    assert read(text, Time(9, 1, unit="weeks since 2024-01-26")).values[:2].tolist() == [1, 5]
    years = read(text, Time(2030, 1, 2020, unit="calendar year")).values
    np.testing.assert_allclose(years - 2024, np.array([32, 60, 60.5]) / 366)


def test_an_empty_value_is_kept_to_be_predicted_and_an_empty_error_is_the_usual_one(read):
    table = read("site,x,year,error\nUr,1,-5000,±40\n,2,,\nC,3,NA,60\nD,4,-4000,80\nE,5,-4100,\n")
    assert np.isnan(table.values).tolist() == [False, True, True, False, False]
    assert table.errors.tolist() == [40, 60, 60, 80, 60]
    assert table.kept.all() and table.names[:2] == ["Ur", "line 3"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "heading", ["±", "+/-", "SD", "Std", "1σ", "cal_sd", "Uncertainty (years)"]
)
def test_every_usual_heading_of_an_error_is_read(read, heading):
    assert read(sites(f"year,{heading}", *["-5000,40"] * 3)).errors.tolist() == [40] * 3


@pytest.mark.parametrize("heading", ["2 sigma", "error (2σ)", "C14 SD", "position_error"])
def test_a_column_that_only_may_be_the_error_is_left_with_a_warning(read, heading):
    with pytest.warns(DkfemWarning, match="is not used.*head it error"):
        assert not read(sites(f"year,{heading}", *["-5000,40"] * 3)).errors.any()


def test_counts_have_times_and_regions(read):
    table = read(
        "Cases in 2024\ncount;date;region\n3;2024-02-03;\n0;2024-02-04;west\n7;2024-02-05;\n",
        DAYS,
        "total",
    )
    assert table.where.tolist() == [[2, -1], [3, 0], [4, -1]] and table.values.tolist() == [3, 0, 7]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (sites("C14Age", 1, 2, 3), {}, "uncalibrated.*c14_error"),
        (sites("Age BP", 1, 2, 3), {}, "uncalibrated"),
        (sites("date (uncal BP)", 1, 2, 3), {}, "uncalibrated"),
        (sites("year", "6000 BP", 2, 3), {}, "uncalibrated"),
        (sites("depth", 1, 2, 3), {}, "no column that says when"),
        (sites("year,cal_bp", "1,1"), {}, "both 'year' and 'cal_bp'"),
        (sites("cal_bp", 1, 2, 3), {"time": DAYS}, 'unit = "calendar year"'),
        (sites("date", -5000, -4000, -4500), {}, "head it year or cal_bp"),
        (sites("date", "01/02/2024", "2024-02-03"), {"time": DAYS}, "line 2: date is '01/02/2024'"),
        (sites("date", "2024-02-03"), {"time": Time(9, 1)}, "days since 2024-02-03"),
        (sites("year", 5000, 4000, 4500), {}, "years BC are negative"),
        (sites("year", -5000, "early", -4000), {}, "line 3: year is 'early'.*skip"),
        (sites("year,error", "-5000,-1"), {}, "line 2: error is '-1'"),
        (sites("year,SD,±", "-5000,1,2"), {}, "two columns for the error"),
        (sites("year", -5000, "", ""), {}, "a value in 1 of its rows"),
        ("x,year\n77,-5000\n", {}, "outside the domain"),
        ("time,n\n1,2\n", {"kind": "total", "time": DAYS}, "no column headed count"),
        ("time,count\n1,-2\n", {"kind": "total", "time": DAYS}, "line 2: count is '-2'"),
        ("time,count\n99,2\n", {"kind": "total", "time": DAYS}, "'99' is not a time.*0 to 60"),
        ("time,count,region\n1,2,West\n", {"kind": "total", "time": DAYS}, "Did you mean 'west'"),
        ("", {"kind": "arival"}, "Did you mean 'arrival'"),
        ("", {"total": "a"}, "one of arrival, total and share"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(read, text, options, words):
    with pytest.raises(DkfemError, match=f"(?s)observations.0.*{words}"):
        read(text, **options)


def test_two_faults_in_one_column_are_both_named(read):
    with pytest.raises(DkfemError, match=r"(?s)'early'.*'-9e9'|'-9e9'.*'early'"):
        read(sites("year", -5000, "early", -4000, "-9e9", -4500))


def test_skipped_rows_keep_their_place(read):
    with pytest.warns(DkfemWarning, match="left out"):
        table = read(sites("year", -5000, "?!", -4000, -4500), skip=True)
    assert table.kept.tolist() == [True, False, True, True]
