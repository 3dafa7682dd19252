"""Tables of sites on a map: angles, headings, units, systems, formats and faulty rows."""

import datetime
import json
import os
import re
import tomllib
import zipfile

import numpy as np
import openpyxl
import pyogrio
import pyproj
import pytest
import shapely

from dkfem import DkfemError, DkfemWarning, Domain, Model, Species

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

MAP = Domain.from_outline(shapely.box(-8, -9, 8, 49), 300, crs="EPSG:4326")
BRITAIN = Domain.from_outline(shapely.box(4e5, 1e5, 6e5, 3e5), 5e4, crs="EPSG:27700")
PLAIN = Domain.rectangle((0, 0), (200, 100), 10)
NORTHWEST, SOUTHEAST = [-2.83, 45.675], [2.83, -5.675]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def csv(text, name="sites.csv"):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)
    return name


def places(file, domain=MAP, **settings):
    source = {"file": file, **settings} if settings else file
    found = Model(domain, sigma=1, species={"a": Species(1)}, places=source).places
    return {k: (domain.unproject(p)[0] if domain is MAP else p).tolist() for k, p in found.items()}


def near(**points):
    return {name: pytest.approx(point, abs=1e-6) for name, point in points.items()}


def agents(file, names="a", **settings):
    species = {name: Species(positions={"file": file, **settings}) for name in names}
    starts = Model(PLAIN, sigma=1, species=species).starts
    return [start.sample(np.random.default_rng())[0][:, 0].tolist() for start in starts]


def converted(point, source, target):
    return pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*point)


@pytest.mark.parametrize(
    ("lon", "lat"),
    [
        ("2°49'48\"W", "45°40'30\"N"),
        ("W 2° 49′ 48″", "N45º40’30”"),
        ("2°49'48''w", "45˚40´30.0'' North"),
        ("-2:49:48", "+45:40:30"),
        ("2 49 48 W", "45 40 30"),
        ("−2°49,8'", "45 40.5N"),
        ("2d49m48sW", "45d40m30s"),
        ("002-49-48W", "45 deg 40' 30.00\" N"),
        ("W2.83", "45,675°"),
    ],
)
def test_degrees_minutes_and_seconds(lon, lat):
    assert places(csv(f"name;lon;lat\nA;{lon};{lat}")) == near(A=NORTHWEST)


def test_the_sign_of_less_than_a_degree():
    assert places(csv("name,lon,lat\nA,-0°30',0d15m0sS")) == near(A=[-0.5, -0.25])
    text = "name,lon_d,lon_m,lat_d,lat_m\nA,-0,30,0,-15"
    assert places(csv(text)) == near(A=[-0.5, -0.25])


@pytest.mark.parametrize(
    "lat",
    ["45°60'", "45:10:60", "45.5°10'", '45°30"', "45°E", "-5 S", "N5S", "45-46", "4.5.6", "c. 45"],
)
def test_unclear_angles(lat):
    with pytest.raises(DkfemError, match="line 2: 'A' has no readable position"):
        places(csv(f"name;lon;lat\nA;2;{lat}"))


