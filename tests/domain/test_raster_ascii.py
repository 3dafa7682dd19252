"""ESRI ASCII grids."""

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from raster_files import LONLAT, pixels_tiff, sample

from dkfem import DkfemError, Domain

pytestmark = pytest.mark.filterwarnings("error::dkfem.DkfemWarning")

GRID = """ncols 3
nrows 2
xllcorner 10
yllcorner 20
cellsize 2
NODATA_value -1
1.5 -1 16777217
4 0.1 6
"""


def corners(path, text, encoding="utf-8"):
    """The values in the north-west, north, north-east, south-west, south and south-east."""
    path.write_bytes(text.encode(encoding))
    domain = Domain.rectangle((10, 20), (16, 24), 1)
    nodes = domain.nearest_node([(x, y) for y in (23, 21) for x in (11, 13, 15)])
    return sample(path, domain, fill=7, sloping=False)[nodes].tolist()


@pytest.mark.parametrize(
    "old, new",
    [
        ("", ""),
        ("\n", " \r\n"),
        (" ", "\t"),
        (".", ","),
        ("ncols", "\nNCOLS"),
        ("xllcorner 10\nyllcorner 20", "YLLCENTER 21\nXLLCENTER 11"),
        ("cellsize 2", "dx 2\ndy 2.0"),
        ("16777217\n4 ", "\n\n1.6777217E+07 4\n"),
        ("-1", "nan"),
        ("-1", "*"),
        ("-1", "-3.4028234663852886e+38"),
        ("NODATA_value -1\n1.5 -1", "1.5 -9999"),
    ],
)
def test_ways_to_write_one_grid(tmp_path, old, new):
    assert corners(tmp_path / "v.asc", GRID.replace(old, new)) == [1.5, 7, 16777217, 4, 0.1, 6]


@pytest.mark.parametrize("name, encoding", [("v.txt", "utf-8-sig"), ("v.grd", "utf-16")])
def test_names_and_encodings(tmp_path, name, encoding):
    assert corners(tmp_path / name, GRID, encoding) == [1.5, 7, 16777217, 4, 0.1, 6]


@pytest.mark.parametrize(
    "old, new, message",
    [
        (" 6\n", "", "cut short: it has 5 values"),
        ("nrows 2", "nrows 1", "it has 6 values, and its header promises 3 × 1"),
        ("nrows 2", "nrows 100000000000", "cut short"),
        ("0.1", "O.1", "'O.1', which is not a number"),
        ("4 0.1 6", "4,0,6", "Separate the values with spaces"),
        ("cellsize 2\n", "", "no cellsize"),
        ("cellsize 2", "cellsize 0", "not a positive number"),
        ("xllcorner 10", "xllcorner 10\nxllcorner 11", "twice"),
    ],
)
def test_faulty_grids(tmp_path, old, new, message):
    with pytest.raises(DkfemError, match=message):
        corners(tmp_path / "v.asc", GRID.replace(old, new))


@pytest.mark.parametrize(
    "prj",
    [
        None,  # as GDAL writes it
        pyproj.CRS("EPSG:32631").to_wkt(),
        "\ufeffProjection UTM\r\nZone 31\r\nDatum WGS84\r\nUnits METERS\r\nParameters\r\n",
    ],
    ids=["ESRI", "WKT2", "ArcInfo"],
)
def test_it_agrees_with_the_same_grid_as_a_geotiff(tmp_path, prj):
    domain = Domain.from_outline(shapely.box(2, 45, 4, 46), 20, crs=LONLAT)
    values = np.random.default_rng(1).integers(0, 99, (40, 30)).astype("int32")
    layout = {"transform": rasterio.Affine(1e4, 0, 3.5e5, 0, -5e3, 5.15e6), "crs": "EPSG:32631"}
    path = tmp_path / "v.asc"
    with rasterio.open(path, "w", "AAIGrid", 30, 40, 1, dtype="int32", **layout) as file:
        file.write(values, 1)
    if prj:
        (tmp_path / "v.prj").write_text(prj, "utf-8")
    expected = sample(pixels_tiff(tmp_path / "same.tif", values, **layout), domain)
    assert sample(path, domain) == pytest.approx(expected)
    (tmp_path / "v.prj").write_text("UTM, I think")
    with pytest.raises(DkfemError, match=r"\.prj"):
        sample(path, domain)
