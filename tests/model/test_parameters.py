"""Parameters and named fields, in every place that takes a number or an expression."""

import json
import pickle
import tomllib

import numpy as np
import pytest
import shapely
from jobs import model_file
from raster_files import pixels_tiff

from dkfem import DkfemError, Domain, Model, PairPotential, Rule, Species, Time, simulate
from dkfem.cli import main

DOMAIN = Domain.rectangle((0, 0), (40, 20), 2)
X, Y = DOMAIN.points.T
FILE = """
[parameters]
growth = { value = 0.02, prior = "loguniform(0.003, 0.05)" }
n = 200
[domain]
interval = [0, 1]
size = 0.1
[motion]
sigma = 0.1
[species.a]
count = "n"
[[rules]]
rule = "a -> 2 a"
rate = "growth"
[time]
end = 1
step = 0.1
"""


def model(domain=DOMAIN, **options):
    return Model(domain, **{"sigma": 1, "species": {"a": Species(5)}} | options)


def written(number):
    """A model with every number written by `number`."""
    return {
        "sigma": number(2),
        "potential": {"times": [0, number(4)], "fields": [number(1), "x"]},
        "pair": PairPotential("exp(-r)", number(3)),
        "species": {
            "a": Species(number(70), near=[number(10), number(8)], spread=number(3)),
            "b": Species(number(9), near={"x": number(5), "y": 4}, sigma=number(0.5)),
            "c": Species(positions=[[number(1), number(2)]], potential=number(6)),
        },
        "rules": [Rule("a + b -> 2 b", number(0.25), number(4))],
        "time": Time(number(8), number(0.5), number(-1), number(2)),
        "places": {"p": [number(3), number(4)]},
        "observe": {
            "arrival_share": number(0.5),
            "share": number(0.25),
            "cluster_radius": number(3),
            "cluster_agents": number(4),
        },
    }


def test_every_number_may_be_an_expression():
    plain = model(**written(lambda value: value)).description
    named = model(**written(lambda value: f"{value / 2}*two"), parameters={"two": 2})
    found = named.description
    assert found.pop("parameters.two") == 2
    assert found.pop("species.c.potential") == "3.0*two" and plain.pop("species.c.potential") == 6
    assert found == plain and (named.potential_at(2, 0) == 6).all()


def test_parameters_reach_every_kind_of_expression(tmp_path):
    heights = pixels_tiff(tmp_path / "h.tif", np.tile([1.0, 3.0], (20, 20)))
    m = model(
        parameters={"k": 2, "edge": "5*k", "r": 100},
        potential={"raster": heights, "expression": "value > k", "scale": "k"},
        pair=PairPotential("k*r", 3),
        species={"a": Species(5, "x < edge")},
        rules=[Rule("a -> 0", "r*x/area")],
        regions={"west": "x < edge"},
    )
    for k, each in (2, m), (0.5, m.replace(parameters={"k": 0.5})):
        share = 0.5 if k == 2 else 1
        assert np.average(each.potential_at(0, 0), weights=DOMAIN.node_measure) == pytest.approx(
            k * share
        )
        assert each.built.pair.energy(1) == pytest.approx(k * (1 - 3))
        assert each.built.starts[0].shares @ X == pytest.approx(2.5 * k, rel=0.1)
        assert each.built.regions["west"] @ DOMAIN.node_measure == pytest.approx(100 * k, rel=0.02)
        assert each.built.rules[0].local_rate() == pytest.approx(100 * X / 800)


def test_a_count_is_rounded():
    m = model(parameters={"n": 4100}, species={"a": Species("0.001*n"), "b": Species("0.57*100")})
    assert [start.count for start in m.built.starts] == [4, 57]


def test_a_landscape_combines_rasters_and_distances(tmp_path):
    cover = pixels_tiff(tmp_path / "cover.tif", np.tile([10.0, 50.0], (20, 20)))
    fields = {
        "forest": {"raster": cover, "expression": "value == 10"},
        "to_coast": {"distance": "boundary"},
        "to_river": {"distance": shapely.LineString([(0, 7), (40, 7)])},
        "cost": "forest + to_river/reach + t*to_coast",
    }
    m = model(fields=fields, parameters={"reach": 4}, potential="2*cost")
    coast, inner = np.minimum.reduce([X, 40 - X, Y, 20 - Y]), (X % 40 > 0) & (Y % 20 > 0)
    assert m.field_at("to_coast") == pytest.approx(coast) and m.built.changes_in_time
    right = 2 * (0.5 + abs(Y - 7) / 4 + 3 * coast)
    assert m.potential_at(0, 3)[inner] == pytest.approx(right[inner])


