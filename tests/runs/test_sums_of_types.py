"""Observables of sums of types, read by a `PointRunner`, against the counts of a `Simulation`."""

import numpy as np
import pytest
from jobs import steps_counted
from recordings import still_model

from dkfem import Domain, Model, Rule, Simulation, Species, Time
from dkfem.results import Recorder
from dkfem.runs.checkpoint import Checkpoints
from dkfem.runs.observables import Arrival, ArrivalOfSum, CountsAt, SharesAt
from dkfem.runs.worker import Unit, Worker
from dkfem.studies.batches import PointRunner
from dkfem.studies.unknowns import Unknowns
from dkfem.support.ending import Signals

pytestmark = pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")

METHODS = ["hybrid", "particles", "galerkin", "pde"]
SEED, STEPS, STEP = 3, 20, 0.1
LINE = Domain.interval(0, 1, 0.0625)
NODES = np.argsort(LINE.points[:, 0])
ROWS = {
    "times": np.array([1.234, 0, 0.3, 0.3, 0.77, 1.9, 0.01]),
    "nodes": NODES[[6, 16, 2, 3, 4, 7, 0]],
}


def spreading(**observe):
    """Types a and b spread from the left, among the type c."""
    return Model(
        LINE,
        parameters={"rate": {"value": 0.01, "prior": "uniform(0, 0.02)"}},
        sigma=0.15,
        species={
            "a": Species(300, density="x < 0.2"),
            "b": Species(300, density="x < 0.2"),
            "c": Species(200),
        },
        rules=[Rule("c -> b", "rate")],
        regions={"left": "x < 0.3"},
        time=Time(STEPS * STEP, STEP),
        observe=observe,
    )


class Runner(PointRunner):
    def observables(self, layout, wanted):
        return wanted


def reply_of(model, method, wanted, checkpoints=None, is_saved=False, check_in=lambda done: 0):
    """What a new worker makes of the run at the middle of the prior."""
    worker = Worker(Runner(model, method, Unknowns.of(model)), checkpoints, Signals())
    unit = Unit("point", (0, np.zeros(1), wanted), SEED, range(1), is_saved)
    (reply,) = worker.run([unit], check_in)
    worker.close()
    assert reply.error is None and "failure" not in reply.output
    return reply


def outcome_of(model, method, *wanted):
    return reply_of(model, method, wanted).output["outcome"]


def history(model, method):
    """The same run's counts, by (step, type, node)."""
    run, counts = Simulation(model, method=method, seed=SEED), []
    for time in model.time.times:
        run.advance(time)
        counts.append(run.counts)
    return np.array(counts)


def at_rows(series):
    """From a series by (step, row), each row at its time."""
    times = STEP * np.arange(STEPS + 1)
    return np.array([np.interp(t, times, series[:, k]) for k, t in enumerate(ROWS["times"])])


@pytest.mark.parametrize("method", METHODS)
def test_counts_and_shares(method):
    model = spreading()
    counts = history(model, method)
    regions = np.array([0, -1, 0, -1, 0, -1, 0])
    weights = np.where(regions[:, None] == 0, model.built.regions["left"], 1)
    found = outcome_of(
        model,
        method,
        CountsAt(types=(0, 2), times=ROWS["times"], regions=regions),
        SharesAt(types=(0,), of=(0, 1), **ROWS),
        SharesAt(types=(0, 1), of=(0, 1, 2), **ROWS),
    ).reshape(3, -1)
    np.testing.assert_allclose(found[0], at_rows((counts[:, 0] + counts[:, 2]) @ weights.T))
    a, b, c = (at_rows(counts[:, s, ROWS["nodes"]]).clip(0) for s in range(3))
    assert (a + b == 0).any()
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(found[1], np.where(a + b > 0, a / (a + b), np.inf))
    np.testing.assert_allclose(found[2], (a + b) / (a + b + c))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("observe", [{"arrival_share": 0.6}, {"arrival_density": 300}])