@pytest.mark.parametrize(
    "text",
    [
        "name,Longitude_WGS84,Latitude_WGS84\nA,-2.83,45.675",
        "name,LONG_DD,LAT_DD,lat_error,long_name\nA,-2.83,45.675,3,x",
        "name,Long.,Lat.,lat_min,lat_max\nA,-2.83,45.675,45,46",
        "id,verbatimLatitude,decimalLongitude,decimalLatitude\nA,1,-2.83,45.675",
        "name,GPS longitude,sitelat\nA,-2.83,45.675",
        "name,X (°),Y (°)\nA,-2.83,45.675",
        "name,x_wgs84,y_wgs84\nA,-2.83,45.675",
        "name,x,y,EPSG\nA,-2.83,45.675,4326",
        "name,Longitude (°W),Latitude (°N)\nA,2.83,45.675",
        "name,Longitude - West,LATN\nA,2.83,45.675",
        "name,lon (+E/-W),lat,aspect,wind\nA,-2.83,45.675,S,E",
        "name,lon,,lat\nA,2.83,W,45.675",
        "name,lon,Richtung,lat,Seite\nA,2.83,W,45.675,N",
        "name,lat,lon,Lon E or W\nA,45.675,2.83,W",
        "name,Lat°,Lat′,Lat″,Lon°,Lon′,Lon″\nA,45,40,30,-2,49,48",
        ",lon,lat,crs\nA,-2.83,45.675,WGS84 decimal degrees",
        "name,lon deg,lon min (W),lat deg,lat min\nA,2,49.8,45,40.5",
        "name,lon (d m s),lat (deg min s)\nA,-2 49 48,45 40 30",
        "name,LongW,LatN\nA,2.83,45.675",
        "name,Longitude West,Latitude\nA,2.83 W,45.675",
        "name,lon (west negative),lat (N/S)\nA,-2.83,45.675 N",
        "name,lon,lat,age\n,degrees_west,degrees_north,cal BP\nA,2.83,45.675,1",
        "name,lon,E/W,lat,N/S\nA,2.83,W,45.675,N",
        "name,lon,lat,hemisphere\nA,2.83,45.675,NW",
        "name,lon,lat,Hemisphere\nA,-2.83,45.675,Western",
        "name,lon,lon_dir,lat\nA,2.83,west,45.675",
        "name,lon,,lat,,\nA,2.83,W,45.675,N,",
        "name,LonD,LonM,LonS,EW,LatD,LatM,LatS,NS\nA,2,49,48,W,45,40,30,N",
        "name,lat_deg,lat_min,lat_sec,lon_deg,lon_min,lon_sec\nA,45,40,30,-2,49,48",
        "name,latitude,lat deg,lat decimal min,lon deg,lon decimal min\nA,0,45,40.5,-2,49.8",
        "name,Lat,Min,Sec,Long W,Min.1,Sec.1\nA,45,40,30,2,49,48",
        "name,Lat,,,Long,,\n,°,','',°W,',''\nA,45,40,30,2,49,48",
        f"name,lon (rad),lat_radians\nA,{np.radians(-2.83)},{np.radians(45.675)}",
        f"name,lon,lat,unit\nA,{np.radians(-2.83)},{np.radians(45.675)},rad",
        "name,lon,lat,min,max,count,type,Datum,zone\nA,-2.83,45.675,3,4,7,cave,1.2.2003,4",
        "name,lon,lat,geodeticDatum\nA,-2.83,45.675,not recorded",
    ],
)
def test_headings(text):
    assert places(csv(text)) == near(A=NORTHWEST)


@pytest.mark.parametrize(
    "header", ["Lon E,Lat S", "lon_east,lat_s", "lon (E),lat [deg S]", "Longitude,South latitude"]
)
def test_south_in_a_heading(header):
    assert places(csv(f"name,{header}\nA,2.83,5.675")) == near(A=SOUTHEAST)