def test_distances_to_points_polygons_and_a_table(tmp_path):
    (tmp_path / "wells.csv").write_text("name,x,y\nA,10,10\nB,30,4\n")
    shapes = shapely.GeometryCollection([shapely.Point(10, 10), shapely.box(30, -5, 50, 30)])
    fields = {"wells": {"distance": tmp_path / "wells.csv"}, "mixed": {"distance": shapes}}
    m, first = model(fields=fields), np.hypot(X - 10, Y - 10)
    assert m.field_at("wells") == pytest.approx(np.minimum(first, np.hypot(X - 30, Y - 4)))
    assert m.field_at("mixed") == pytest.approx(np.minimum(first, np.maximum(30 - X, 0)))


@pytest.mark.parametrize("d", [1, 3])
def test_the_distance_to_the_boundary_in_other_dimensions(d):
    domain = Domain.interval(0, 1, 0.125) if d == 1 else Domain.box((0, 0, 0), (1, 1, 1), 0.25)
    found = model(domain, fields={"d": {"distance": "boundary"}}).field_at("d")
    assert found == pytest.approx(np.minimum(domain.points, 1 - domain.points).min(axis=1))


def test_the_distance_to_a_river_on_a_map_is_in_km(tmp_path):
    river = {"type": "LineString", "coordinates": [[10, 40], [10, 50]]}
    (tmp_path / "river.geojson").write_text(json.dumps(river))
    domain = Domain.from_outline(shapely.box(8, 44, 12, 46), 20, crs="EPSG:4326")
    found = model(domain, fields={"d": {"distance": tmp_path / "river.geojson"}}).field_at("d")
    lon, lat = np.radians(domain.unproject(domain.points)).T
    right = 6389 * np.arcsin(abs(np.sin(lon - np.radians(10))) * np.cos(lat))
    assert found == pytest.approx(right, rel=0.002, abs=0.01)


