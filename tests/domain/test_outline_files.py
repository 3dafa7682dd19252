"""Outline files as people save them, and the gmsh session that meshes them."""

import json
import shutil
import signal

import gmsh
import numpy as np
import pyogrio
import pytest
import shapely

from dkfem import DkfemError, Domain

LAND = shapely.box(10, 50, 12, 51) - shapely.box(10.5, 50.25, 11, 50.75)
GEOMETRY = shapely.geometry.mapping(LAND)
FEATURES = {
    "type": "FeatureCollection",
    "features": [
        {"type": "Feature", "geometry": g, "properties": {"name": "Thüringen"}}
        for g in (GEOMETRY, None)
    ],
}


def write(path, shape=LAND, crs="EPSG:4326", **options):
    wkb = np.array([shape.wkb], dtype=object)
    pyogrio.raw.write(path, wkb, [], [], geometry_type=shape.geom_type, crs=crs, **options)
    return path


@pytest.fixture(scope="module")
def expected():
    return Domain.from_outline(LAND, 10, crs="EPSG:4326")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_encoding(tmp_path, expected, encoding):
    path = tmp_path / "LAND.GEOJSON"
    path.write_text(json.dumps(FEATURES, ensure_ascii=False, indent=1), encoding, newline="\r\n")
    assert Domain.from_file(path, 10).digest == expected.digest


@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_gis_files_under_awkward_names(tmp_path, expected, suffix):
    write(tmp_path / f"land{suffix}")
    for path in list(tmp_path.iterdir()):
        path.rename(tmp_path / f"Côte #1!{path.suffix.upper()}")
    domain = Domain.from_file(tmp_path / f"Côte #1!{suffix.upper()}", 10)
    assert (domain.measure, domain.unit) == (pytest.approx(expected.measure), "km")


def test_a_path_may_start_at_the_home_folder(tmp_path, monkeypatch, expected):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "land.json").write_text(json.dumps(GEOMETRY))
    assert Domain.from_outline("~/land.json", 10).digest == expected.digest


def test_raw_degrees_and_a_stated_projection(tmp_path):
    path = tmp_path / "land.json"
    path.write_text(json.dumps(GEOMETRY))
    assert Domain.from_file(path, 0.1, crs="none").measure == pytest.approx(1.75)
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::27700"}}
    path.write_text(json.dumps({**GEOMETRY, "crs": crs}))
    domain = Domain.from_file(path, 0.1)
    assert (domain.measure, domain.unit) == (pytest.approx(1.75), "m")


def test_closed_lines_enclose_land(tmp_path, expected):
    domain = Domain.from_file(write(tmp_path / "coast.shp", LAND.boundary), 10)
    assert domain.measure == pytest.approx(expected.measure)


@pytest.mark.parametrize("lost, message", [(".prj", "Set crs"), (".shx", "land.shx is missing")])
def test_a_shapefile_without_its_companions(tmp_path, lost, message):
    write(tmp_path / "land.shp").with_suffix(lost).unlink()
    with pytest.raises(DkfemError, match=message):
        Domain.from_file(tmp_path / "land.shp", 10)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
@pytest.mark.parametrize("share", [0, 0.1, 0.7])
def test_a_file_cut_short(tmp_path, suffix, share):
    path = write(tmp_path / f"land{suffix}")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(DkfemError, match=f"land{suffix}"):
        Domain.from_file(path, 10)


@pytest.mark.parametrize(
    "text",
    [
        "[1, 2]",
        '{"name": "no map"}',
        '{"type": "Point", "coordinates": [1, 2]}',
        '{"type": "FeatureCollection", "features": []}',
        '{"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [2, 2], [0, 0]]]}',
        '{"type": "Polygon", "coordinates": [[[0, 0], [1, NaN], [2, 2], [0, 0]]]}',
        '{"type": "Polygon", "coordinates": [[0, 0], [1, 0], [2, 2], [0, 0]]}',
    ],
)
def test_json_without_land(tmp_path, text):
    (tmp_path / "land.json").write_text(text)
    with pytest.raises(DkfemError, match=r"land\.json"):
        Domain.from_file(tmp_path / "land.json", 10)


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
def test_a_file_cannot_point_to_another(tmp_path, suffix):
    source = f"<SrcDataSource>{write(tmp_path / 'land.gpkg')}</SrcDataSource>"
    path = tmp_path / f"pointer{suffix}"
    path.write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="land">{source}</OGRVRTLayer></OGRVRTDataSource>'
    )
    with pytest.raises(DkfemError, match="it is not"):
        Domain.from_file(path, 10)
    with pytest.raises(DkfemError, match="only local files"):
        Domain.from_outline(f"/vsizip/{tmp_path}/maps.zip/land{suffix}", 10)


def test_the_users_gmsh_session_neither_matters_nor_changes(expected):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        gmsh.model.add("mine")
        gmsh.model.geo.addPoint(0, 0, 0)
        gmsh.model.geo.synchronize()
        assert Domain.from_outline(LAND, 10, crs="EPSG:4326").digest == expected.digest
        assert (gmsh.model.getCurrent(), gmsh.model.getEntities()) == ("mine", [(0, 1)])
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()


def test_meshing_is_quiet_and_leaves_ctrl_c_alone(capfd):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        Domain.from_outline(LAND, 0.5)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert capfd.readouterr() == ("", "")


def test_zipped_shapefiles(tmp_path, expected):
    def zipped():
        return shutil.make_archive(tmp_path / "download", "zip", tmp_path, "maps")

    (folder := tmp_path / "maps").mkdir()
    with pytest.raises(DkfemError, match="holds no Shapefile"):
        Domain.from_file(zipped(), 10)
    write(folder / "land.v2.shp")
    assert Domain.from_file(zipped(), 10).measure == pytest.approx(expected.measure)
    write(folder / "lake.shp", shapely.box(0, 0, 1, 1))
    with pytest.raises(DkfemError, match="2 layers"):
        Domain.from_file(zipped(), 10)
    chosen = Domain.from_file(zipped(), 10, layer="land.v2")
    assert chosen.measure == pytest.approx(expected.measure)
    path = tmp_path / "download.zip"
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(DkfemError, match="can't be unpacked"):
        Domain.from_file(path, 10)
