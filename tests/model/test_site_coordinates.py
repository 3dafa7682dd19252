"""The coordinates in a table of sites: angles, headings, units and systems."""

import numpy as np
import pytest
import shapely
from site_files import BRITAIN, MAP, NORTHWEST, PLAIN, SOUTHEAST, converted, csv, near, places
from site_files import in_a_folder as in_a_folder

from dkfem import DkfemError, DkfemWarning, Domain

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")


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


def test_a_site_on_a_dropped_island_is_told_of_bridges():
    land = [shapely.box(0, 0, 4, 4), shapely.box(8, 0, 9, 1)]
    domain = Domain.from_outline(land, 50, crs="EPSG:4326", islands="drop")
    with pytest.raises(DkfemError, match=r"Islands were dropped.*bridges"):
        places(csv("name,lon,lat\nA,2,2\nB,8.5,0.5"), domain)