@pytest.mark.parametrize(
    ("header", "note"),
    [
        ("POINT_X,POINT_Y", "read as longitude and latitude"),
        ("X_COORD,ycoord", "read as longitude and latitude"),
        ("lon (W),lat", "negative too"),
        ("lon (Paris),lat", "not understood"),
    ],
)
def test_a_guess_gets_a_note(header, note):
    with pytest.warns(DkfemWarning, match=note):
        assert places(csv(f"name,{header}\nA,-2.83,45.675")) == near(A=NORTHWEST)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon (O),lat\n2,45", "hemisphere in 'lon .O.' is unclear"),
        ("lon (west positive),lat\n2,45", "unclear"),
        ("lon (W),lat\n2,45\n-2,46", "both signs"),
        ("lon,lat,hemisphere\n2,45,left", "hemisphere is 'left'"),
        ("lon,lat,E/W\n2 E,45,W", "no readable position"),
        ("lon (km),lat\n2,45", "unit in 'lon .km.' is unclear"),
        ("lon (DMS),lat (DMS)\n2.4948,45.4030", "no readable position"),
        ("lon deg,lon minuti,lat deg,lat minuti\n2,49,45,40", "minutes and seconds"),
        ("lon,E/W,lat\n2,W,45\n3,,45", "line 3 has no readable position"),
        ("lon,,lat,\n2,49,45,40", "minutes and seconds"),
        ("lon,lat,datum\n2,45,WGS84\n2,46,local", "line 3.* datum is 'local'"),
        ("lon_error,lat_error\n2,45", "lacks a header"),
        ("x (m),y (m)\n200,450", "Name its system"),
        ("POINT_X,POINT_Y\n200,450", "Name its system"),
        ("easting,northing,zone\n500000,100000,31", "31N or 31S"),
        ("x (km W),y\n200,450", "westwards"),
        ("lon,lat\n45,2\n46,3", "swapped"),
    ],
)
def test_unclear_coordinates(text, message):
    with pytest.raises(DkfemError, match=message):
        places(csv(text))


@pytest.mark.parametrize(
    "text",
    [
        "name,easting_km,northing_km\nA,450,150",
        "name,x (km),y (m)\nA,450,150000",
        "name,x,y\n,kilometres,kilometres\nA,450,150",
        "name,x,y,units\nA,450,150,km",
        "name,x,y,zone\nA,450000,150000,2",
        "name,POINT_X,POINT_Y\nA,450000,150000",
        "name,Easting (OSGB36),Northing (OSGB36)\nA,450000,150000",
        f"name,x (ft),y (ft)\nA,{450e3 / 0.3048},{150e3 / 0.3048}",
        "name,x,y,crs\nA,{},{},EPSG:3035".format(*converted((45e4, 15e4), 27700, 3035)),
    ],
)
def test_lengths(text):
    assert places(csv(text), BRITAIN) == {"A": pytest.approx([450e3, 150e3], abs=0.01)}


def test_zones_and_datums():
    a, b = converted(NORTHWEST, 4326, 32630), converted(SOUTHEAST, 4326, 32731)
    c = converted((3, 36), 4326, 32631)
    text = "name,easting,northing,UTM zone\nA,{},{},30T\nB,{},{},31S\nC,{},{},31S"
    assert places(csv(text.format(*a, *b, *c))) == near(A=NORTHWEST, B=SOUTHEAST, C=[3, 36])
    text = "name,UTM_E,UTM_N,zone,hemisphere\nB,{},{},31,S"
    assert places(csv(text.format(*b))) == near(B=SOUTHEAST)
    assert places(csv("name,x_utm30n,y_utm30n\nA,{},{}".format(*a))) == near(A=NORTHWEST)
    assert places(csv("name,x,y\nA,{},{}".format(*a)), crs="EPSG:32630") == near(A=NORTHWEST)
    shifted = converted(NORTHWEST, 4230, 4326)
    assert abs(shifted[0] - NORTHWEST[0]) > 1e-3
    for text in "lon_ED50,lat_ED50\nA,{},{}", "lon,lat,datum\nA,{},{},ED 50":
        assert places(csv("name," + text.format(*NORTHWEST))) == near(A=shifted)
    text = "name,easting,northing,zone,datum\nA,{},{},30N,ED50".format(*a)
    assert places(csv(text)) == near(A=converted(a, 23030, 4326))


def test_quotes_in_tab_files():
    rows = ['NA\t"Old mill\t1\t44', "007\tFord\t2\t45", 'C\tPond, 6"\t3\t46', '"D" 2\t"\t4\t47']
    header = "name\tlocality\tdecimalLongitude\tdecimalLatitude\n"
    for text in "\n".join(rows), "\n".join(rows) + "\t\t":
        assert list(places(csv(header + text))) == ["NA", "007", "C", '"D" 2']
    quoted = '"A ""1"""\t"two\nlines\tand a tab"\t1\t44\n"B"\t""\t2\t45'
    assert places(csv(header + quoted)) == near(**{'A "1"': [1, 44], "B": [2, 45]})


