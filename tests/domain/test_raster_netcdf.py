"""NetCDF as the CF conventions define it."""

import h5py
import numpy as np
import pyproj
import pytest
import shapely
import xarray
from raster_files import LONLAT, sample

from dkfem import DkfemError, DkfemWarning, Domain

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

BRITISH = {
    "grid_mapping_name": "transverse_mercator",
    "latitude_of_projection_origin": 49.0,
    "longitude_of_central_meridian": -2.0,
    "scale_factor_at_central_meridian": 0.9996012717,
    "semi_major_axis": 6377563.396,
    "inverse_flattening": 299.3249646,
}


@pytest.fixture(scope="module")
def square():
    return Domain.rectangle((0, 0), (4, 2), 1)


@pytest.fixture(scope="module")
def england():
    return Domain.from_outline(shapely.box(-2, 51, 1, 53), 15, crs=LONLAT)


def netcdf(tmp_path, values, x, y, attrs=(), engine="h5netcdf", **others):
    """`x` and `y` are a name, values and perhaps attributes. Nothing is encoded on the way."""
    variables = {"v": ((y[0], x[0]), values, dict(attrs)), **others}
    dataset = xarray.Dataset(variables, {x[0]: x, y[0]: y})
    dataset.to_netcdf(tmp_path / "v.nc", engine=engine)
    return tmp_path / "v.nc"


def centres_of_regions(domain):
    sums, corners = np.zeros_like(domain.points), domain.points[domain.cells]
    thirds = (15 * corners + 7 * corners.sum(axis=1, keepdims=True)) / 36
    np.add.at(sums, domain.cells, thirds * domain.cell_measure[:, None, None] / 3)
    return sums / domain.node_measure[:, None]


def assert_placed(tmp_path, domain, crs, mapping, unit, size, attrs=(), names="xy"):
    """A ramp on axes whose `unit` is `size` of those of `crs` is found where it belongs."""
    to_crs = pyproj.Transformer.from_crs(domain.crs, crs, always_xy=True).transform
    east, north = to_crs(*centres_of_regions(domain).T)
    x, y = (
        np.linspace(a.min() - np.ptp(a) / 9, a.max() + np.ptp(a) / 9, 150) for a in (east, north)
    )
    axes = [(name, a / size, {"units": unit}) for name, a in zip(names, (x, y[::-1]), strict=True)]
    attrs = {"grid_mapping": "map", **dict(attrs)}
    path = netcdf(tmp_path, x + y[::-1, None], *axes, attrs, map=((), 0, mapping))
    assert sample(path, domain) == pytest.approx(east + north, abs=np.ptp(east) / 1000, rel=0)


PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(1000)}


@pytest.mark.parametrize(
    "dtype, junk, datum, meaning, attrs",
    [
        ("i2", 101, 100, 100, {"valid_range": np.int16([0, 100])}),
        ("i2", -1, 0, 0, {"valid_min": np.int16(0)}),
        ("f4", 0.2, 0.1, 0.1, {"valid_max": 0.1}),
        ("i2", 101, 100, 1050, {"valid_range": np.int16([0, 100]), **PACKED}),
        ("i2", 101, 100, 1050, {"valid_range": np.float32([0.5, 1050]), **PACKED}),
        ("u1", 251, 250, 1, {"valid_range": [0.0, 250.0], "scale_factor": 0.004}),
        ("i1", -5, -6, 250, {"valid_range": np.int8([0, -6]), "_Unsigned": "true"}),
        ("i1", -1, -2, 254, {"_FillValue": np.int8(-1), "_Unsigned": "true"}),
        ("u1", 255, 254, -2, {"_FillValue": np.uint8(255), "_Unsigned": "false"}),
        ("i2", -32767, 5, 5, {}),
        ("u2", 65535, 5, 5, {}),
        ("i4", -2147483647, 5, 5, {}),
        ("f4", 9.96921e36, 5, 5, {}),
        ("i2", 7, -32767, -32767, {"_FillValue": np.int16(7)}),
        ("i2", 8, 0, 0, {"missing_value": [7, 8, 1e20]}),
        ("f4", -99.9, 5, 5, {"missing_value": -99.9}),
        ("f4", -999, 5, 5, {"missing_value": "-999.f"}),
    ],
)
def test_which_values_are_data(tmp_path, square, dtype, junk, datum, meaning, attrs):
    values = np.array([[junk, datum, datum, datum]] * 2, dtype)
    path = netcdf(tmp_path, values, ("x", np.arange(4) + 0.5), ("y", [0.5, 1.5]), attrs)
    total = sample(path, square, fill=3) @ square.node_measure
    assert total == pytest.approx(2 * 3 + 6 * meaning)


