"""The keys columns and where, and whatever else in a table could change its meaning."""

import datetime
import json
import re
import tomllib
import zipfile

import numpy as np
import openpyxl
import pyogrio
import pytest
from site_files import MAP, NORTHWEST, PLAIN, agents, csv, near, places
from site_files import in_a_folder as in_a_folder

from dkfem import DkfemError, DkfemWarning, Domain, Model, Species, Time
from dkfem.model.observations import observations_of

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

LINE = Domain.interval(0, 10, 1)
DAYS = Time(800, 1, unit="days since 2020-1-1")
YEARS = Time(2030, 1, 2000, unit="calendar year")
REGIONS = {"west": "x < 5", "03401": "x > 5"}


def file_of(table):
    """A CSV file from lines between bars, or a spreadsheet from rows."""
    if isinstance(table, str):
        return csv(table.replace("|", "\n")) if "|" in table else table
    book = openpyxl.Workbook()
    for row in table:
        book.active.append(row)
    book.save("table.xlsx")
    return "table.xlsx"


def model_with(time, **parts):
    species = {"a": Species(1), "wolf": Species(1)}
    return Model(LINE, sigma=1, species=species, regions=REGIONS, time=time, **parts)


def observed(kind, table, time, **keys):
    model = model_with(time, observations=[{kind: "a", "file": file_of(table), **keys}])
    return observations_of(model)[0][1]


def counts(table, time=DAYS, **keys):
    """The time, the region's number and the count of each row."""
    found = observed("total", table, time, **keys)
    return np.column_stack([found.where, found.values])[found.kept].tolist()


def times(heading, *cells, time=DAYS, **keys):
    table = "|".join([f"{heading},count", *(f"{cell},5" for cell in cells)])
    return [row[0] for row in counts(table, time, **keys)]


def dated(heading, *cells, time=YEARS, **keys):
    table = "|".join([f"x,{heading}", *(f"{x},{cell}" for x, cell in enumerate(cells, 1))])
    return observed("arrival", table, time, **keys)


def routes(table, rate=1, **keys):
    jumps = [{"routes": {"file": file_of(table), **keys}, "rate": rate}]
    (jump,) = model_with(DAYS, jumps=jumps).built.jumps
    way = jump.way
    names = ["west" if weights[0] else "east" for weights in way.weights]
    return [
        (names[a], names[b], r) for a, b, r in zip(way.origins, way.ends, way.rates, strict=True)
    ]


def printed_keys(error):
    keys = tomllib.loads("keys = " + re.search(r"\{ file.*?\}(?=, or in Python)", str(error))[0])
    return {key: value for key, value in keys["keys"].items() if key != "file"}


# columns and where


def test_a_model_file_names_columns_and_chooses_rows_in_every_table():
    csv("Ort;Ost (km);Nord;Land;Tiere;file\nA;2;3;DE;4;a.tif\nB;5;6;FR;7;b.tif\nC;8;9;at;2;a.tif\n")
    csv("von,nach,Anteil (%),Jahr\nw,e,10,2020\nw,e,30,2021\n", "links.csv")
    csv("Bericht\nTag,Kreis,Fälle,Alter\n" + "1,w,9,all\n1,w,4,old\n2,e,8,all\n3,w,7,all", "n.csv")
    axes = 'x = "Ost (km)", y = "nord"'
    model = f"""
    places = {{ file = "sites.csv", columns = {{ {axes}, name = "Land" }}, where.file = "a.tif" }}
    domain = {{ rectangle = [[0, 0], [10, 10]], size = 1 }}
    fields.far = {{ distance = "sites.csv", columns = {{ {axes} }}, where.Land = "FR" }}
    regions = {{ w = "x < 5", e = "x > 5" }}
    time = {{ end = 4, step = 1, unit = "days" }}
    motion.sigma = 1
    [species.a.positions]
    file = "sites.csv"
    columns = {{ {axes}, count = "Tiere" }}
    where = {{ Land = ["DE", "AT"] }}
    [[jumps]]
    routes.file = "links.csv"
    routes.columns = {{ from = "von", to = "nach", rate = "Anteil" }}
    routes.where = {{ Jahr = 2021 }}
    [[observations]]
    total = "a"
    file = "n.csv"
    columns = {{ time = "Tag", region = "Kreis", count = "Fälle" }}
    where = {{ Alter = "all" }}
    """
    model = Model.from_file(csv(model, "model.toml"))
    assert {name: p.tolist() for name, p in model.places.items()} == {"DE": [2, 3], "at": [8, 9]}
    distances = np.linalg.norm(model.domain.points - (5, 6), axis=1)
    np.testing.assert_allclose(model.field_at("far"), distances)
    assert model.built.starts[0].count == 6
    assert model.built.jumps[0].way.rates == pytest.approx([0.3])
    ((_, table),) = observations_of(model)
    assert table.where.tolist() == [[1, 0], [2, 1], [3, 0]] and table.values.tolist() == [9, 8, 7]