def test_quotes_in_comma_files():
    text = 'name,note,x,y\nA,"mill,1,2\nB,,3,4\nC,6",5,6'
    with pytest.raises(DkfemError, match="line 2: a quote"):
        places(csv(text), PLAIN)
    with pytest.raises(DkfemError, match="line 2: a quote"):
        places(csv('name,x,y,note,date,sd\nA,1,2,"mill\nB,3,4,6"'), PLAIN)
    text = 'name,x,y,note,date,sd\nA,1,2,"dug, filled,\nsold",7100,50'
    assert places(csv(text), PLAIN) == {"A": [1, 2]}
    text = 'name,x,y,note\nA,1,2,"dug,\nfilled, lost, found, sold"\nB,3,,'
    with pytest.raises(DkfemError, match="line 4: 'B'"):
        places(csv(text), PLAIN)


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save("sites.xlsx")
    return "sites.xlsx"


def test_spreadsheet():
    rows = [["Sites of 2020"], [], ["Site", "x", "y", "date"], [12, 1.234, "7,5", 7100]]
    rows += [[None, None, None, 6900], ["007", "20", 30, datetime.date(2020, 1, 2)]]
    file = workbook(["A1:D1", "A4:A5", "B4:B5", "C4:C5"], notes=[["Read me"]], sites=rows)
    assert places(file, PLAIN) == {"12": [1.234, 7.5], "007": [20, 30]}


def test_spreadsheet_takes_angles_for_times():
    angles = [datetime.time(2, 49, 48), datetime.timedelta(hours=45.675)]
    assert places(workbook(s=[["name", "lon W", "lat"], ["A", *angles]])) == near(A=NORTHWEST)


def test_unclear_spreadsheets():
    header = ["name", "x", "y"]
    file = workbook(old=[header, ["A", "=1+1", "=2"]], new=[header, ["A", 3, 4]])
    assert places(file, PLAIN, sheet="new") == {"A": [3, 4]}
    with pytest.raises(DkfemError, match='sheet = "old"'):
        places(file, PLAIN)
    with pytest.raises(DkfemError, match=r"row 2: 'A' has no coordinates. A formula"):
        places(file, PLAIN, sheet="old")
    with pytest.raises(DkfemError, match="cannot be read as a spreadsheet"):
        places(csv("PK\3\4 and no more", "sites.xlsx"))


def test_a_table_is_known_by_its_content():
    assert places(csv("name\tx\ty\nA\t3\t4", "sites.xls"), PLAIN) == {"A": [3, 4]}
    os.rename(workbook(s=[["name", "x", "y"], ["A", 3, 4]]), "sites.csv")
    assert places("sites.csv", PLAIN) == {"A": [3, 4]}


def test_open_document_spreadsheet():
    columns = [np.array(["A"], object), *np.array([NORTHWEST]).T]
    pyogrio.raw.write("sites.ods", None, columns, ["name", "lon", "lat"])
    assert places("sites.ods") == near(A=NORTHWEST)


def test_a_merged_heading_above_the_coordinates():
    rows = [[None, "Coordinates (km)"], ["name", "x", "y"], ["A", 450, 200]]
    assert places(workbook(["B1:C1"], s=rows), BRITAIN) == near(A=[450e3, 200e3])


