import json

import numpy as np
import pytest
from master_equation import mean_field, mixed
from stepping import history

import dkfem
from dkfem import DkfemError, Domain, Model, Rule, Species, Time
from dkfem.runs.advice import advise

N = 10**9
MODELS = {
    "growth": ([("A -> 2 A", 0.03)], {"A": 10}, 600),
    "outbreak": ([("S + I -> 2 I", 3 / N), ("I -> R", 1)], {"S": N, "I": 100, "R": 0}, 30),
    "threshold": ([("S + I -> 2 I", 1.05 / N), ("I -> R", 1)], {"S": N, "I": 10**5, "R": 0}, 200),
    "latent": (
        [("S + I -> E + I", 1.1 / N), ("E -> I", 1), ("I -> R", 1)],
        {"S": N, "E": 0, "I": 10**5, "R": 0},
        250,
    ),
    "cycles": (
        [("H -> 2 H", 1), ("L + H -> 2 L", 1 / N), ("L -> 0", 1)],
        {"H": N, "L": N // 2},
        30,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_step_leaves_about_one_percent_and_no_warning(name):
    rules, start, _ = MODELS[name]
    model = mixed(*MODELS[name], cells=1)
    exact = mean_field(rules, start, model.time.times)[1:]
    totals = np.array([counts[0].sum(axis=1) for counts in history(model, 1, "pde")])
    assert 0.001 < np.max(np.abs(totals - exact) / exact.max(axis=0)) < 0.012
    assert advise(model, "hybrid") == []


@pytest.mark.parametrize(
    ("name", "step", "order"), [("growth", 3, 1), ("threshold", 0.05, 1), ("latent", 0.5, 2)]
)
def test_an_error_that_builds_up_is_warned_of(name, step, order):
    (message,) = advise(mixed(*MODELS[name], step, order=order), "hybrid")
    assert "builds up" in message


def line(time, rate=0.0, **more):
    rules = [Rule("a -> b", rate), Rule("b -> a", rate)]
    species = {"a": Species(50), "b": Species(0)}
    return Model(
        Domain.interval(0, 1, 0.5), sigma=1, species=species, rules=rules, time=time, **more
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(30))
def test_the_step_lands_on_the_end_and_on_the_snapshots(seed):
    rng = np.random.default_rng(seed)
    every = rng.choice([1, 7, 0.3, np.pi]) * 10.0 ** rng.integers(-6, 6)
    start, count = every * rng.choice([0, -17.5]), int(rng.integers(1, 300))
    given = Time(start + count * every, start=start, save_every=every)
    time = line(given, rng.choice([0, 0.1, 9]) / every).time
    assert time.steps >= 100
    np.testing.assert_allclose(np.diff(time.times[time.snapshots]), every, rtol=1e-6)


def test_the_step_follows_the_model_and_is_a_round_number():
    model = line(Time(50), "k", parameters={"k": 0.01})
    assert (model.time.step, model.replace(parameters={"k": 1.9}).time.step) == (0.5, 0.1)
    assert line(Time(50), 1.9).replace(time=Time(50, order=1)).time.step == 0.01
    assert line(Time(50), potential="x*sin(2*pi*t)").time.step < 0.03


def test_a_result_records_the_step_and_says_that_it_was_chosen(capsys):
    result = dkfem.simulate(line(None, 0.01), end=50, progress=True)
    assert json.loads(result.dataset.attrs["model"])["time.step"] == 0.5
    assert "takes 100 steps of 0.5" in capsys.readouterr().out
    assert "takes 100 steps of 0.5" in repr(result)
    assert "takes" not in repr(dkfem.simulate(line(Time(50, 0.5))))


def test_the_points_of_a_sweep_share_the_shortest_step():
    model = line(Time(20), "k", parameters={"k": 1})
    data = dkfem.sweep(model, {"parameters.k": [0.1, 3.9, 1]}, method="pde")
    assert data["time"][1] == 0.05 and data["totals"].notnull().all()


def test_a_job_with_a_free_step_resumes_with_the_one_that_it_began_with(tmp_path):
    first = dkfem.simulate(line(Time(6, 0.3), 0.1), out=tmp_path, seed=1)
    again = dkfem.simulate(line(Time(6), 0.1), out=tmp_path, resume=True)
    assert again.totals().equals(first.totals())
    with pytest.raises(DkfemError, match=r"time.order was 2 and is now 1"):
        dkfem.simulate(line(Time(6, order=1), 0.1), out=tmp_path, resume=True)


@pytest.mark.parametrize("order", [0, 3, 1.5, "2", True, None])
def test_only_two_orders_exist(order):
    with pytest.raises(DkfemError, match="1 for the paper's step"):
        Time(1, order=order)


def test_asking_for_the_automatic_step_by_name_says_how_to_get_it():
    with pytest.raises(DkfemError, match=r"time\.step is 'auto'\. Leave it out"):
        line(Time(1, "auto"))
    assert line(Time(1, "auto"), parameters={"auto": 0.5}).time.step == 0.5
