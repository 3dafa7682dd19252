"""Each node gets the mean of the pixels over its region."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from raster_files import LONLAT, geotiff, pixels_tiff, sample

from dkfem import Domain

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")


@pytest.fixture(scope="module")
def plot():
    return Domain.from_outline(shapely.Polygon([(0, 0), (10, 1), (9, 10), (5, 6), (0, 9)]), 1.3)


def overlay(path, domain):
    """The means, from polygons."""
    with rasterio.open(path) as file:
        values, place = file.read(1).ravel(), file.transform
        rows, columns = np.indices(file.shape).reshape(2, -1, 1)
    corners = place @ (np.add(columns, [0, 1, 1, 0]), np.add(rows, [0, 0, 1, 1]))
    pixels = shapely.polygons(np.stack(corners, axis=-1))
    a = domain.points[domain.cells]
    b, c = np.roll(a, 1, axis=1), np.roll(a, 2, axis=1)
    thirds = shapely.polygons(np.stack([a, (a + b) / 2, (a + b + c) / 3, (a + c) / 2], 2)).ravel()
    third, pixel = shapely.STRtree(pixels).query(thirds)
    held = values[pixel] * shapely.area(shapely.intersection(thirds[third], pixels[pixel]))
    return np.bincount(domain.cells.ravel()[third], held) / domain.node_measure


@pytest.mark.parametrize("turn", [0, 25])
@pytest.mark.parametrize("pixels", [1, 5, 16, 90])
def test_means_are_exact_at_any_resolution(tmp_path, plot, pixels, turn):
    def noise(x, y):
        return np.random.default_rng(1).random(x.shape)

    path = geotiff(tmp_path / "v.tif", noise, (-3, -3, 13, 13), pixels, turn=turn)
    assert sample(path, plot, sloping=pixels > 10) == pytest.approx(overlay(path, plot), abs=1e-8)


@pytest.mark.parametrize("layout", [{"tiled": True}, {}])
def test_spikes_count_once_across_tiles_and_batches(tmp_path, layout):
    domain = Domain.rectangle((0, 0), (2100, 1100), 8)
    values = np.zeros((1100, 2100), "uint8")
    values[::31, ::33], values[1023:1025], values[:, 1023:1025] = 1, 2, 3
    nodal = sample(pixels_tiff(tmp_path / "v.tif", values, **layout), domain)
    assert nodal @ domain.node_measure == pytest.approx(values.sum(), rel=1e-10)


def test_a_constant_stays_the_same_to_the_last_digit(tmp_path, plot):
    path = pixels_tiff(tmp_path / "v.tif", np.full((37, 37), 0.1), 0.3)
    assert set(sample(path, plot, fill=5)) == {0.1}


def test_large_pixels_give_a_slope_and_no_steps(tmp_path):
    domain = Domain.rectangle((0, 0), (10, 10), 0.25)
    x, y = domain.points.T
    inner = (np.abs(domain.points - 5) < 4.9).all(axis=1)
    path = geotiff(tmp_path / "v.tif", lambda x, y: x * y, (-3, -3, 13, 13), 6)
    assert sample(path, domain)[inner] == pytest.approx((x * y)[inner], abs=0.01)
    # The two lowest columns of this valley are equal, but no plateau.
    path = geotiff(tmp_path / "v.tif", lambda x, y: (x - 5) ** 2, (-3, -3, 13, 13), 8)
    centres = np.arange(-2, 13, 2)
    assert sample(path, domain)[inner] == pytest.approx(
        np.interp(x, centres, (centres - 5) ** 2)[inner], abs=0.2
    )


@pytest.mark.parametrize("pixels", [3, 6, 9])
def test_slopes_keep_the_total_and_the_range(tmp_path, pixels):
    domain = Domain.from_outline(shapely.box(0, 0, 10, 10), 0.7)
    values = np.random.default_rng(2).integers(-1, 3, (pixels, pixels)).astype("int16")
    nodal = sample(pixels_tiff(tmp_path / "v.tif", values, 10 / pixels, nodata=-1), domain, fill=0)
    assert nodal @ domain.node_measure == pytest.approx(100 * values.clip(0).mean(), rel=1e-8)
    assert 0 <= nodal.min() <= nodal.max() <= 2


def test_the_edge_of_a_plateau_stays_sharp(tmp_path, plot):
    values = np.zeros((5, 5))
    values[2, 2], values[0] = 9, 1
    path = pixels_tiff(
        tmp_path / "v.tif", values[:, [0, 0, 1, 2, 3, 4]].repeat([1, 3, 1, 3, 1], 0), 3, (-6, -9)
    )
    assert sample(path, plot) == pytest.approx(overlay(path, plot), abs=1e-8)


def band_area(south, north, degrees):
    """On the ellipsoid, in m²."""
    height = pyproj.Transformer.from_crs(LONLAT, "EPSG:6933", always_xy=True).transform
    (west, low), (east, high) = height(0, south), height(degrees, north)
    return (east - west) * (high - low)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("step", [0.25, 3])
@pytest.mark.parametrize("middle", [0, 180])
def test_pixels_in_degrees_count_with_their_true_area(tmp_path, middle, step, west):
    domain = Domain.from_outline(shapely.box(middle - 8, 55, middle + 8, 70), 150, crs=LONLAT)
    values = np.zeros((round(18 / step), round(360 / step)), "uint8")
    values[round(9 / step), np.add(round((middle - west) % 360 / step), [-1, 0])] = 1
    nodal = sample(pixels_tiff(tmp_path / "v.tif", values, step, (west, 54), crs=LONLAT), domain)
    assert 1e6 * nodal @ domain.node_measure == pytest.approx(
        band_area(63 - step, 63, 2 * step), rel=1e-3
    )


def test_a_pole(tmp_path):
    square = Domain.rectangle((-1e6, -1.1e6), (1e6, 1e6), 2e5)
    domain = Domain(square.points, square.cells, crs=pyproj.CRS("EPSG:6931").to_wkt())
    values = np.zeros((20, 361))  # the last column repeats the first
    values[0] = 1
    nodal = sample(pixels_tiff(tmp_path / "v.tif", values, 1, (-180, 70), crs=LONLAT), domain)
    assert nodal @ domain.node_measure == pytest.approx(band_area(89, 90, 1) * 360, rel=1e-3)


def test_the_seam_of_a_projected_world(tmp_path):
    domain = Domain.from_outline(shapely.box(175, -20, 185, -10), 100, crs=LONLAT)
    half = np.pi * 6378137
    values = np.full((360, 360), 1000.0)
    values[:, :10], values[:, -10:] = 1, 3
    path = pixels_tiff(tmp_path / "v.tif", values, half / 180, (-half, -half), crs="EPSG:3857")
    nodal = sample(path, domain, fill=1000)
    assert (nodal.min(), nodal.max()) == (1, 3)
    assert nodal @ domain.node_measure / domain.measure == pytest.approx(2, rel=2e-3)