@pytest.mark.parametrize("name", ["sites.shp", "sites.gpkg", "sites.geojson"])
def test_layer_of_points(name):
    points = shapely.points([converted(p, 4326, 3857) for p in (NORTHWEST, SOUTHEAST)])
    columns = [np.array(each, object) for each in (["km"] * 2, ["1", "2"], ["A", "B"])]
    kind = {"geometry_type": "Point", "crs": "EPSG:3857"}
    pyogrio.raw.write(name, shapely.to_wkb(points), columns, ["units", "lat", "Name"], **kind)
    assert places(name) == near(A=NORTHWEST, B=SOUTHEAST)
    with zipfile.ZipFile("all.zip", "w") as archive:
        for file in set(os.listdir()) - {"all.zip"}:
            archive.write(file, f"survey/{file}")
    assert places("all.zip") == near(A=NORTHWEST, B=SOUTHEAST)


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
def test_layer_without_a_system():
    def layer(*point):
        pyogrio.raw.write(
            "s.shp", shapely.to_wkb(shapely.points([point])), [], [], geometry_type="Point"
        )
        return "s.shp"

    with pytest.warns(DkfemWarning, match="read as longitude and latitude"):
        assert [*places(layer(*NORTHWEST)).values()] == [pytest.approx(NORTHWEST)]
    with pytest.raises(DkfemError, match="Name its system"):
        places(layer(200, 450))


def test_features_that_are_no_points():
    shapes = [{"type": "Point", "coordinates": [*NORTHWEST, 9]}, None]
    shapes.append({"type": "LineString", "coordinates": [NORTHWEST, SOUTHEAST]})
    features = [{"type": "Feature", "properties": {}, "geometry": each} for each in shapes]
    file = csv(json.dumps({"type": "FeatureCollection", "features": features}), "s.geojson")
    with pytest.raises(DkfemError, match=r"(?s)feature 2 has no coord.*feature 3.*LineString"):
        places(file)
    with pytest.warns(DkfemWarning, match="2 of 3 were left out"):
        assert places(file, skip=True) == near(**{"feature 1": NORTHWEST})


def test_several_rows_for_one_name():
    assert places(csv("name,x,y\nA,1,2\nB,3,4\nA,1.0,2"), PLAIN) == {"A": [1, 2], "B": [3, 4]}
    text = "name,x,y\nA,1,2\nA,1.01,2\nA,50,2\nA (2),7,7\nA,50,2"
    with pytest.warns(DkfemWarning, match=r"'A \(3\)' in line 4.* like line 3"):
        assert places(csv(text), PLAIN) == {"A": [1, 2], "A (3)": [50, 2], "A (2)": [7, 7]}


MODEL = """places = {}
domain = {{ rectangle = [[0, 0], [200, 100]], size = 10 }}
species.a = {{ count = 1, sigma = 1 }}
"""


def test_all_faults_are_reported_at_once_with_settings_that_work(tmp_path):
    rows = [f"S{k},{k},50" for k in range(100)] + [f"B{k},," for k in range(20)]
    rows += ["odd,1,?", "edge,50,103", "near,50,127.3", "far,50,900"]
    (tmp_path / "study").mkdir()
    csv("name,x,y\n" + "\n".join(rows), "study/sites.csv")
    with pytest.raises(DkfemError) as caught:
        Model.from_file(csv(MODEL.format('"sites.csv"'), "study/m.toml"))
    message = str(caught.value)
    for part in "23 of 124", "20 blank", "120, 121", "line 122: 'odd'", "by 27.3 to 800", "'far'":
        assert part in message
    skip, move = re.findall(r"\{.*?\}", message)
    assert tomllib.loads(f"v = {move}")["v"] == {"file": "sites.csv", "skip": True, "move": 28}
    for settings, count in (skip, 101), (move, 102):
        with pytest.warns(DkfemWarning, match=f"{124 - count} of 124 were left out.*moved") as said:
            found = Model.from_file(csv(MODEL.format(settings), "study/m.toml")).places
        assert (len(found), len(said)) == (count, 1)
    assert found["near"] == pytest.approx([50, 100], abs=0.02)


