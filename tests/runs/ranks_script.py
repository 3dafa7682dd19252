"""Checks that need several ranks, in one launch. Run by test_ranks.py, with a folder to work in."""

import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from jobs import assert_same_data, small_model
from mpi4py import MPI

from dkfem import DkfemError, simulate, sweep
from dkfem.support.errors import Interrupted

world, alone, folder = MPI.COMM_WORLD, {"comm": MPI.COMM_SELF}, Path(sys.argv[1])
last = world.rank == world.size - 1


def with_event(event, end=0.5):
    """A model that calls `event` on the last rank, at the third step of each batch."""

    def potential(x, t):
        if last and 0.05 < t < 0.06:
            event()
        return 0 * x[0]

    return small_model(potential=potential, end=end)


def fail():
    raise DkfemError("No luck.")


def spread_runs_equal_serial_ones():
    for method in ("hybrid", "particles"):
        for runs in (1, 5)[method == "hybrid" :]:
            job = {"method": method, "runs": runs, "seed": 1}
            spread, serial = (simulate(small_model(), **job, **c).dataset for c in ({}, alone))
            np.testing.assert_array_equal(spread["totals"], serial["totals"])
            np.testing.assert_allclose(spread["density_std"], serial["density_std"], atol=1e-9)


def a_split_mesh_agrees():
    split, serial = (simulate(small_model(), method="pde", **c).dataset for c in ({}, alone))
    np.testing.assert_allclose(split["density_mean"], serial["density_mean"], rtol=1e-8)
    assert len(set(world.allgather(split.attrs["seed"]))) == 1
    with pytest.raises(DkfemError, match="more ranks than cells"):
        simulate(small_model(size=1))
    with pytest.raises(DkfemError, match="Runaway") as caught:
        simulate(small_model("a -> 2 a", 50, 10**12), runs=2, split=2)
    assert caught.value.result.dataset["totals"].max() > 1e15


def sweeps_spread():
    spread, serial = (
        sweep(small_model, {"rate": [1, 2, 3]}, seed=1, split=1, **c) for c in ({}, alone)
    )
    assert_same_data(spread, serial)


def one_failure_stops_long_runs():
    with pytest.raises(DkfemError, match="No luck") as caught:
        simulate(with_event(fail, end=25_000), runs=world.size)
    assert caught.value.result.dataset["time"][-1] < 25_000
    with pytest.raises(ZeroDivisionError if last else RuntimeError):
        sweep(lambda n: small_model(count=n // (not last)), {"n": [1]})
    with pytest.raises(DkfemError, match=r"different jobs: rules\.0\.rate"):
        simulate(small_model(rate=1 + world.rank))


def a_signal_to_one_rank_saves_all():
    signals = [signal.SIGTERM]
    model = with_event(lambda: signals and signal.raise_signal(signals.pop()), end=2.5)
    job = {"runs": 3, "seed": 2, "split": 2}
    with pytest.raises(Interrupted):
        simulate(model, out=folder, **job)
    with pytest.raises(DkfemError, match="split was 2 and is now 1"):
        simulate(model, out=folder, resume=True, runs=3, split=1)
    assert any(folder.glob("checkpoint/*.npz"))
    resumed = simulate(model, out=folder, resume=True, **job)
    assert_same_data(resumed.dataset, simulate(model, **job).dataset)


def one_rank_can_stop_a_split_run_that_all_watch():
    seen = []

    def watch(state):
        seen.append(state.counts.sum())
        return last and state.step == 4

    assert simulate(small_model(), watch=watch).dataset.sizes["time"] == 5 and seen == [500] * 5


def split_points_take_over_each_others_set_up():
    model, vary = small_model(size=0.02, count=10**6), {"sigma": [0.1, 0.2, 0.15]}
    data = sweep(model, vary, seed=1, split=2)
    fresh = simulate(model.replace(sigma=0.15), seed=1).dataset
    np.testing.assert_array_equal(data["density_mean"][-1], fresh["density_mean"])


def warnings_come_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        simulate(small_model(), step=0.03, runs=4)
    assert sum("shortened" in str(each.message) for each in caught) == (world.rank == 0)


for check in (
    spread_runs_equal_serial_ones,
    a_split_mesh_agrees,
    sweeps_spread,
    one_failure_stops_long_runs,
    a_signal_to_one_rank_saves_all,
    one_rank_can_stop_a_split_run_that_all_watch,
    split_points_take_over_each_others_set_up,
    warnings_come_once,
):
    check()
print("passed")
