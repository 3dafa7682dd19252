"""Meshes of outlines: their area, parts, quality and place on Earth."""

import numpy as np
import pyproj
import pytest
import shapely
from shapely.affinity import rotate, scale, translate

from dkfem import DkfemError, Domain

LONLAT = "EPSG:4326"
SQUARE = shapely.box(0, 0, 10, 10)


def least_angle(domain):
    corners = domain.points[domain.cells]
    edges = np.roll(corners, -1, axis=1) - corners
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    return np.degrees(np.arccos(-(edges * np.roll(edges, 1, axis=1)).sum(axis=2).min()))


def edge_lengths(domain, edges):
    return np.linalg.norm(np.diff(domain.points[edges], axis=1)[:, 0], axis=1)


def true_area(shape):
    area, _ = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.02))
    return abs(area) / 1e6


def on_land(domain, points):
    return domain.locate(np.array(points, dtype=float))[0] >= 0


def ragged(rng, vertices):
    """An island with detail at every scale, whose coast may cross itself."""
    waves = np.fft.fftfreq(vertices, 1 / vertices)
    modes = rng.normal(size=(vertices, 2)) @ (1, 1j) * 0.25 / np.maximum(np.abs(waves), 2) ** 1.4
    modes[1] = 1
    coast = np.fft.ifft(modes) * vertices
    return shapely.Polygon(np.column_stack([coast.real, coast.imag]))


@pytest.mark.parametrize("size", [0.17, 1, 3])
def test_a_floor_plan_is_met_exactly(size):
    plan = SQUARE - shapely.box(6, 6, 11, 11) - shapely.box(2, -1, 2.5, 4) - shapely.box(6, 1, 8, 3)
    domain = Domain.from_outline(rotate(plan, 20), size)
    assert domain.measure == pytest.approx(plan.area, rel=1e-12)
    assert edge_lengths(domain, domain.boundary_facets).sum() == pytest.approx(plan.length)
    assert domain.size == pytest.approx(size, rel=0.4)
    assert (domain.crs, domain.notes) == (None, ())


def test_needless_vertices_go_and_corners_stay():
    sector = shapely.Point(0, 0).buffer(10, quad_segs=2000) & SQUARE
    domain = Domain.from_outline(sector.segmentize(0.003), 1)
    assert (
        shapely.distance(shapely.MultiPoint(domain.points), shapely.points(np.eye(3, 2) * 10)).max()
        < 1e-9
    )
    assert edge_lengths(domain, domain.boundary_facets).min() > 0.5
    assert domain.measure == pytest.approx(sector.area, rel=1e-6)
    assert least_angle(domain) > 28


@pytest.mark.parametrize("seed", range(6))
def test_a_ragged_coast_keeps_its_area_and_parts(seed):
    rng = np.random.default_rng(seed)
    drawn = translate(ragged(rng, 3000), *rng.uniform(-1e3, 1e3, 2))
    land = shapely.make_valid(drawn, method="structure")
    size = rng.uniform(0.03, 0.2)
    domain = Domain.from_outline(drawn, size)
    assert domain.measure == pytest.approx(land.area, rel=2e-3)
    parts = shapely.get_parts(land)
    in_holes = shapely.contains(
        shapely.union_all(shapely.polygons(shapely.get_exterior_ring(parts))).buffer(-1e-9), parts
    )
    assert (~in_holes).sum() <= domain.components <= len(parts)  # a filled speck may hold an islet
    shore = shapely.points(domain.points[domain.boundary_facets[:, 0]])
    assert shapely.distance(shore, land.boundary).max() < 0.6 * size

    mainland = Domain.from_outline(drawn, size, islands="drop", smooth=True)
    assert mainland.components == 1
    assert least_angle(mainland) > 20
    assert edge_lengths(mainland, mainland.boundary_facets).min() > 0.25 * size