def test_nothing_moves_further_than_stated():
    file = csv("name,x,y\nA,50,103")
    with pytest.raises(DkfemError, match="3 outside"):
        places(file, PLAIN, move=2)
    with pytest.raises(DkfemError, match="No row is left"):
        places(file, PLAIN, move=2, skip=True)


def test_places_in_the_model_file():
    model = Model.from_file(csv(MODEL.format("{ file = [1, 2], skip = [3, 4] }"), "m.toml"))
    assert model.places["file"].tolist() == [1, 2]
    with pytest.raises(DkfemError, match=r"(?s)2 of 3 .*'c' .* 200 outside.*'b' .* 100 outside"):
        model.replace(places={"a": (1, 1), "b": (300, 1), "c": (400, 1)})


@pytest.mark.parametrize("title", ["count", "n", "individualCount", "Abundance", "No. of agents"])
def test_counts(title):
    assert agents(csv(f"x,y,{title}\n1,1,2\n2,2,0\n3,3,1.0")) == [[1, 1, 3]]


def test_counts_weigh_the_start_without_a_row_for_each_agent():
    def model(count):
        species = Species(positions=csv(f"x,y,count\n10,10,3e12\n50,10,{count}"))
        return Model(PLAIN, sigma=1, species={"a": species})

    start = model(1e12).starts[0]
    assert start.count == 4 * 10**12
    assert np.allclose([start.loads, start.shares] @ PLAIN.points, [20, 10])
    assert model(1e12).description != model(2e12).description


def test_unclear_counts():
    file = csv("x,y,Population\n1,1,2\n3,3,")
    with pytest.raises(DkfemError, match='count = "Population"'):
        agents(file)
    with pytest.raises(DkfemError, match="line 3: Population is ''"):
        agents(file, count="population")
    assert agents(file, count=False) == [[1, 3]]
    assert agents(csv("number,x,y,country\n1,1,1,3\n2,2,2,3\n3,3,3,3")) == [[1, 2, 3]]
    assert agents(csv("x,y,occurrenceStatus\n1,1,ABSENT\n2,2,PRESENT")) == [[2]]


@pytest.mark.parametrize("title", ["scientificName", "Taxon", "state"])
def test_types(title):
    file = csv(f"x,y,{title},type\n1,1,Ovis aries,Event\n2,2,Capra,Event")
    assert agents(file, ["Capra", "Ovis aries"]) == [[2], [1]]


def test_unknown_types():
    file = csv("x,y,scientificName\n1,1,Ovis aries\n2,2,Capra")
    with pytest.raises(DkfemError, match=r"'Ovis aries' is not among .* species = false"):
        agents(file)
    assert agents(file, species=False) == [[1, 2]]
    with pytest.warns(DkfemWarning, match="1 of an unknown type"):
        assert agents(file, ["ovis_aries"], skip=True) == [[1]]


@pytest.mark.parametrize(
    "text",
    [
        ",West,North\nname,lon,lat\nA,2.83,45.675",
        "Table 1\n,°W,\nname,lon,lat\nA,2.83,45.675",
        ",Latitude,,,Longitude,,\nname,deg,min,sec,deg,min,sec\nA,45,40,30,-2,49,48",
        "name,lon,lat,EorW,NorS\nA,2.83,45.675,W,N",
        "name,lon,lat,Hemisphäre\nA,2.83,45.675,W",
        "name,lon,lat,lon_unit\nA,2.83,45.675,degrees_west",
        "name,plot_lon,plot_lat\nA,-2.83,45.675",
        "name,Longitude (western hemisphere),lat\nA,2.83,45.675",
        "name,lon,lat,srid,hem\nA,-2.83,45.675,4326.0,12.5",
        "name,lon_4326,lat_4326\nA,-2.83,45.675",
        "name,lon,lat,geodeticDatum\nA,-2.83,45.675,World Geodetic System 1984",
        "name,lon,lat,geodeticDatum\nA,-2.83,45.675,WGS 84 (assumed)",
        "name,lon,lat,crs\nA,-2.83,45.675,+proj=longlat +datum=WGS84 +no_defs",
        "Degrees west are negative (WGS 84)\nname,lon,lat\nA,-2.83,45.675",
    ],
)
def test_what_stands_round_the_header(text):
    assert places(csv(text)) == near(A=NORTHWEST)


