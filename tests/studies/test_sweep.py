import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jobs import model_file, small_model

from dkfem import DkfemError, Model, Result, simulate, sweep


def test_each_point_is_a_simulation(tmp_path):
    path = model_file(tmp_path)
    vary = {"rules.0.rate": np.array([0.01, 0.03]), "motion.potential": ["0", "x/50"]}
    sweep(path, vary, runs=2, seed=4, out=tmp_path / "out")
    data = xr.load_dataset(tmp_path / "out" / "sweep.nc")
    assert data["totals"].dims == (*vary, "run", "time", "species")
    assert data["points"].dims == ("node", "axis") and data.attrs["format_version"] == 1
    point = {"rules.0.rate": 0.03, "motion.potential": "0"}
    alone = simulate(Model.from_file(path, point), runs=2, seed=4).dataset
    for name in ("totals", "density_mean", "arrival_mean"):
        np.testing.assert_array_equal(data[name].sel(point), alone[name])


def test_meshes_and_times_may_differ(tmp_path):
    vary = {"size": [0.25, 0.125], "step": [0.1, 0.05, 0.02], "end": [0.3, 0.6]}
    data = sweep(small_model, vary, method="pde", out=tmp_path, report=True)
    assert data.sizes["time"] == 37
    decay = 500 * np.exp(-data["end"]) + 0 * data["size"] * data["step"]
    final = data["final_totals"].sel(species="a", run=0, drop=True)
    xr.testing.assert_allclose(final, decay.transpose(*vary))
    coarse = data.sel(size=0.25, step=0.1, end=0.3)
    assert coarse["totals"].dropna("time")["time"].values == pytest.approx([0, 0.1, 0.2, 0.3])
    assert coarse["points"].count() == 5 and (coarse["cells"][4:] == -1).all()
    assert len(pd.read_csv(tmp_path / "sweep.csv")) == 12 * 2
    assert len(list(tmp_path.glob("*.png"))) == 2


def test_a_model_is_swept_over_its_arguments():
    data = sweep(small_model(), {"sigma": [0.1, 0.2]}, seed=2)
    alone = simulate(small_model(), seed=2).dataset
    np.testing.assert_array_equal(data["density_mean"].sel(sigma=0.2), alone["density_mean"])
    assert (data["density_mean"].sel(sigma=0.1) != alone["density_mean"]).any()


def test_a_runaway_point_keeps_those_before_it(tmp_path):
    with pytest.raises(DkfemError, match=r"With rate = 50: Runaway") as caught:
        sweep(lambda rate: small_model("a -> 2 a", rate, 10**12), {"rate": [1, 50, 2]}, seed=1)
    reached = caught.value.result["final_time"].values
    assert reached[0] == 0.5 and 0 < reached[1] < 0.5 and np.isnan(reached[2])


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ({"rules.0.rate": [1, -1]}, "With rules.0.rate = -1"),
        ({"motion.sigm": [1]}, "sigma"),
        ({"motion.sigma": [1, 1.0]}, "more than once"),
        ({"motion.sigma": []}, "no values"),
        ({"motion.sigma": 1}, "Give a list"),
        ({}, "Give keys and values"),
        ({"motion.sigma": range(1, 10**4), "rules.0.rate": range(10**4)}, "OUTPUT_BYTES"),
    ],
)
def test_mistakes_are_found_before_any_work(vary, words, tmp_path):
    with pytest.raises(DkfemError, match=words):
        sweep(model_file(tmp_path), vary, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_sweep_is_not_taken_for_one_result(tmp_path):
    sweep(small_model, {"end": [0.3, 0.6]}, method="pde", out=tmp_path)
    with pytest.raises(DkfemError, match="holds a sweep"):
        Result.open(tmp_path / "sweep.nc")
