import csv

import meshio
import numpy as np
import pyproj
import pytest
import rasterio
from recordings import front, result_of, still_model
from shapes import cube

from dkfem import DkfemError, Domain, Result


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_xdmf_reads_back(tmp_path, dimension):
    domain = cube(dimension, 0.25)
    model = still_model(domain, names=("a", "b/&é"))
    result = result_of(model, front(model, [0.02, 0.04]))
    result.to_xdmf(tmp_path / "a: b.xdmf")
    with meshio.xdmf.TimeSeriesReader(tmp_path / "a: b.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        time, fields, _ = reader.read_data(3)
    assert (reader.num_steps, time) == (5, 15)
    assert (points[:, :dimension] == domain.points).all() and (cells.data == domain.cells).all()
    np.testing.assert_equal(fields["b/&é_density"], result.dataset.density_mean.values[3, 1])
    np.testing.assert_equal(fields["b/&é_arrival"], result.dataset.arrival_mean.values[1])


def test_a_geotiff_lies_in_the_right_place(tmp_path):
    crs = pyproj.CRS("+proj=laea +lon_0=35 +lat_0=38 +ellps=WGS84 +units=km")
    grid = Domain.rectangle((-500, -300), (500, 300), 50)
    notched = grid.cells[(grid.points[grid.cells].mean(1) < 0).any(1)]
    model = still_model(Domain(grid.points, notched, crs=crs.to_wkt(), unit="km"))
    lon, lat = model.domain.unproject(model.domain.points).T
    counts = np.tile([lon, lat] * model.domain.node_measure, (1, 21, 1, 1))
    result = result_of(model, counts)
    for species, expected in ("a", 32.0), ("b", 39.5):
        result.to_geotiff(tmp_path / "map.tif", species, "density", pixel=4)
        with rasterio.open(tmp_path / "map.tif") as raster:
            to_map = pyproj.Transformer.from_crs(4326, raster.crs.to_wkt(), always_xy=True)
            land, sea = raster.sample([to_map.transform(32, 39.5), to_map.transform(38, 39.5)])
            assert land[0] == pytest.approx(expected, abs=0.025)
            assert np.isnan(sea[0]) and np.isnan(raster.nodata)
    with pytest.raises(DkfemError, match="larger pixels"):
        result.to_geotiff(tmp_path / "map.tif", pixel=1e-4)


def test_formulas_stay_text_in_csv(tmp_path):
    places = {"=A1": 0.2, "@x": 0.2, "-1+2": 0.2, 'Çatal, "höyük"': 0.2}
    model = still_model(places=places, time={"start": -20, "end": 0, "step": 1})
    result_of(model, front(model, [0.1])).to_csv(tmp_path / "places.csv", "places")
    with open(tmp_path / "places.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))[4:]
    assert [row["place"] for row in rows] == ["'=A1", "'@x", "'-1+2", 'Çatal, "höyük"']
    assert (rows[0]["species"], rows[0]["time_mean"]) == ("b", "-18")


def test_a_tilde_means_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    model = still_model()
    result = result_of(model, front(model, [0.02]))
    result.save("~/result.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert Result.open("~").dataset["totals"].equals(result.dataset["totals"])