def test_a_system_above_the_coordinates_or_spelled_out():
    shifted = near(A=converted(NORTHWEST, 4230, 4326))
    assert places(csv(",ED50,\nname,lon,lat\nA,-2.83,45.675")) == shifted
    assert places(csv("name,lon,lat,datum\nA,-2.83,45.675,European Datum 1950")) == shifted


@pytest.mark.parametrize(
    ("text", "domain"),
    [
        ("Longitudes in degrees west\nname,lon,lat\nA,2,5", MAP),
        ("name,lon,lat\nA,2,5\n# latitudes are south", MAP),
        ("Sites (datum: ED50)\nname,lon,lat\nA,2,5", MAP),
        ("name,lon,lat,depth,direction\nA,2,5,1,S", MAP),
        ("name,lat,lon,card\nA,5,2,W", MAP),
        ("Coordinates in feet\nname,x,y\nA,450000,200000", BRITAIN),
        ("UTM zone 30N\nname,x,y\nA,450000,200000", BRITAIN),
    ],
)
def test_a_remark_that_is_not_applied_gets_a_warning(text, domain):
    with pytest.warns(DkfemWarning, match="is not applied"):
        places(csv(text), domain)


@pytest.mark.parametrize("title", ["West", "Sites in the south", "Longitudes from 8°W to 8°E"])
def test_a_title_that_says_nothing_of_the_coordinates(title):
    assert places(csv(f"{title}\nlon,lat,name\n2,5,A")) == near(A=[2, 5])


@pytest.mark.parametrize("header", ["name,x (W-E),y (S-N),find", "name,x,y,unit"])
def test_directions_of_axes_and_lettered_units_change_nothing(header):
    assert places(csv(f"{header}\nA,1,2,M\nB,3,4,N"), PLAIN) == {"A": [1, 2], "B": [3, 4]}


@pytest.mark.parametrize(
    ("title", "cells", "names"),
    [
        ("cal_bp", (7100, 7100), ["line 2", "line 3"]),
        ("date", ("2020-05-01", ""), ["line 2", "line 3"]),
        ("grave", (12, 7), ["12", "7"]),
    ],
)
def test_dates_are_no_names(title, cells, names):
    assert list(places(csv(f"x,y,{title}\n1,2,{cells[0]}\n3,4,{cells[1]}"), PLAIN)) == names


@pytest.mark.parametrize("titles", ["deer,wolf", "n_deer,n_wolf", "Deer count,Wolf count"])
def test_a_column_of_counts_for_each_type(titles):
    file = csv(f"x,y,{titles}\n1,1,2,0\n5,1,1,1")
    assert agents(file, ["deer", "wolf"]) == [[1, 1, 5], [5]]


@pytest.mark.parametrize("title", ["n_cases", "No. of birds", "pop_2020", "presence"])
def test_what_may_be_a_count_is_refused_unless_it_is_always_one(title):
    assert agents(csv(f"x,y,{title},N_content\n1,1,1,0.2\n5,1,1,2.5")) == [[1, 5]]
    with pytest.raises(DkfemError, match=f'count = "{title}"'):
        agents(csv(f"x,y,{title}\n1,1,1\n5,1,0"))


def test_types_under_any_heading_and_in_any_case():
    assert agents(csv("x,y,animal\n1,1,Deer\n5,1,Wolf"), ["deer", "wolf"]) == [[1], [5]]
    with pytest.raises(DkfemError, match="'dead' is not among the species"):
        agents(csv("x,y,status\n1,1,ill\n5,1,dead"), ["ill"])