def test_a_named_column_wins_and_keeps_what_its_heading_states():
    file = csv("lon,lat,Länge (°W),Breite,Ort\n1,1,2.83,45.675,A")
    keys = {"longitude": "Länge (°W)", "lat": "Breite"}
    assert places(file, columns=keys) == near(A=NORTHWEST)
    table = "date,day,count,ill|2020-01-09,1,0,4|2020-01-09,2,0,5|2020-01-09,3,0,6"
    found = counts(table, columns={"time": "day", "count": "ill"})
    assert found == [[1, -1, 4], [2, -1, 5], [3, -1, 6]]


@pytest.mark.parametrize(
    ("read", "table", "right"),
    [
        (
            counts,
            "Meldewoche;Kreis;Fälle|2020-W02;west;3|2020-W03;3401;4|2020-W04;west;5",
            [[5, 0, 3], [12, 1, 4], [19, 0, 5]],
        ),
        (counts, "week,cases|1,3|2,4|3,5", [[7, -1, 3], [14, -1, 4], [21, -1, 5]]),
        (counts, "t,county,count|1,west,3|1,03401,4|2,west,5", [[1, 0, 3], [1, 1, 4], [2, 0, 5]]),
        (
            counts,
            "t,age,count|1,old,1|1,all,3|2,all,4|3,all,5",
            [[1, -1, 3], [2, -1, 4], [3, -1, 5]],
        ),
        (counts, "id,t,ill|1,1,3|2,2,4|3,3,5", [[1, -1, 3], [2, -1, 4], [3, -1, 5]]),
        (
            counts,
            "Jahr,Monat,Tag,Fälle|2020,1,2,3|2020,2,1,4|2021,1,1,5",
            [[1, -1, 3], [31, -1, 4], [366, -1, 5]],
        ),
        (routes, "id,flow,source,target|1,2,west,03401", [("west", "east", 2)]),
        (routes, "von,west,03401|west,,2", [("west", "east", 2)]),
    ],
)
def test_the_key_that_a_refusal_prints_reads_the_table(read, table, right):
    with pytest.raises(DkfemError) as caught:
        read(table)
    assert read(table, **printed_keys(caught.value)) == right


def test_a_refusal_does_not_choose_among_several_columns():
    with pytest.raises(DkfemError, match='count = "HEADING"'):
        counts("time,population,cases|1,900,2|2,900,3|3,900,4")
    with pytest.raises(DkfemError, match="rows are the origins, head them 'from'"):
        routes("to,west,03401|west,,1|03401,2,")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"columns": {"count": "cuont"}}, "columns.count is 'cuont'.*Did you mean 'count'"),
        ({"columns": {"sex": "count"}}, 'name first: count = "sex"'),
        ({"columns": {"count": "time", "time": "time"}}, "each column once"),
        ({"columns": {"week": "time"}}, "needs a column of years"),
        ({"columns": "count"}, "a table of keys"),
        ({"where": {"sex": "mael"}}, "where.sex: No row.*Did you mean 'male'"),
        ({"where": {"gender": "male"}}, "'gender', which is no column"),
        ({"where": {"sex": "male", "time": 2}}, "meets all"),
        ({"where": {"sex": {"not": "male"}}}, "a value like"),
    ],
)
def test_a_mistake_in_the_keys_is_named(keys, words):
    with pytest.raises(DkfemError, match=words):
        counts("time,count,sex|1,2,male|2,3,female|3,4,male", **keys)