def test_a_named_field_is_what_it_would_be_in_place(tmp_path):
    coarse = pixels_tiff(tmp_path / "v.tif", np.random.default_rng(0).random((2, 4)), 10)
    for source in coarse, "x < 11":
        inline, named = (
            model(potential=v, species={"a": Species(5, v)}, regions={"r": v}, fields={"v": source})
            for v in (source, "v")
        )
        assert np.array_equal(inline.potential_at(0, 0), named.potential_at(0, 0))
        assert np.array_equal(inline.built.starts[0].shares, named.built.starts[0].shares)
        assert named.built.regions["r"] == pytest.approx(inline.built.regions["r"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": "mobilty", "parameters": {"mobility": 1}}, "motion.sigma.*mean 'mobility'"),
        ({"sigma": "-k", "parameters": {"k": 1}}, "motion.sigma is -1"),
        ({"sigma": "1/k", "parameters": {"k": 0}}, "motion.sigma is inf"),
        ({"species": {"a": Species("f")}, "fields": {"f": "x"}}, "species.a.count: 'f' is a field"),
        ({"species": {"a": Species("-3")}}, "species.a.count is -3"),
        ({"parameters": {"x": 1}}, "'x' already has a meaning"),
        ({"parameters": {"my rate": 1}}, "cannot be used in an expression"),
        ({"parameters": {"k": True}}, "parameters.k is True"),
        ({"parameters": {"k": 1}, "fields": {"k": 1}}, "Two parameters or fields"),
        ({"parameters": {"a": "b", "b": "a"}}, "'a' and 'b' goes in a circle"),
        ({"fields": {"a": "b", "b": "1 + a"}}, "'a' and 'b' goes in a circle"),
        ({"fields": {"unused": "1 +"}}, "^fields.unused: The expression"),
        ({"fields": {"f": "no.tif"}, "potential": "f"}, "^fields.f: .*does not exist"),
        ({"fields": {"f": "t"}, "regions": {"r": "f > 1"}}, "cannot change in time"),
        ({"species": {"a": Species(1, lambda t: 1.0 * (t > 5))}}, "cannot change in time"),
        ({"fields": {"f": {"distance": "coast"}}}, 'distance is .*"boundary"'),
        ({"fields": {f"f{k}": f"f{k + 1}" for k in range(99)} | {"f99": 1}}, "Too many names"),
        ({"parameters": {"k": {"value": 1, "prior": "gamma(1, 2)"}}}, "one of uniform"),
        ({"parameters": {"k": {"value": 1, "prior": "loguniform(0, 2)"}}}, "0 < a < b"),
        ({"parameters": {"k": {"valeu": 1}}}, "Did you mean 'value'"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(DkfemError, match=words):
        model(**options)


def test_rounding_below_zero_is_zero():
    falling = "0.3 - 0.1*3*x/40"
    m = model(rules=[Rule("a -> 0", falling)], regions={"r": "0.1*3/0.3"})
    assert m.built.rules[0].local_rate().min() == 0 and m.built.regions["r"].max() == 1
    with pytest.raises(DkfemError, match="negative"):
        model(rules=[Rule("a -> 0", f"{falling} - 1e-9")])


def test_a_new_value_keeps_the_prior_and_the_other_parameters(tmp_path):
    path = model_file(tmp_path, FILE)
    first = Model.from_file(path)
    for m in (
        first.replace(parameters={"growth": 0.03}),
        Model.from_file(path, {"parameters.growth": 0.03}),
        Model.from_file(path, {"parameters.growth.value": 0.03}),
    ):
        assert m.parameters == {"growth": 0.03, "n": 200} and m.built.rules[0].rate == 0.03
        assert m.given_parameters["growth"].prior == first.given_parameters["growth"].prior
    with pytest.raises(DkfemError, match="Did you mean 'growth'"):
        first.replace(parameters={"grwoth": 1})
    with pytest.raises(DkfemError, match="Did you mean 'growth'"):
        Model.from_file(path, {"parameters.grwoth": 1})
    assert first.replace(parameters={"s": 3}, sigma="s").sigmas == [3]


def test_a_result_records_the_model_that_was_run(tmp_path):
    import xarray as xr

    path = model_file(tmp_path, FILE)
    options = ["--set", "parameters.growth=0.04", "--set", "motion.sigma=0.2", "--no-pictures"]
    assert main(["run", str(path), "--out", str(tmp_path / "out"), "--quiet", *options]) == 0
    changed = Model.from_file(path).replace(species={"a": Species("2*n", "x")}, sigma=0.3)
    results = xr.load_dataset(tmp_path / "out" / "result.nc"), simulate(changed, end=0.5).dataset
    for data in results:
        again = Model.from_file(model_file(tmp_path, data.attrs["model_file"]))
        assert again.description == json.loads(data.attrs["model"])
    assert tomllib.loads(results[0].attrs["model_file"])["parameters"]["growth"]["value"] == 0.04
    assert json.loads(results[1].attrs["model"])["time.end"] == 0.5
    assert "model_file" not in simulate(changed.replace(potential=lambda x: x[0])).dataset.attrs


def test_the_arguments_read_back_make_the_same_model():
    domain = Domain.from_outline(shapely.box(8, 44, 12, 46), 40, crs="EPSG:4326")
    first = model(
        domain,
        parameters={"k": 2},
        fields={"f": "k*lon"},
        potential="f",
        species={"a": {"count": "k", "near": "home"}},
        rules=[{"rule": "a -> 0", "rate": "k"}],
        places={"home": (9, 45)},
        regions={"r": "f > 20"},
        observe={"share": "1/k"},
    )
    keys = "sigma potential species rules pair time places regions observe galerkin name"
    parts = {key: getattr(first, key) for key in [*keys.split(), "parameters", "fields"]}
    assert first.rules[0].rate == first.species["a"].count == "k"
    for again in Model(domain, **parts), pickle.loads(pickle.dumps(first)):
        assert again.description == first.description
    first.regions.clear()
    assert first.regions == {"r": "f > 20"}


def test_a_parameter_that_an_expression_cannot_see_is_warned_of():
    settings = {"sigma": 1, "species": {"a": Species(1)}, "pair": PairPotential("r*exp(-r)", 3)}
    with pytest.warns(UserWarning, match="'r' is this expression's own variable"):
        Model(DOMAIN, parameters={"r": 0.1}, **settings)


def test_the_recorded_file_keeps_the_order_of_the_parameters(tmp_path):
    model = Model.from_file(model_file(tmp_path, FILE), {"parameters.n": 5})
    assert list(Model.from_file(model_file(tmp_path, model.source)).parameters) == ["growth", "n"]
