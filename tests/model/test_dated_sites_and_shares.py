"""Bounds, radiocarbon ages, sites and shares, and the settings of a table of observations."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy import stats

from dkfem import DkfemError, DkfemWarning, Domain, Model, Species, Time
from dkfem.io.tables import calibration
from dkfem.model.observations import digest_of, observations_of
from dkfem.model.priors import Prior

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

LINE = Domain.interval(0, 10, 1)
CALENDAR = Time(2000, 1000, -53000, unit="calendar year")
DAYS = Time(120, 1, unit="days since 2024-01-01")
INF, NAN = np.inf, np.nan


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_with(time=CALENDAR, **keys):
    species = {name: Species(1) for name in "abc"}
    seen = {"file": "seen.csv"} | keys
    return Model(LINE, sigma=1, species=species, time=time, observations=[seen])


def read(table, time=CALENDAR, kind="arrival", of_type="a", **keys):
    """From lines between bars. Rows are repeated up to three, and get an x unless they have one."""
    header, *rows = table.split("|")
    rows = (3 * rows)[: max(3, len(rows))]
    if not header.startswith("x,") and kind != "total":
        header, rows = f"x,{header}", [f"{x},{row}" for x, row in enumerate(rows)]
    Path("seen.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    return observations_of(model_with(time, **{kind: of_type}, **keys))[0]


def dates(*arguments, **keys):
    return read(*arguments, **keys)[1]


def shares(table, **keys):
    return read(table, kind="share", **keys)[1]


@pytest.mark.parametrize(
    ("table", "time", "after", "before"),
    [
        ("time|>24", DAYS, 24, INF),
        ("time|≥ 24", DAYS, 24, INF),
        ("time|<=24", DAYS, -INF, 24),
        ("time|>150", DAYS, 150, INF),
        ("time,before|>24,30", DAYS, 24, 30),
        ("after,before|-5,30", DAYS, -5, 30),
        ("time (weeks),after|,2", DAYS, 14, INF),
        ("time,after (weeks)|,2", DAYS, 14, INF),
        ("date|>2024-02-01", DAYS, 31, INF),
        ("date (dd/mm/yyyy),before|,01/02/2024", DAYS, -INF, 31),
        ("after|1 Feb 2024", DAYS, 31, INF),
        ("cal_bp|>5000", CALENDAR, -INF, -3050),
        ("cal_bp|after 5000", CALENDAR, -3050, INF),
        ("cal_bp,after,before|,6000,5000", CALENDAR, -4050, -3050),
        ("after_cal_bp,before|6000,5000", CALENDAR, -4050, -3050),
        ("year,After (cal BP)|,6000", CALENDAR, -4050, INF),
        ("year (BC),after|,6000", CALENDAR, -6000, INF),
        ("after,before|600 BC,AD 50", CALENDAR, -600, 50),
        ("year|>-5000", CALENDAR, -5000, INF),
        ("year|before 5000 BC", CALENDAR, -INF, -5000),
    ],
)
def test_every_form_of_a_bound_is_read(table, time, after, before):
    found = dates(table, time)
    assert (found.after[0], found.before[0]) == (after, before)
    assert np.isnan(found.values).all() and found.known.all()


def test_a_sign_before_a_year_bc_compares_the_number_and_says_so():
    with pytest.warns(DkfemWarning, match="read as 'before 5000 BC'"):
        assert dates("year|>5000 BC").before[0] == -5000


def test_dates_and_bounds_mix_under_any_heading():
    columns = {"after": "min", "before": "max"}
    found = dates("time,min,max|5,,|,3,|,,|6,4,8|,7,7", DAYS, columns=columns)
    np.testing.assert_equal(found.values, [5, NAN, NAN, 6, 7])
    assert found.after.tolist() == [-INF, 3, -INF, -INF, -INF] and np.isinf(found.before).all()
    assert found.known.tolist() == [True, True, False, True, True]


def test_a_site_is_one_position_or_one_name_close_by():
    rows = "|1,Ur,-5|1.001,ur,-6|1.001,,-7|2,,-5|3,NA,-5|3.001,NA,-5"
    assert dates(f"x,site,year{rows}").sites.tolist() == [0, 0, 0, 1, 2, 3]
    assert dates(f"x,Ort,year{rows}", columns={"site": "Ort"}).sites.tolist()[:3] == [0, 0, 0]
    assert dates(f"x,name,year{rows}").sites.tolist() == [0, 1, 1, 2, 3, 4]
    with pytest.warns(DkfemWarning, match=r"different sites: 'Ur' \(line 2 and line 3\)"):
        assert dates("x,site,year|1,Ur,-5|8,Ur,-6|8,Ur,-7").sites.tolist() == [0, 1, 1]


def directly(name, age, error):
    """The distribution over every year of a curve."""
    with np.load(Path(calibration.__file__).with_name("curves.npz")) as curves:
        cal_bp, ages, errors = curves[name].cumsum(axis=1)[:, ::-1]
    every = np.arange(55000, -1, -1)
    spread = np.hypot(error, np.interp(every, cal_bp, errors))
    density = stats.norm.pdf(age, np.interp(every, cal_bp, ages), spread)
    return 1950 - every, density / density.sum()


def test_the_curves_end_on_their_published_values():
    ends = [calibration.curve(name).ages[[0, -1]].tolist() for name in calibration.CURVES]
    assert ends == [[50100, 199], [50132, 174], [50788, 603]]


def test_ages_are_calibrated_as_by_a_direct_calculation():
    cases = [
        ("2450,30,,,", "intcal20", 2450, 30),
        ("60,30,IntCal20,,", "intcal20", 60, 30),
        ("42000,800,,,", "intcal20", 42000, 800),
        ("800,25,SHCAL20,0,", "shcal20", 800, 25),
        ("7500,40,Marine20,-100,30", "marine20", 7600, 50),
    ]
    found = dates(
        "|".join(["c14_age,c14_error,curve,delta_r,delta_r_error"] + [c[0] for c in cases])
    )
    for row, (_, *case) in enumerate(cases):
        years, density = directly(*case)
        deviation = np.sqrt(density @ (years - density @ years) ** 2)
        assert found.values[row] == pytest.approx(np.interp(0.5, density.cumsum(), years), abs=1)
        assert found.errors[row] == pytest.approx(deviation, rel=1e-3)
        times, probabilities = found.calibrated[row]
        width = times[1] - times[0]
        assert len(times) <= 200 and width > 0 and np.allclose(np.diff(times), width)
        below = np.interp(times + width / 2 - 0.5, years, density.cumsum())
        np.testing.assert_allclose(probabilities.cumsum(), below, atol=1e-3)


@pytest.mark.parametrize(
    "table",
    [
        "C14Age,C14SD|2450,30",
        "C14Age,C14AgeError|2450,30",
        "CRA,Error|2450,±30",
        "C-14 yr BP,14C ±|2450,30",
        "14C age (ka BP),14C error (2σ)|2.45,60",
        "c14_age,c14_error,ΔR,calCurve|2500,30,50,intcal20",
    ],
)
def test_usual_headings_of_an_age_are_read(table):
    found, plain = dates(table), dates("c14_age,c14_error|2450,30")
    assert (found.values[0], found.errors[0]) == pytest.approx((plain.values[0], plain.errors[0]))


def test_an_age_follows_a_unit_with_a_date():
    years = dates("c14_age,c14_error|450,30")
    days = dates("c14_age,c14_error|450,30", Time(4e5, 1e4, unit="days since 1000-01-01"))
    np.testing.assert_allclose(days.values, (years.values - 1000) * 365.2425)
    np.testing.assert_allclose(days.calibrated[0][0], (years.calibrated[0][0] - 1000) * 365.2425)


def test_an_age_only_fills_a_gap_among_dates_unless_it_is_named():
    table = "cal_bp,error,c14_age,c14_error|2400,70,2450,30|,,2450,30|2400,70,,"
    found = dates(table)
    assert [*found.calibrated] == [1] and found.values[0] == -450 and found.errors[0] == 70
    assert [*dates(table, columns={"c14_age": "c14_age"}).calibrated] == [0, 1]
    with pytest.warns(DkfemWarning, match="line 5.*beyond the range"):
        found = dates(f"{table}|,,60000,30")
    assert found.kept.all() and not found.known[3]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("year,c14_age|1998,5000", "far from the ages"),
        ("c14_age,c14_error,Kurve|5000,30,marine20", "without the column 'Kurve'"),
        ("c14_age,c14_error,delta_r|5000,30,90", "offset but no curve"),
        ("c14_age,c14_error|49500,900", "near the end of intcal20"),
        ("year,TPQ|-5,|-5,|-5,|,-9", "line 5 are only predicted, without the column 'TPQ'"),
        ("year,before|-5,no|-5,no|-5,no|,-9", "without the column 'before'"),
        ("year,after|-5,|-5,|,99999", "far outside the run"),
    ],
)
def test_a_doubtful_dating_draws_a_warning(table, words):
    with pytest.warns(DkfemWarning, match=words):
        dates(table)


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("cal_bp,after,before|,5000,6000", {}, "older bound goes under after"),
        ("year,after|-5000,-4000", {}, "outside its own bounds"),
        ("after (BP)|5000", {}, r"uncalibrated.*after \(cal BP\)"),
        ("date,after|2024-02-01,|,5", {"time": DAYS}, "line 3: after is '5', and not a date"),
        ("time|<-5", {"time": DAYS}, "the model runs from 0 to 120"),
        ("year|-5|>", {}, "line 3: year is '>'"),
        ("year,error|-5,1|20,10|40,10", {"latest": 0}, "line 4.*later than latest = 0"),
        ("year|>0", {"latest": 0}, "remove latest"),
        ("c14_age|2450", {}, "c14_error"),
        ("c14_age,c14_error|2450,30|2450,", {}, "line 3.*needs the error"),
        ("c14_age,c14_error|60000,400", {}, "beyond the range of intcal20"),
        ("c14_age,c14_error,curve|100,20,marine20", {}, "beyond the range of marine20"),
        ("c14_age,c14_error,curve|2450,30,intcal13", {}, "'intcal13', and not intcal20"),
        ("c14_age,CRA,c14_error|2450,2450,30", {}, "two columns"),
        ("c14_age,c14_error|2450,30", {"time": Time(9, 1)}, 'unit = "calendar year"'),
        ("year,value,n|-5,40,9", {"kind": "share"}, r"value is '40'.*value \(%\)"),
        ("year,value,n|-5,0.4,0", {"kind": "share"}, "n is '0'"),
        ("year,value,n|-5,0.4,", {"kind": "share"}, "without n or an error"),
        ("year,value,date_error|-5,0.4,1", {"kind": "share"}, "neither a sample size"),
        ("year,value,n|2500,0.4,9", {"kind": "share"}, "not a time in the model's span"),
        ("year,Steppe,n|-5,0.4,9", {"kind": "share"}, 'value = "Steppe"'),
    ],
)
def test_a_mistake_in_a_table_is_named(table, keys, words):
    with pytest.raises(DkfemError, match=f"(?s)observations.0.*{words}"):
        read(table, **keys)


@pytest.mark.parametrize(
    "table",
    [
        "year,value,error|-5,0.4,0.05",
        "year,value,SE|-5,40%,5 %",
        "year,value (%),error|-5,40,5",
        "year,Share %,error (95%)|-5,40%,9.8",
    ],
)
def test_every_form_of_a_share_is_read(table):
    found = shares(table)
    assert [found.values[0], found.errors[0]] == pytest.approx([0.4, 0.05], rel=1e-4)


def test_a_share_has_a_size_or_else_an_error():
    found = shares("cal_bp,value,n,error|2000,0,9,|2001,1,9,0.1|2002,0.5,,0.2|2003,,,")
    np.testing.assert_equal([found.sizes, found.errors], [[9, NAN, NAN, NAN], [0, 0.1, 0.2, 0]])
    assert found.times.tolist() == [-50, -51, -52, -53] and found.kept.all()
    assert found.where.ravel().tolist() == [0, 1, 2, 3] and np.isnan(found.values[3])
    with pytest.warns(DkfemWarning, match="read in per cent"):
        shares("year,value (%),n|-5,0.4,9")


def test_a_sheet_s_percentages_are_not_divided_twice():
    book = openpyxl.Workbook()
    for row in [["x", "year", "value (%)", "n"], *([x, -5, 0.4, 9] for x in range(3))]:
        book.active.append(row)
    for cell in book.active["C"][1:]:
        cell.number_format = "0%"
    book.save("seen.xlsx")
    assert observations_of(model_with(share="a", file="seen.xlsx"))[0][1].values[0] == 0.4


def test_settings_have_sums_of_types_numbers_and_priors():
    (share,) = model_with(share="c+a", scatter={"value": 2}).built.observations
    assert (share.species, share.of, share.noise) == ((0, 2), (0, 1, 2), {"scatter": 2})
    noise = {"lag": "normal(0, 9)", "delay_shape": {"value": 1, "prior": "uniform(1, 3)"}}
    (arrival,) = model_with(arrival="b", delay="gamma", **noise).built.observations
    assert arrival.noise == {"lag": Prior("normal", 0, 9), "delay_shape": Prior("uniform", 1, 3)}
    assert read("year,species|-5,a|-6,b", of_type="a + b")[0].species == (0, 1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"arrival": "a + d"}, "arrival is 'd', which is not known"),
        ({"total": "a + a"}, "a sum of different ones"),
        ({"share": "a", "of": "b + c"}, r'like "a \+ b \+ c"'),
        ({"share": "a", "of": "a"}, "always 1"),
        ({"arrival": "a", "scatter": -1}, "scatter is -1"),
        ({"arrival": "a", "scatter": "30"}, "without quotes"),
        ({"arrival": "a", "scatter": "normal(9, 1)"}, "without negative values"),
        ({"arrival": "a", "shared": "uniform(0, 2)"}, "within 0 to 1"),
        ({"arrival": "a", "outliers": 1}, "below 1"),
        ({"arrival": "a", "correlation_length": 0}, "positive"),
        ({"arrival": "a", "mean_delay": 9}, "needs a delay"),
        ({"arrival": "a", "delay": "exponential", "delay_shape": 2}, 'needs delay = "gamma"'),
        ({"total": "a", "scatter": 1}, "only to arrival or share.*overdispersion"),
        ({"total": "a", "cumulative": "yes"}, "true or false"),
    ],
)
def test_a_mistake_in_a_setting_is_named(keys, words):
    with pytest.raises(DkfemError, match=f"observations.0.*{words}"):
        model_with(**keys)


def test_the_digests_of_stored_fits_stay_the_same():
    arrivals = "x,site,year,error|1,Ur,-5000,40|1.001,Ur,,|3,Uruk,-4000,|4,,-3000,60"
    assert digest_of(*read(arrivals)) == "arrival 0 [sha256:ad8695aa5e8d66c8]"
    assert (
        digest_of(*read("time,count|1,5|2,6|3,8", DAYS, "total", "b"))
        == "total 1 [sha256:abf55f358e9b66a4]"
    )


def test_a_digest_changes_with_each_column_and_setting():
    bound, ages = "year,after,before|-5,,|-6,,|-7,,|,", "c14_age,c14_error,curve|2450,30,"
    named, counts = "x,site,year|1,A,-5|2,B,-5|2.001,", "time,count|1,5|2,6|3,8"
    settings = [{}, {"delay": "gamma"}, {"latest": 9}, {"lag": 0}, {"lag": "normal(0, 1)"}]
    found = [
        *(read(f"{bound},", **keys) for keys in settings),
        *(read(bound + cells) for cells in ("-5,", "-6,", ",-5")),
        *(read(ages + curve) for curve in ("", "shcal20")),
        *(read(f"{named}{name},-5", lag=0) for name in "BC"),
        *(read(counts, DAYS, "total", cumulative=said) for said in (None, False, True)),
        read(counts, DAYS, "total", "a + b"),
        *(read(f"year,value,n|{row}", kind="share") for row in ("-5,1,9", "-6,1,9", "-5,1,8")),
        read("year,value,n|-5,1,9", kind="share", of="a + b"),
    ]
    assert len({digest_of(*each) for each in found}) == len(found)
