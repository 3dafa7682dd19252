"""Rasters sampled onto a mesh."""

import os
import subprocess
import sys

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray

from dkfem import DkfemError, DkfemWarning, Domain
from dkfem.domain.geo import sample_raster

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

LONLAT = "EPSG:4326"


@pytest.fixture(scope="module")
def land():
    """Astride the Greenwich meridian, where a grid of 0° to 360° has its seam."""
    return Domain.from_outline(shapely.box(-3, 50, 3, 54), 30, crs=LONLAT)


@pytest.fixture(scope="module")
def square():
    return Domain.from_outline(shapely.box(0, 0, 10, 10), 1)


def sample(path, domain, **options):
    return sample_raster(path, domain.points, domain.cells, domain.crs, **options)


def slope(lon, lat):
    return (lon + 180) % 360 - 180 + 2 * lat


def inland(domain):
    return np.setdiff1d(np.arange(len(domain.points)), domain.boundary_facets)


def assert_slope(values, domain, tolerance=0.05):
    """A node's region is not quite centred on it; neighbours differ by about 0.6."""
    error = values - slope(*domain.unproject(domain.points).T)
    assert np.abs(error[inland(domain)]).max() < 2 * tolerance
    assert error[inland(domain)].std() < tolerance
    assert np.abs(error).max() < 0.5


def geotiff(path, function, box, pixels, crs=None, turn=0, **options):
    west, south, east, north = box
    grid = rasterio.Affine((east - west) / pixels, 0, west, 0, (south - north) / pixels, north)
    grid = rasterio.Affine.rotation(turn, ((west + east) / 2, (south + north) / 2)) @ grid
    rows, columns = np.indices((pixels, pixels)) + 0.5
    values = np.reshape(function(*grid @ (columns, rows)), (-1, pixels, pixels))
    layout = {"width": pixels, "height": pixels, "count": len(values), "dtype": values.dtype}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=grid, **layout, **options) as file:
        file.write(values)
    return path


@pytest.mark.parametrize("pixels", [8, 100, 900])
@pytest.mark.parametrize(
    "crs, box, turn",
    [(LONLAT, (-6, 47, 6, 57), 0), ("EPSG:27700", (1e5, -3e5, 10e5, 7e5), 25)],
)
def test_any_projection_and_resolution(tmp_path, land, pixels, crs, box, turn):
    to_lonlat = pyproj.Transformer.from_crs(crs, LONLAT, always_xy=True).transform
    path = geotiff(tmp_path / "v.TIF", lambda *xy: slope(*to_lonlat(*xy)), box, pixels, crs, turn)
    assert_slope(sample(path, land), land)


def test_a_coarse_raster_is_interpolated_exactly(tmp_path, square):
    path = geotiff(tmp_path / "v.tif", lambda x, y: x * y, (-3, -3, 13, 13), 6)
    assert sample(path, square) == pytest.approx(square.points.prod(axis=1), abs=1e-9)


@pytest.mark.parametrize("pixels", [100, 1000])
def test_a_fine_raster_is_averaged(tmp_path, square, pixels):
    def chequers(x, y):
        return (np.floor(x * pixels / 10) + np.floor(y * pixels / 10)) % 2

    values = sample(geotiff(tmp_path / "v.tif", chequers, (0, 0, 10, 10), pixels), square)
    assert np.abs(values - 0.5).max() < 0.12 and values.std() < 0.03


def test_each_node_gets_the_mean_over_its_own_region(tmp_path, square):
    truth = np.random.default_rng(1).random(len(square.points))

    def by_region(x, y):
        return truth[square.nearest_node(np.column_stack([x.ravel(), y.ravel()]))]

    values = sample(geotiff(tmp_path / "v.tif", by_region, (0, 0, 10, 10), 200), square)
    assert np.abs(values - truth).max() < 0.05


def test_scale_offset_and_bands(tmp_path, square):
    def bands(x, y):
        return np.stack([0 * x + 1, 0 * x + 7]).astype("int16")

    path = geotiff(tmp_path / "v.tif", bands, (0, 0, 10, 10), 30)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = (1, 28), (0, -450)
    assert sample(path, square, band=2) == pytest.approx(28 * 7 - 450)
    with pytest.warns(DkfemWarning, match="2 bands"):
        assert sample(path, square) == pytest.approx(1)
    with pytest.raises(DkfemError, match="from 1 to 2"):
        sample(path, square, band=3)