# Times


def test_any_dates_with_one_meaning_are_read():
    rng, origin = np.random.default_rng(1), datetime.date(2020, 1, 1)
    forms = "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", '"%B %d, %Y"', "%Y%m%d", "%G-W%V-%u"
    for form in forms:
        days = [19, *rng.choice(range(20, 800), 30, replace=False).tolist()]
        cells = [(origin + datetime.timedelta(day)).strftime(form) for day in days]
        assert times("date", *cells) == days


@pytest.mark.parametrize(
    ("heading", "cells", "right"),
    [
        ("date (mm/dd/yyyy)", ("01/02/2020", "02/01/2020", "1/3/2020 6:00 pm"), [1, 31, 2.75]),
        ("time", ("2020-01-02", "2020-01-03", "2020-01-04"), [1, 2, 3]),
        ("year,month,day", ("2020,1,2", "2020,Mar,1", "2021,1,1"), [1, 60, 366]),
        ("date", ("1. März 2020", "2 févr. 2020", "3 de enero de 2020"), [60, 32, 2]),
        ("date", ("2020 Jan 13", "2020. 2. 1.", "20200103T1200"), [12, 31, 2.5]),
        ("time (weeks)", (1, 2, 3), [7, 14, 21]),
        ("t [h]", (12, 24, 36), [0.5, 1, 1.5]),
        ("time (weeks since 2020-01-03)", (0, 1, 2), [2, 9, 16]),
        ("time (days since release)", (1, 2, 3), [1, 2, 3]),
    ],
)
def test_what_a_heading_says_of_the_times_is_applied(heading, cells, right):
    assert times(heading, *cells) == pytest.approx(right)


def test_offsets_from_utc():
    cells = "2020-01-01T15:00+09:00", "2020-01-01 07:00-05:00", "2020-01-01T18:00Z"
    utc, local = (Time(24, 1, unit=f"hours since 2020-01-01 00:00{z}") for z in ("Z", ""))
    assert times("date", *cells, time=utc) == [6, 12, 18]
    clocks = [f"2020-01-01 {hour}:00" for hour in (10, 11, 12)]
    assert times("date (UTC+2)", *clocks, time=utc) == [8, 9, 10]
    with pytest.warns(DkfemWarning, match=r"origin is taken to be in UTC\+09"):
        assert times("date", *(f"{each}+09:00" for each in clocks), time=local) == [10, 11, 12]


@pytest.mark.parametrize(
    ("heading", "cells", "right", "words"),
    [
        ("year,week", ("2020,1", "2020,53", "2021,1"), [0, 362, 369], "whole week"),
        ("year,month", ("2020,1", "2020,3", "2021,1"), [0, 60, 366], "whole month"),
        ("date (week)", ("2020-02", "2020-03", "2020-04"), [5, 12, 19], "whole week"),
        ("date", ("01.02.2020", "02.02.2020", "03.02.2020"), [31, 32, 33], "day first"),
        (
            "date,hour",
            ("2020-01-02,6", "2020-01-03,6", "2020-01-04,6"),
            [1, 2, 3],
            "without 'hour'",
        ),
        ("year,month,day,at", [f"2020,1,{d},6:00" for d in (2, 3, 4)], [1, 2, 3], "without 'at'"),
        ("date,Uhr", [f"2020-01-0{d} 0:00,JST" for d in (2, 3, 4)], [1, 2, 3], "without 'Uhr'"),
        ("date (MEZ)", [f"2020-01-0{d} 12:00" for d in (1, 2, 3)], [0.5, 1.5, 2.5], "MEZ"),
        ("date", ("2020-01-01 12:00Z", "2020-01-02 12:00", "2020-01-03"), [0.5, 1.5, 2], "offset"),
        ("time (generations)", (1, 2, 3), [1, 2, 3], "not understood"),
    ],
)
def test_a_time_that_is_not_certain_draws_a_warning(heading, cells, right, words):
    with pytest.warns(DkfemWarning, match=words):
        assert times(heading, *cells) == right


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (("01/02/2020", "02/03/2020"), "day or the month first"),
        (("13/02/2020", "02/13/2020"), "day first in '13/02/2020'"),
        (("15/02/20",), "with the century"),
        ((43900,), "day numbers"),
        (("2020-01-13/15",), "has no date"),
    ],
)
def test_dates_with_two_meanings_are_refused(cells, words):
    with pytest.raises(DkfemError, match=words):
        times("date", *cells)