def test_a_valid_range_that_could_be_packed_or_not(tmp_path, square):
    attrs = {"valid_range": np.float32([900, 1100]), **PACKED}
    path = netcdf(tmp_path, np.int16([[0, 950]] * 2), ("x", [1, 3]), ("y", [0.5, 1.5]), attrs)
    with pytest.warns(DkfemWarning, match="applied to the unpacked"):
        assert sample(path, square, fill=0) @ square.node_measure == pytest.approx(4000)


@pytest.mark.parametrize("way", [1, -1])
def test_bounds_say_where_pixels_end(tmp_path, square, way):
    x, y = ("x", [0.5, 1.5][::way], {"bounds": "xb"}), ("y", [0.1], {"bounds": "yb"})
    bounds = {"xb": (("x", "n"), [[0, 1], [1, 4]][::way]), "yb": (("y", "n"), [[2, 0]])}
    path = netcdf(tmp_path, [[5.0, 1][::way]], x, y, **bounds)
    assert sample(path, square, fill=0, sloping=False) @ square.node_measure == pytest.approx(16)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize(
    "middle, lon",
    [
        (0, np.r_[0:10, 350:360]),
        (0, np.r_[350:360, 0:10]),
        (0, np.r_[359:349:-1, 9:-1:-1]),
        (0, np.r_[0:150, 300:360]),
        (0, np.r_[0:361]),
        (180, np.r_[-180:-170, 170:181]),
        (180, np.r_[170:180, -180:-170]),
        (180, np.r_[-180:181]),
    ],
)
def test_longitudes_cut_anywhere(tmp_path, engine, middle, lon):
    domain = Domain.from_outline(shapely.box(middle - 4, 0, middle + 4, 4), 100, crs=LONLAT)
    values = np.tile((lon - middle + 180.0) % 360 - 180, (8, 1))
    path = netcdf(tmp_path, values, ("lon", lon * 1.0), ("lat", np.arange(-1.0, 7)), engine=engine)
    east = (domain.unproject(centres_of_regions(domain))[:, 0] - middle + 180) % 360 - 180
    assert sample(path, domain) == pytest.approx(east, abs=0.3)


@pytest.mark.parametrize(
    "unit, size",
    [
        ("km", 1e3),
        ("Kilometres", 1e3),
        ("meters", 1),
        ("100 km", 1e5),
        ("1e3 m", 1e3),
        ("feet", 0.3048),
    ],
)
def test_units_and_false_origin(tmp_path, england, unit, size):
    crs = pyproj.CRS.from_cf(BRITISH | {"false_easting": 4e5, "false_northing": -1e5})
    mapping = BRITISH | {"false_easting": 4e5 / size, "false_northing": -1e5 / size}
    assert_placed(tmp_path, england, crs, mapping, unit, size)


@pytest.mark.parametrize("unit, size", [("km", 1e3 * 3937 / 1200), ("ft", 1)])
def test_wkt_in_survey_feet(tmp_path, england, unit, size):
    crs = pyproj.CRS("+proj=tmerc +x_0=9e6 +datum=WGS84 +units=us-ft")
    assert_placed(tmp_path, england, crs, crs.to_cf(), unit, size)


def test_a_false_origin_left_in_metres(tmp_path, england):
    mapping = BRITISH | {"false_easting": 4e5, "false_northing": -1e5}
    with pytest.warns(DkfemWarning, match="taken as metres"):
        assert_placed(tmp_path, england, pyproj.CRS.from_cf(mapping), mapping, "km", 1e3)


SPHERE = {"semi_major_axis": 6371229.0}
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
POLE = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
CONIC = {"standard_parallel": 40.0, "latitude_of_projection_origin": 50.0}
VIEW = {"perspective_point_height": 35786023.0, "sweep_angle_axis": "x"}