@pytest.mark.parametrize("factor, offset", [(1e-6, 0), (1, 5e6), (1e6, 0)])
def test_scale_and_offset_do_not_matter(factor, offset):
    shape = translate(scale(shapely.Point(0, 0).buffer(1, quad_segs=99), factor, factor), offset)
    domain = Domain.from_outline(shape, 0.1 * factor)
    assert domain.measure == pytest.approx(shape.area, rel=1e-6)
    assert least_angle(domain) > 28


def test_straits_stay_open_and_necks_stay_whole():
    shore = shapely.LineString([(5 + 0.2 * np.sin(9 * y), y) for y in np.linspace(-1, 11, 900)])
    assert Domain.from_outline(SQUARE - shore.buffer(0.01), 1).components == 2
    ends = shapely.box(0, -2, 10, 0) | shapely.box(0, 10, 10, 12)
    assert Domain.from_outline(ends | shore.buffer(0.01), 1).components == 1


def test_a_self_intersection_is_repaired_into_separate_parts():
    domain = Domain.from_outline(shapely.Polygon([(0, 0), (4, 4), (4, 0), (0, 4)]), 0.5)
    assert domain.components == 2
    assert domain.measure == pytest.approx(8, rel=1e-3)
    assert "self-intersection at [2 2]" in domain.notes[0]


def test_overlaps_are_merged_and_z_is_ignored():
    domain = Domain.from_outline([shapely.force_3d(SQUARE, 7), translate(SQUARE, 5)], 1)
    assert (domain.measure, domain.components) == (pytest.approx(150), 1)
    assert "z values" in domain.notes[0] and "Merged 2" in domain.notes[1]


def test_specks_are_filled_but_thin_walls_are_not():
    speck, wall = shapely.Point(2, 2).buffer(0.01), shapely.box(5, 1, 5.01, 9)
    domain = Domain.from_outline(SQUARE - speck - wall, 1)
    assert on_land(domain, [(2, 2), (5.005, 5)]).tolist() == [True, False]
    assert "Filled 1 hole" in domain.notes[0]
    assert least_angle(domain) > 20


@pytest.mark.parametrize(
    "islands, parts, area", [("keep", 3, 104.01), (1, 2, 104), ("drop", 1, 100)]
)
def test_islands(islands, parts, area):
    land = SQUARE | shapely.box(12, 0, 14, 2) | shapely.box(12, 5, 12.1, 5.1)
    domain = Domain.from_outline(land, 1, islands=islands)
    assert (domain.components, domain.measure) == (parts, pytest.approx(area))
    assert ("Dropped" in domain.notes[0]) == (parts < 3)


def test_a_bridge_outlasts_smoothing_and_saves_its_island():
    bridge = {"ends": [[9.5, 5], [14.5, 5]], "width": 0.4}
    options = {"bridges": [bridge], "islands": "drop", "smooth": True}
    domain = Domain.from_outline(SQUARE | shapely.box(14, 2, 20, 8), 1, **options)
    assert domain.components == 1
    assert on_land(domain, [(12, 5), (17, 5), (12, 6)]).tolist() == [True, True, False]


def test_grading():
    patch = {"near": [30, 30], "radius": 3, "size": 0.25}
    domain = Domain.from_outline(shapely.box(0, 0, 100, 100), 1.5, coast_size=0.6, refine=[patch])
    centres = domain.points[domain.cells].mean(axis=1)
    for where, size in [((30, 30), 0.25), ((70, 70), 1.5)]:
        near = np.linalg.norm(centres - where, axis=1) < 3
        assert np.median(domain.cell_size[near]) == pytest.approx(size, rel=0.15)
    assert edge_lengths(domain, domain.boundary_facets) == pytest.approx(0.6, rel=0.02)
    assert domain.measure == pytest.approx(1e4)
    assert least_angle(domain) > 25