def test_a_part_of_the_year_under_another_heading():
    cells = "2001,Mar", "2002,Mai", "2003,Oct"
    with pytest.warns(DkfemWarning, match="without 'when'"):
        times("year,when", *cells, time=YEARS)
    with pytest.warns(DkfemWarning, match='columns = { month = "Monat" }'):
        times("year,Monat", *cells, time=YEARS)
    assert (
        dated(
            "BC", 4, 5, 6, time=Time(0, 1, -9, unit="calendar year"), columns={"cal_bp": "BC"}
        ).values[0]
        == -4
    )


def test_years_in_a_model_of_days():
    with pytest.warns(DkfemWarning, match="whole year"):
        found = dated("year,error", "2020,1", "2021,2", "2021,1", time=DAYS)
    assert found.values.tolist() == [183, 548.5, 548.5]
    assert found.errors == pytest.approx([365.25, 730.5, 365.25], rel=1e-4)


# Counts


def test_a_column_for_each_region():
    rows = [["time", "West (thousands)", 3401, "Total"], [1, 2, 3, 2003], [2, 4, 5, 4005]]
    assert counts(rows) == [[1, 0, 2000], [1, 1, 3], [2, 0, 4000], [2, 1, 5]]
    with pytest.warns(DkfemWarning, match="'Ost' is none"):
        assert len(counts("time,west,Ost|1,2,3|2,4,5|3,6,7")) == 3
    assert counts("time,west,Ost|1,2,3|2,4,5", columns={"03401": "Ost"})[1] == [1, 1, 3]


def test_the_name_of_a_region_is_no_unit():
    csv("time,Thousand Oaks,Var (thousands)\n1,2,3\n2,4,5")
    model = model_with(DAYS).replace(
        regions={"Thousand Oaks": "x < 5", "Var": "x > 5"},
        observations=[{"total": "a", "file": "sites.csv"}],
    )
    assert observations_of(model)[0][1].values.tolist() == [2, 3000, 4, 5000]


def test_a_row_of_units_is_applied_before_rows_are_chosen():
    table = "time,count,sex|weeks,×1000,|1,2,f|2,3,f|3,4,f|3,9,m"
    assert counts(table, where={"sex": "f"}) == [[7, -1, 2000], [14, -1, 3000], [21, -1, 4000]]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("time,count (per 100000)|1,2|2,3|3,4", "not understood"),
        ("Cases in thousands|time,count|1,2|2,3|3,4", "says 'in thousands'"),
        ("time,unit,count|1,weeks,2|2,weeks,3|3,weeks,4", "says 'weeks'"),
        ("Deer x 1000|time,count|1,2|2,3|3,4", "says 'x 1000'"),
        ("time,factor,count|1,thousands,2|2,thousands,3|3,thousands,4", "says 'thousands'"),
        ("time,unit,count|1,THS,2|2,THS,3|3,THS,4", "says 'THS'"),
        ("time,x,count|1,1,2|2,4,3|3,9,4", "whole map"),
        ("time,west,Ost|1,2,NA|2,4,5|3,6,NA", "'Ost' is none"),
        ("time,west,,03401|1,2,3,4|2,4,5,6", "'column 3' is none"),
        ("time,plot,count|1,A,2|2,B,3|3,A,4", 'region = "plot"'),
        ("region,time,count|west,1,2|,2,3|,3,4", "fill the column down"),
        ("time,sex,count|1,m,2|1,f,3|3,m,4", 'same time.*sex = "m"'),
        ("time,kind,count|1,a,2|2,wolf,3|3,a,4", 'kind = "a"'),
        ("time,count|1,2|2,9999|3,4", "line 3: count is '9999'"),
        ("time,count|1,900|2,1.200|3,2.400", "means thousands"),
        ("time,count|1,2|2,#N/A|3,4|4,5", "read as missing"),
    ],
)
def test_doubtful_counts_draw_a_warning(table, words):
    with pytest.warns(DkfemWarning, match=words):
        counts(table)


