import csv
import io

import numpy as np
import pytest
import shapely
from fuzzing import examples, mutated, value_or_refusal
from hypothesis import strategies as st

from dkfem import Domain, Model, Species, Time
from dkfem.model import sites
from dkfem.model.observations import observations_of

MAP = Domain.from_outline(shapely.box(-21, -21, 21, 21), 900, crs="EPSG:4326")
DOMAINS = [MAP, Domain.rectangle((-20, -20), (20, 20), 20), Domain.interval(-20, 20, 20)]
DOMAINS.append(Domain.from_outline(shapely.box(4e5, 0, 6e5, 2e5), 1e5, crs="EPSG:32631"))
NAMES = st.sampled_from(["NA", "007", "1e5", "Çatal", "Tell, Brak", "a;b|c", '6" pipe', "x", "N"])
ARCSECONDS = st.integers(-20 * 3600, 20 * 3600)
TITLES = [("lon", "lat"), ("Longitude_WGS84", "Latitude_WGS84"), ("LONG_DD", "LAT_DD")]
STYLES = ["{sign}{value}", "{value}° {side}", "{d}°{m}'{s}\"{side}", "{side} {d} {m} {s}"]
STYLES += ["{sign}{d}:{m:02}:{s:02}", "{sign}{d}°{minutes}′", "{sign}{d}@{m}@{s}", "{value}@{side}"]
HEADINGS = [
    *("lon", "lat", "x", "y", "z", "easting", "northing", "name", "site", "count", "n", "species"),
    *("lon (W)", "lat_min", "lon_min", "lat_s", "min", "x (km)", "y (m)", "POINT_X", "POINT_Y"),
    *(
        "N/S",
        "hemisphere",
        "zone",
        "utm zone",
        "datum",
        "crs",
        "units",
        "x_utm31n",
        "lat (rad)",
        "",
    ),
]
CELLS = ["1", "-2.5", "3,5", "1,250", "500000", "1e200", "", "a", "W", "S", "km", "deg", "31S"]
CELLS += ["31", "WGS84", "ED50", "EPSG:32631", "4978", "5703", "1°2'", "61", "-", "inf", "b"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "sites.csv"


def angle(style, arcseconds, sides, mark):
    """An angle's cells."""
    d, rest = divmod(abs(arcseconds), 3600)
    value, minutes = (f"{each:.9f}".replace(".", mark) for each in (d + rest / 3600, rest / 60))
    signs = {"sign": "-" * (arcseconds < 0), "side": sides[arcseconds < 0]}
    parts = {"d": d, "m": rest // 60, "s": rest % 60, "value": value, "minutes": minutes}
    return style.format(**signs, **parts).split("@")


@st.composite
def tables(draw):
    """A table of places in some style, and their longitudes and latitudes."""
    points = draw(st.dictionaries(NAMES, st.tuples(ARCSECONDS, ARCSECONDS), min_size=1))
    style, mark = draw(st.sampled_from(STYLES)), draw(st.sampled_from(".,"))
    ends = [[""], ["", " hemisphere"], ["", "_min", "_sec"]][style.count("@")]
    titles = [title + end for title in draw(st.sampled_from(TITLES)) for end in ends]
    rows = [["Site", "note", *titles]]
    for name, (lon, lat) in points.items():
        note = draw(st.sampled_from(["", "two\nlines", '"', "7100"]))
        cells = [*angle(style, lon, "EW", mark), *angle(style, lat, "NS", mark)]
        rows += [[name, note, *cells]] * draw(st.integers(1, 2)) + [[]] * draw(st.integers(0, 1))
    order, text = draw(st.permutations(range(len(rows[0])))), io.StringIO()
    text.write(draw(st.sampled_from(["", "Sites by latitude, 2020\n\n", "# a remark\n"])))
    writer = csv.writer(
        text,
        delimiter=draw(st.sampled_from(",;\t|")),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
    )
    writer.writerows([row[k] for k in order if row] for row in rows)
    return text.getvalue(), {name: np.divide(point, 3600) for name, point in points.items()}


@examples(40, table=tables(), encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
def test_a_table_reads_back(path, table, encoding):
    text, points = table
    path.write_bytes(text.encode(encoding))
    found = sites.places(path, MAP)
    assert list(found) == list(points)
    assert np.allclose(MAP.unproject([*found.values()]), [*points.values()], rtol=0, atol=1e-6)


@examples(25, notes=st.lists(st.tuples(*[st.text('"a ,', max_size=4)] * 2), min_size=1, max_size=5))
def test_no_quote_swallows_a_row(path, notes):
    for delimiter in "\t;":
        rows = [(f"P{k}", before, "1", "2", after) for k, (before, after) in enumerate(notes)]
        path.write_text("\n".join(map(delimiter.join, [("name", "a", "lon", "lat", "b"), *rows])))
        found = value_or_refusal(sites.places, path, MAP)
        assert (found is None and delimiter == ";") or len(found) == len(notes)


@st.composite
def jumbles(draw):
    """Headings and cells that each mean something, in any combination."""
    axes = draw(st.sampled_from([["lon", "lat"], ["x", "y"], ["easting", "northing"], []]))
    header = axes + draw(st.lists(st.sampled_from(HEADINGS), max_size=4))
    cells = [st.sampled_from(CELLS[:5])] * len(axes)
    cells += [st.sampled_from(CELLS)] * (len(header) - len(axes))
    rows = draw(st.lists(st.tuples(*cells), min_size=1, max_size=4))
    return "\n".join(map(draw(st.sampled_from(";\t, ")).join, [header, *rows]))


@examples(
    80,
    text=mutated(jumbles() | tables().map(lambda table: table[0]), HEADINGS + CELLS),
    domain=st.sampled_from(DOMAINS),
    settings=st.fixed_dictionaries(
        {"skip": st.booleans()},
        optional={"move": st.sampled_from([0, 1e9]), "crs": st.sampled_from([4230, 3857, "none"])},
    ),
)
def test_any_text_gives_points_inside_or_a_refusal(path, text, domain, settings):
    path.write_text(text, "utf-8")
    source = {"file": path, **settings}
    places = value_or_refusal(sites.places, source, domain) or {}
    agents = value_or_refusal(sites.agent_positions, source, "a", ["a", "b"], domain) or [[]]
    for point in (*places.values(), *agents[0]):
        assert domain.locate([point])[0] >= 0


TIMED_HEADERS = [
    *("time,count", "date,region,count", "year,week,count", "year,month,day,count", "t,west,east"),
    *("x,year,error", "x,date,present", "x,cal_bp,SD (95%)", "from,to,rate", "from,west,east"),
]
REMARKS = [" (weeks)", " (%)", " (per 1000)", " (UTC+9)", " (0 days)", " (h since 1-1-1)", " (BC)"]
TIMED_CELLS = [
    *("1", "2", "3", "2020", "west", "east", "2020-01-05", "13/01/2020", "", "Total", "0", "-9999"),
    *("1e300", "1.250", "#REF!", "2020-W53", "9999-12-31T23:00-23:00", "0001-01-01", "May", "%"),
]


@st.composite
def timed_jumbles(draw):
    header = draw(st.sampled_from(TIMED_HEADERS)).split(",") + ["note"] * draw(st.booleans())
    header = [text + draw(st.sampled_from([""] * 12 + REMARKS)) for text in header]
    usual = [
        st.sampled_from(TIMED_CELLS[k : k + 3])
        for k in draw(st.tuples(*[st.sampled_from([0, 0, 3, 4, 6])] * len(header)))
    ]
    row = st.tuples(*usual) | st.tuples(*(each | st.sampled_from(TIMED_CELLS) for each in usual))
    return "\n".join(map(",".join, [header, *draw(st.lists(row, min_size=1, max_size=5))]))


@examples(
    60,
    text=timed_jumbles(),
    unit=st.sampled_from([None, "weeks", "calendar year", "days since 2020-01-01"]),
    skip=st.booleans(),
)
def test_any_dates_counts_and_routes_are_read_or_refused(path, text, unit, skip):
    path.write_text(text, "utf-8")
    source, regions = {"file": path, "skip": skip}, {"west": "x < 0", "east": "x > 0"}
    parts = {"species": {"a": Species(1)}, "regions": regions, "time": Time(3000, 1500, unit=unit)}
    if text.startswith("from"):
        model = value_or_refusal(Model, DOMAINS[2], sigma=1, jumps=[{"routes": source}], **parts)
        assert model is None or (model.built.jumps[0].way.rates >= 0).all()
        return
    seen = [{"arrival" if text.startswith("x") else "total": "a", **source}]
    model = Model(DOMAINS[2], sigma=1, observations=seen, **parts)
    for _, table in value_or_refusal(observations_of, model) or []:
        assert np.isfinite(table.where[table.kept]).all()
        assert not np.isinf(table.values[table.kept]).any()