@pytest.mark.parametrize("box", [(5, 45, 11, 48), (-75, -55, -65, -40), (10, 70, 60, 85)])
def test_degrees_become_true_areas_in_km(box):
    domain = Domain.from_outline(shapely.box(*box), 40, crs=LONLAT)
    assert domain.unit == "km"
    assert domain.measure == pytest.approx(true_area(shapely.box(*box)), rel=2e-4)
    lonlat = domain.unproject(domain.points)
    assert [*lonlat.min(axis=0), *lonlat.max(axis=0)] == pytest.approx(box, abs=0.01)


@pytest.mark.parametrize(
    "shape, clip",
    [
        (shapely.box(175, -20, 185, -10), None),
        (shapely.Polygon([(175, -20), (-175, -20), (-175, -10), (175, -10)]), None),
        (shapely.box(175, -20, 180, -10) | shapely.box(-180, -20, -175, -10), None),
        (shapely.box(-180, -90, 180, 90), [[175, -20], [-175, -10]]),
    ],
)
def test_the_date_line_is_no_coast(shape, clip):
    domain = Domain.from_outline(shape, 60, crs=LONLAT, clip=clip)
    assert domain.components == 1
    assert domain.measure == pytest.approx(true_area(shapely.box(-5, -20, 5, -10)), rel=3e-4)
    assert on_land(domain, domain.project([[179, -15], [-179, -15]])).all()


def test_a_polar_cap_has_no_seam():
    ring = shapely.Polygon([(lon, -80 + 0.01 * np.cos(lon)) for lon in range(-180, 180, 2)])
    for cap in ring, shapely.box(-180, -90, 180, -80):
        domain = Domain.from_outline(cap, 100, crs=LONLAT)
        assert domain.measure == pytest.approx(np.pi * 1115.4**2, rel=2e-3)
        assert np.linalg.norm(domain.points[domain.boundary_facets], axis=2).min() > 1050


def test_a_projection_keeps_its_units_and_distortion_is_noted():
    shape = shapely.box(5e5, 6e6, 5.1e5, 6.01e6)
    domain = Domain.from_outline(shape, 1000, crs="EPSG:32633")
    assert (domain.measure, domain.unit, domain.notes) == (pytest.approx(1e8), "m", ())
    assert "distorts" in Domain.from_outline(shape, 1000, crs="EPSG:3857").notes[0]


def test_a_missing_size_is_chosen():
    domain = Domain.from_outline(SQUARE, None)
    assert 4000 < len(domain.points) < 7000
    assert "chose 0.15" in domain.notes[0]


@pytest.mark.parametrize(
    "size, options, message",
    [
        (0.01, {"crs": LONLAT}, "Give size in km.*DKFEM_MAX_NODES"),
        (1e-300, {}, "nodes"),
        (1, {"coast_size": 1e-7}, "refined to"),
        (25_000, {"crs": LONLAT}, "larger than all of.*17 would do"),
        (-1, {}, "positive"),
        (1, {"smoth": True}, "Did you mean 'smooth'"),
        (1, {"smooth": 6}, "leaves no land"),
        (1, {"islands": "sink"}, "keep"),
        (1, {"crs": "EPSG:0"}, "not a coordinate system"),
        (1, {"clip": [1, 2, 3]}, "west, south"),
        (1, {"clip": [[20, 20], [30, 30]]}, "holds none"),
        (1, {"clip": [[1, 5], [5, 1]]}, "is empty"),
        (1, {"bridges": [[[5, 5], [15, 5]]]}, r"\[15.0, 5.0\] in bridges"),
        (1, {"bridges": [{"end": 1}]}, "Did you mean 'ends'"),
        (1, {"refine": [{"near": [50, 5], "size": 0.1}]}, "off the map"),
        (1, {"coast_size": 2}, "above size"),
    ],
)
def test_mistakes(size, options, message):
    with pytest.raises(DkfemError, match=message):
        Domain.from_outline(SQUARE, size, **options)


def test_the_world_needs_a_clip_box():
    world = [shapely.box(west, -40, west + 60, 60) for west in (-120, 0, 100)]
    with pytest.raises(DkfemError, match="clip box"):
        Domain.from_outline(world, 100, crs=LONLAT)