@pytest.mark.parametrize("heading", ["pop (mln)", "人口(万人)", "cases_100k"])
def test_naming_a_column_does_not_explain_its_unit(heading):
    with pytest.warns(DkfemWarning, match="not understood"):
        counts(f"time,{heading}|1,2|2,3|3,4", columns={"count": heading})


def test_what_changes_nothing_draws_no_warning():
    title = "Weekly counts in 2020 (provisional), 95% complete|"
    header = "Time (days),Count (individuals),country,observer,week|"
    assert len(counts(title + header + "1,2,DE,Jo,1|2,30,DE,Al,1|9,400,DE,Jo,2")) == 3
    assert len(counts("Made in a year of drought|time,count|1,10|2,20|3,30")) == 3
    dated("year,state", "2002,KY", "2003,KY", "2004,KY")
    assert len(counts(",time,west|0,1,2|1,2,3|2,3,4")) == 3
    dated("year,status,last_update", "2002,A,2021-01-01", "2003,B,", "2004,C,")
    assert len(agents(csv("x,y,count\n1,1,1\n2,2,2\n3,3,3"))[0]) == 6
    dated("year (AD),SD (years),pottery,depth", "2002,1,yes,0", "2002,1,no,3", "1990,2,no,1")
    assert agents(csv("gbifID,x,y,depthInMeters,C14Age\n7,1,1,40,900\n3,5,1,55,800")) == [[1, 5]]


# Dated sites


@pytest.mark.parametrize(
    ("heading", "deviation"),
    [
        ("error (95%)", 6 / 1.95996),
        ("± (90 %)", 6 / 1.64485),
        ("2σ", 3),
        ("2se", 3),
        ("SD (months)", 0.5),
    ],
)
def test_an_error_becomes_one_standard_deviation(heading, deviation):
    found = dated(f"year,{heading}", *["2002,6"] * 3, columns={"error": heading})
    assert found.errors == pytest.approx([deviation] * 3, rel=1e-5)


def test_absences_are_left_out_or_named():
    cells = "2002,PRESENT", "2003,ABSENT", "2004,PRESENT", "2005,PRESENT"
    with pytest.warns(DkfemWarning, match="absence") as said:
        assert dated("year,occurrenceStatus", *cells).kept.tolist() == [True, False, True, True]
    assert len(dated("year,occurrenceStatus", *cells, **printed_keys(said[0].message)).kept) == 3
    cells = "2002,1", "2003,0", "2004,1", "2005,1"
    with pytest.warns(DkfemWarning, match="absence, like line 3"):
        dated("year,detected", *cells)
    assert dated("year,detected", *cells, where={"detected": True}).values[1] == 2004


@pytest.mark.parametrize(
    ("heading", "yes", "no"),
    [("slf_present", 1, 0), ("a", 1, 0), ("Nachweis", "ja", "nein"), ("note", "", "not reached")],
)
def test_absences_under_other_headings(heading, yes, no):
    with pytest.warns(DkfemWarning, match="absence, like line 3"):
        dated(f"year,{heading}", f"2002,{yes}", f"2003,{no}", f"2004,{yes}")