def test_a_threshold_is_for_the_sum(method, observe):
    model = spreading(**observe)
    counts = history(model, method)
    summed = counts[:, 0] + counts[:, 1]
    needed = np.maximum(
        observe.get("arrival_share", 0) * counts.sum(axis=1),
        observe.get("arrival_density", 0) * LINE.node_measure,
    )
    if counts.dtype.kind == "i":
        needed = np.ceil(needed - 1e-9).clip(1) - 0.5
    expected = np.full(len(NODES), np.inf)
    for node, surplus in enumerate((summed - needed).T):
        for k in np.flatnonzero(surplus >= 0)[:1]:
            expected[node] = k and STEP * np.interp(0, surplus[k - 1 : k + 1], [k - 1, k])
    wanted = ArrivalOfSum(types=(0, 1)), Arrival(0), Arrival(1), ArrivalOfSum((0, 1), NODES[::-2])
    found, a, b, some = np.split(outcome_of(model, method, *wanted), len(NODES) * np.arange(1, 4))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_equal(some, found[NODES[::-2]])
    assert (found < np.minimum(a, b)).any() and np.isinf(found).any()


@pytest.mark.parametrize("method", METHODS)
def test_with_no_threshold_the_earliest_type_counts(method):
    wanted = Arrival(0), Arrival(1), ArrivalOfSum(types=(1,)), ArrivalOfSum(types=(0, 1))
    a, b, only_b, both = outcome_of(spreading(), method, *wanted).reshape(4, -1)
    np.testing.assert_equal(only_b, b)
    np.testing.assert_equal(both, np.minimum(a, b))


@pytest.mark.parametrize("method", ["hybrid", "particles"])
@pytest.mark.parametrize("observe", [{"arrival_share": 0.001}, {"arrival_density": 1}])
def test_visits_count_where_one_agent_is_enough(method, observe):
    wanted = Arrival(0), Arrival(1), ArrivalOfSum(types=(0, 1))
    a, b, both = outcome_of(spreading(**observe), method, *wanted).reshape(3, -1)
    np.testing.assert_equal(both, np.minimum(a, b))
    assert (a < b).any() and (b < a).any()


@pytest.mark.parametrize("method", METHODS)
def test_a_resumed_run_has_the_same_outcome(method, tmp_path):
    model = spreading(arrival_share=0.4)
    wanted = ArrivalOfSum(types=(0, 1)), SharesAt(types=(0,), of=(0, 1), **ROWS)
    checkpoints = Checkpoints(tmp_path, "point.*", {}, every=np.inf)
    with steps_counted() as steps:
        # The run stops between the two steps that the row at time 0.77 needs.
        reply_of(model, method, wanted, checkpoints, check_in=lambda done: int(7 in steps))
    with steps_counted() as steps:
        resumed = reply_of(model, method, wanted, checkpoints, is_saved=True)
    assert steps[0] == 8
    np.testing.assert_equal(resumed.output["outcome"], outcome_of(model, method, *wanted))


@pytest.mark.parametrize(
    ("observable", "last"),
    [
        (ArrivalOfSum(types=(0, 1), nodes=np.array([2, 3])), 3),
        (CountsAt(types=(0, 1), times=np.array([4.5, 1]), regions=np.array([-1, -1])), 5),
        (SharesAt(types=(0,), of=(0, 1), times=np.array([4.5, 1]), nodes=np.array([0, 1])), 5),
        # These wait for both types to die out.
        (ArrivalOfSum(types=(0, 1)), 9),
        (CountsAt(types=(0, 1), times=np.array([15]), regions=np.array([-1])), 9),
        (SharesAt(types=(0,), of=(0, 1), times=np.array([15]), nodes=np.array([0])), 9),
    ],
)
@pytest.mark.parametrize("observe", [{}, {"arrival_share": 0.5}])
def test_a_run_may_end_as_soon_as_all_is_known(observable, last, observe):
    """Both types advance by a node each step, and die out: a at step 7, and b at step 9."""
    recorder = Recorder(still_model(observe=observe), np.arange(11)[::-1], [0])
    observable.prepare(recorder)
    for step in range(last + 1):
        counts = np.outer(step < np.array([7, 9]), np.arange(11)[::-1] <= step).astype(int)
        recorder.record(step, counts[None])
        assert observable.is_known(recorder) == (step == last)