@pytest.mark.parametrize("pixels", [8, 200])
@pytest.mark.parametrize("marker, declared", [(-9999, -9999), (np.nan, None), (-9999, None)])
def test_gaps_never_enter_a_value(tmp_path, square, pixels, marker, declared):
    def holed(x, y):
        return np.where(np.hypot(x - 5, y - 5) < 2.5, marker, 3.0)

    path = geotiff(tmp_path / "v.tif", holed, (0, 0, 10, 10), pixels, nodata=declared)
    options = {}
    if declared is None and marker == -9999:
        options = {"nodata": marker}
        with pytest.warns(DkfemWarning, match="set nodata = -9999"):
            sample(path, square)
    with pytest.warns(DkfemWarning, match="no data for"):
        assert sample(path, square, **options) == pytest.approx(3)
    assert set(sample(path, square, fill=0, **options).round(9)) == {0, 3}


def test_partial_cover_needs_a_choice(tmp_path, square):
    path = geotiff(tmp_path / "v.tif", lambda x, y: x, (0, 0, 6, 10), 60)
    with pytest.raises(DkfemError, match=r"only part.*fill"):
        sample(path, square)
    assert sample(path, square, fill="nearest").max() == pytest.approx(5.9, abs=0.1)


@pytest.mark.parametrize("fill", [None, 0])
def test_a_raster_that_misses(tmp_path, land, fill):
    path = geotiff(tmp_path / "v.tif", slope, (50, -3, 54, 3), 10, LONLAT)
    with pytest.raises(DkfemError, match=r"v\.tif: the raster misses the domain"):
        sample(path, land, fill=fill)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("step", [0.1, 1])
def test_netcdf_from_0_to_360_packed_and_transposed(tmp_path, land, engine, step):
    lon, lat = np.arange(0, 360, step), 58 - 12 * np.linspace(0, 1, int(12 / step)) ** 1.1
    values = slope(lon[:, None], lat)[None]
    data = xarray.DataArray(values, {"time": [0], "Longitude": lon, "lat": lat}, name="height")
    packing = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 100, "_FillValue": -32767}
    data.to_netcdf(tmp_path / "v.nc", engine=engine, encoding={"height": packing})
    assert_slope(sample(tmp_path / "v.nc", land), land)


def test_projected_netcdf_in_km(tmp_path, land):
    crs = pyproj.CRS("EPSG:3035")
    x, y = np.arange(3200, 4100, 10.0), np.arange(2800, 3700, 10.0)
    to_lonlat = pyproj.Transformer.from_crs(crs, LONLAT, always_xy=True).transform
    values = slope(*to_lonlat(*np.meshgrid(1000 * x, 1000 * y)))
    variables = {
        name: (("y", "x"), values, {"grid_mapping": "laea"}) for name in ("rain", "height")
    }
    coordinates = {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})}
    dataset = xarray.Dataset({**variables, "laea": ((), 0, crs.to_cf())}, coordinates)
    dataset.to_netcdf(path := tmp_path / "v.nc", engine="h5netcdf")
    assert_slope(sample(path, land, variable="rain"), land)
    with pytest.raises(DkfemError, match="several variables"):
        sample(path, land)
    with pytest.raises(DkfemError, match="Did you mean 'height'"):
        sample(path, land, variable="hieght")


@pytest.mark.parametrize("kind", ["tif", "scipy", "h5netcdf"])
def test_a_file_cut_short(tmp_path, square, kind):
    path = geotiff(tmp_path / "v", lambda x, y: x, (0, 0, 10, 10), 60)
    if kind != "tif":
        axis = np.linspace(0, 10, 60)
        xarray.DataArray(np.ones((60, 60)), {"y": axis, "x": axis}).to_netcdf(path, engine=kind)
    path.write_bytes(path.read_bytes()[:15_000])
    with pytest.raises(DkfemError, match="cut short"):
        sample(path, square)


def test_a_file_cannot_point_to_another(tmp_path, square):
    real = geotiff(tmp_path / "real.tif", lambda x, y: x, (0, 0, 10, 10), 6)
    band = f"<SimpleSource><SourceFilename>{real}</SourceFilename></SimpleSource>"
    size = 'rasterXSize="6" rasterYSize="6"'
    (tmp_path / "v.tif").write_text(
        f"<VRTDataset {size}><VRTRasterBand>{band}</VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(DkfemError, match="neither a GeoTIFF"):
        sample(tmp_path / "v.tif", square)


def test_a_raster_in_km_is_read_in_silence(tmp_path, land):
    path = geotiff(tmp_path / "km.tif", np.add, (-300, -300, 300, 300), 8, land.crs)
    code = f"""
import os
from dkfem.domain.geo.grids import open_grid
with open_grid({str(path)!r}, None, None) as grid:
    assert "kilomet" in grid.crs and "PROJ_DATA" not in os.environ
"""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PROJ_")}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