def test_absences_among_places():
    with pytest.warns(DkfemWarning, match="absence, like line 3"):
        assert len(places(csv("name,x,y,present\nA,1,1,1\nB,5,5,0"), PLAIN)) == 2


def test_a_doubtful_level_or_size_of_errors():
    with pytest.warns(DkfemWarning, match="'level' is not applied, though it says '95'"):
        dated("year,error,level", *["2002,6,95"] * 3)
    with pytest.warns(DkfemWarning, match="far longer than the run"):
        dated("year,error", *["2002,90"] * 3)


def test_values_far_outside_the_run():
    with pytest.warns(DkfemWarning, match=r"far outside.*line 5 \(year is '0'\)"):
        dated("year", 2002, 2003, 2004, 0)
    with pytest.raises(DkfemError, match="line 5: year is '-9999'"):
        dated("year", 2002, 2003, 2004, -9999)
    with pytest.raises(DkfemError, match="line 3: error is '1e200'"):
        dated("year,error", "2002,1", "2003,1e200", "2004,1")


# Spreadsheets


@pytest.mark.parametrize(("cell", "words"), [("#REF!", "'#REF!'"), ("=B2*2", "a formula")])
def test_an_error_or_an_unsaved_formula_is_no_empty_cell(cell, words):
    with pytest.raises(DkfemError, match=f"row 3: count is .*{words}"):
        counts([["time", "count"], [1, 2], [2, cell], [3, 4], [4, 5]])
    with pytest.warns(DkfemWarning, match="left out, like row 5"):
        rows = [["time", "count", "ratio"], [1, 2, cell], [2, 3], [3, 4], [None, None, cell]]
        assert len(counts(rows)) == 3


def test_a_formula_counts_once_it_has_been_calculated():
    def saved(result):
        file = file_of([["time", "count"], [1, 2], [2, "=B2*2"], [3, 5]])
        with zipfile.ZipFile(file) as old, zipfile.ZipFile("saved.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(
                    name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, old.read(name))
                )
        return "saved.xlsx"

    assert counts(saved(4))[1] == [2, -1, 4]
    with pytest.raises(DkfemError, match="a formula without"):
        counts(saved(0))  # what XlsxWriter stores


def test_per_cent_formats_and_hidden_rows():
    file = file_of([["from", "to", "rate (%)"], ["west", 3401, 0.1], [3401, "west", 20]])
    book = openpyxl.load_workbook(file)
    book.active["C2"].number_format = "0.0%"
    book.active.row_dimensions[3].hidden = True
    book.save(file)
    with pytest.warns(DkfemWarning, match="hidden rows are used too, from row 3"):
        assert routes(file) == [("west", "east", 0.1), ("east", "west", 0.2)]


def test_a_plain_open_document_may_have_empty_cells():
    columns = [np.array([1.0, 2, 3, 4]), np.array([5, np.nan, 6, 7])]
    pyogrio.raw.write("table.ods", None, columns, ["time", "count"])
    assert len(counts("table.ods")) == 4


# Agents


def test_a_column_of_whole_numbers_may_be_a_count():
    file = csv("x,y,Stück\n1,1,2\n5,1,3")
    with pytest.warns(DkfemWarning, match="'Stück' is not used") as said:
        assert agents(file) == [[1, 5]]
    assert agents(file, **printed_keys(said[0].message)) == [[1, 1, 5, 5, 5]]
    assert agents(file, count=False) == [[1, 5]]
    with pytest.warns(DkfemWarning, match="'birds per site' is not used"):
        agents(csv("x,y,birds per site\n1,1,2\n5,1,3"))
    with pytest.raises(DkfemError, match="If 'number' is the number"):
        agents(file_of([["x", "y", "number"], [1, 1, "=1+1"]]))