@pytest.mark.parametrize(
    "crs, kind, mapping, unit, size, names",
    [
        (ROTATED, "rotated_latitude_longitude", POLE, "degrees", 1, ("rlon", "rlat")),
        (ROTATED, "rotated_latitude_longitude", POLE, "degrees", 1, ("lon", "lat")),
        (LONLAT, "latitude_longitude", {}, "radians", 180 / np.pi, ("lon", "lat")),
        (
            "+proj=longlat +pm=10 +ellps=WGS84",
            "latitude_longitude",
            {"longitude_of_prime_meridian": 10.0},
            "degrees",
            1,
            ("lon", "lat"),
        ),
        (
            "+proj=lcc +lat_1=40 +lat_2=40 +lat_0=50 +lon_0=5 +R=6371229",
            "lambert_conformal_conic",
            CONIC | SPHERE | {"longitude_of_central_meridian": 5.0},
            "km",
            1e3,
            "xy",
        ),
        (
            "+proj=sinu +lon_0=5 +R=6371229",
            "sinusoidal",
            SPHERE | {"longitude_of_central_meridian": 5.0},
            "m",
            1,
            "xy",
        ),
        (
            "+proj=geos +h=35786023 +sweep=x +datum=WGS84",
            "geostationary",
            VIEW,
            "rad",
            35786023,
            "xy",
        ),
    ],
)
def test_grid_mappings(tmp_path, england, crs, kind, mapping, unit, size, names):
    mapping = {"grid_mapping_name": kind, **mapping}
    assert_placed(tmp_path, england, crs, mapping, unit, size, names=names)


def test_a_grid_mapping_for_each_pair_of_axes(tmp_path, england):
    attrs = {"grid_mapping": "wgs84: lat lon map: x y"}
    mapping = {"spatial_ref": pyproj.CRS("EPSG:3035").to_wkt()}
    assert_placed(tmp_path, england, "EPSG:3035", mapping, "km", 1e3, attrs)


def test_axes_in_metres_on_a_mesh_in_km(tmp_path, england):
    with pytest.warns(DkfemWarning, match="the mesh's coordinates"):
        assert_placed(tmp_path, england, england.crs, {}, "m", 1e-3)


@pytest.mark.parametrize(
    "mapping, unit, message",
    [(BRITISH, "leagues", "'leagues'"), ({"grid_mapping_name": "bonne"}, "m", "unknown kind")],
)
def test_what_cannot_be_placed(tmp_path, england, mapping, unit, message):
    with pytest.raises(DkfemError, match=message):
        assert_placed(tmp_path, england, "EPSG:27700", mapping, unit, 1)


def test_a_curvilinear_grid_is_not_taken_for_degrees(tmp_path, england):
    x, y = ("x", np.arange(60)), ("y", np.arange(60))
    lon = ("y", "x"), np.ones((60, 60))
    path = netcdf(tmp_path, np.ones((60, 60)), x, y, {"coordinates": "lon lat"}, lon=lon, lat=lon)
    with pytest.raises(DkfemError, match="2D coordinate 'lon'"):
        sample(path, england)


def test_a_link_to_another_file_is_not_followed(tmp_path, square):
    path = netcdf(tmp_path, np.ones((2, 2)), ("x", [1, 3]), ("y", [0.5, 1.5]))
    with h5py.File(path, "a") as file:
        file["w"] = h5py.ExternalLink(str(tmp_path / "other.nc"), "v")
    with pytest.raises(DkfemError, match="'w' is kept somewhere else"):
        sample(path, square, variable="w")


def test_longitudes_that_count_westwards(tmp_path, england):
    east, north = np.arange(-3.95, 4, 0.1), ("lat", np.arange(50.05, 54, 0.1))
    values = np.tile(east, (len(north[1]), 1))
    right = sample(netcdf(tmp_path, values, ("lon", east), north), england)
    file = netcdf(tmp_path, values, ("lon", -east, {"units": "degrees_west"}), north)
    assert sample(file, england) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize("marker", [-999, -(2**31)])
def test_a_usual_marker_that_is_not_declared_gets_a_warning(tmp_path, square, marker):
    file = netcdf(tmp_path, [[1.0, marker], [1, 1]], ("x", [1, 3]), ("y", [0.5, 1.5]))
    with pytest.warns(DkfemWarning, match=f"set nodata = {marker}"):
        sample(file, square)