def test_rows_of_totals():
    rows = "name,x,y,count\nA,1,1,1\nB,2,1,2\nSubtotal,3,2,3\nC,4,1,1\nGrand total,7,3,4"
    with pytest.raises(DkfemError, match=r"(?s)'Subtotal' sums.*'Grand total' sums"):
        agents(csv(rows))
    with pytest.warns(DkfemWarning, match="2 totals"):
        assert agents(csv(rows), skip=True) == [[1, 2, 2, 4]]
    with pytest.warns(DkfemWarning, match="looks like a total.*line 4"):
        agents(csv("name,x,y,count\nA,1,1,10\nB,2,1,25\nYhteensä,3,2,35"))
    with pytest.warns(DkfemWarning, match="looks like a total.*line 2"):
        agents(csv("name,x,y,count\nSpain,5,5,20\nA,1,1,5\nB,2,1,7\nC,3,1,8"))
    with pytest.warns(DkfemWarning, match="looks like a total"):
        assert len(places(csv("name,x,y\nA,1,1\nTotal,5,5"), PLAIN)) == 2


def test_a_total_among_counts():
    with pytest.raises(DkfemError, match="line 5: 'Total' sums"):
        counts("note,time,count|,1,2|,2,3|,3,4|Total,6,9")


def test_one_place_counted_in_several_years():
    file = csv("x,y,year,count\n1,1,2020,2\n1,1,2021,3")
    with pytest.warns(DkfemWarning, match="different times"):
        agents(file)
    assert agents(file, where={"year": 2021}) == [[1, 1, 1]]


def test_the_points_of_a_feature_share_its_count():
    herd = {"type": "MultiPoint", "coordinates": [[0, 45], [1, 45], [2, 45]]}
    file = csv(json.dumps({"type": "Feature", "properties": {"n": 11}, "geometry": herd}), "h.json")
    with pytest.warns(DkfemWarning, match="several points"):
        assert (
            Model(MAP, sigma=1, species={"a": Species(positions=file)}).built.starts[0].count == 11
        )


# Routes


@pytest.mark.parametrize(
    ("heading", "rate"),
    [
        ("rate (%)", 0.14),
        ("rate (per week)", 2),
        ("Rate [wk⁻¹]", 2),
        ("rate (per 1,000 per day)", 0.014),
        ("rate (% per 2 weeks)", 0.01),
        ("rate (per agent)", 14),
    ],
)
def test_the_unit_of_a_rate_is_applied(heading, rate):
    found = routes(f'origin,destination,"{heading}"|west,3401,14')
    assert found == [("west", "east", pytest.approx(rate))]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("Annual rates|from,to,rate|west,03401,1", "says 'annual'"),
        ("from (%),03401|west,1", "says '%'"),
        ("from,to,rate,period|west,03401,1,year", "says 'per year'"),
        ("from,to,rate,active|west,03401,1,yes|03401,west,1,no", 'active = "yes"'),
    ],
)
def test_doubtful_routes_draw_a_warning(table, words):
    with pytest.warns(DkfemWarning, match=words):
        assert routes(table)[0] == ("west", "east", 1)


def test_a_unit_is_not_applied_twice():
    with pytest.warns(DkfemWarning, match="the jump's own rate may convert it"):
        assert routes("from,to,rate (%)|west,03401,14", rate=0.01) == [("west", "east", 14)]


def test_routes_as_a_matrix_skipped_or_repeated():
    assert routes("from\\to,03401|west,1") == [("west", "east", 1)]
    assert routes("from,west,03401|west,,1|03401,2,-") == [("west", "east", 1), ("east", "west", 2)]
    with pytest.warns(DkfemWarning, match="1 of 2 rows were left out"):
        assert len(routes("from,to,rate|west,03401,1|abroad,west,1", skip=True)) == 1
    with pytest.warns(DkfemWarning, match="same route.*'year'"):
        routes("from,to,rate,year|west,03401,1,2020|west,03401,2,2021")


def test_a_key_of_a_table_that_stands_beside_it_is_shown_its_place():
    with pytest.raises(DkfemError, match=r"routes = \{ file = \.\.\., where = \.\.\. \}"):
        Model(
            Domain.interval(0, 1, 0.5),
            sigma=1,
            species={"a": Species(1)},
            jumps=[{"routes": "links.csv", "where": {"year": 2020}}],
        )
