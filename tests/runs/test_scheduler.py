"""Dealing out runs, adding them up, stopping in the middle of one, and warning of slow ones."""

import itertools
import signal
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from jobs import KINDS, no_reports, small_model, steps_counted

from dkfem import DkfemError, DkfemWarning, simulate
from dkfem.runs.job import ranks_per_run
from dkfem.runs.scheduler import Tally, _Queue
from dkfem.runs.worker import Reply, Unit
from dkfem.studies.fit.posterior import Sampler
from dkfem.support import display
from dkfem.support.errors import Interrupted


def dealt(costs, workers, batch):
    """Play a stage with these costs by (point, run). Returns its time, and the units done."""
    points, runs = costs.shape
    queue = _Queue([Unit(str(k), k, 0, range(runs)) for k in range(points)], workers)
    busy, done, now = [], [], 0.0
    while queue.units or busy:
        while queue.units and len(busy) < workers:
            units, replies, spent = queue.take(chunked=True), [], 0.0
            for unit in units:
                if spent <= 0.5:
                    replies.append(Reply(unit, finished=True, batch=batch))
                    spent += costs[unit.point, unit.runs].sum()
            busy.append((now + spent + 0.005, now, units, replies))
        busy.sort(key=lambda chunk: -chunk[0])
        now, begun, units, replies = busy.pop()
        queue.settle(units, replies, now - begun)
        done += [reply.unit for reply in replies if reply.unit.runs]
    return now, done


def test_every_run_is_dealt_once():
    rng = np.random.default_rng(0)
    for points, runs, workers, batch in rng.integers(1, 12, (200, 4)).tolist():
        _, done = dealt(rng.lognormal(-4, 2, (points, runs)), workers, batch)
        pairs = sorted((unit.point, run) for unit in done for run in unit.runs)
        assert pairs == list(itertools.product(range(points), range(runs)))


@pytest.mark.parametrize(
    ("shape", "mean", "batch"), [((1, 200), 0.1, 4), ((200, 1), 0.1, 1000), ((5000, 1), 0.002, 9)]
)
def test_uneven_runs_keep_two_workers_busy(shape, mean, batch):
    costs = np.sort(np.random.default_rng(1).exponential(mean, shape), axis=0)
    assert costs.sum() / 2 / dealt(costs, 2, batch)[0] > 0.93


def test_small_runs_stay_in_batches():
    _, done = dealt(np.full((1, 100), 1e-4), 2, 1000)
    assert {unit.runs for unit in done} == {range(50), range(50, 100)}


class Listing(Tally):
    def _restore(self, sums):
        self.listed = list(sums.get("runs", []))

    def _add(self, output):
        self.listed += list(output["runs"])

    def sums(self):
        return {"runs": np.array(self.listed)}


def test_outputs_are_added_in_order_whenever_they_come_and_are_saved():
    blocks, state, left = [range(3 + 2 * k, 5 + 2 * k) for k in range(12)], {}, set(range(3, 27))
    for k in np.random.default_rng(2).permutation(12):
        tally = Listing(range(3, 27), state)
        assert [run for runs in tally.missing() for run in runs] == sorted(left)
        tally.add(blocks[k], {"runs": np.array(blocks[k])}, 1.0)
        state, left = tally.state(), left - set(blocks[k])
    assert tally.is_complete and (tally.listed, tally.seconds) == (list(range(3, 27)), 12)


@pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")
@pytest.mark.parametrize("kind", ["sweep", "comparison", "sensitivity"])
def test_a_signal_in_mid_run_costs_no_step(kind, tmp_path):
    with steps_counted() as unbroken:
        expected = KINDS[kind](seed=3)
    with no_reports():
        with steps_counted(14, signal.SIGINT) as before, pytest.raises(Interrupted, match="saved"):
            KINDS[kind](seed=3, out=tmp_path)
        with steps_counted() as after:
            assert KINDS[kind](out=tmp_path, resume=True).equals(expected)
    assert before[-1] == 4 and before + after == unbroken
    assert not (tmp_path / "checkpoint").exists()


@pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")
def test_a_signal_ends_a_fits_sampling_at_once(tmp_path, monkeypatch):
    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        pytest.fail("The sampling went on.")

    monkeypatch.setattr(Sampler, "explore", signalled)
    with pytest.raises(Interrupted, match="saved"):
        KINDS["fit"](out=tmp_path)
    with steps_counted() as steps, pytest.raises(Interrupted):
        KINDS["fit"](out=tmp_path, resume=True)
    assert steps == []


def with_clock(monkeypatch, ticks):
    """The progress line reads its time from the sums of these."""
    times = itertools.accumulate(ticks)
    monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=lambda: next(times)))


@pytest.mark.parametrize("kind", ["sweep", "comparison", "fit", "sensitivity"])
def test_slow_runs_are_warned_of_before_the_first_has_ended(kind, monkeypatch):
    with_clock(monkeypatch, itertools.repeat(1000.0))
    with warnings.catch_warnings(action="ignore"), steps_counted() as steps:
        warnings.filterwarnings("error", "The runs are slow")
        with pytest.raises(DkfemWarning, match=r"will take about [\d.]+ (h|days)\. Use fewer"):
            KINDS[kind]()
    assert steps == [0, 1, 2, 3, 4]


@pytest.mark.filterwarnings("error")
def test_a_pause_to_compile_is_not_taken_for_slow_runs(monkeypatch):
    with_clock(monkeypatch, itertools.chain([1, 1, 5000, 5000], itertools.repeat(1.1)))
    progress = display.Progress("fit", 500, shown=False, remedy="Use fewer runs")
    for progress.done in range(500):
        progress.update(1)


def test_a_bug_in_a_watch_keeps_its_type():
    with pytest.raises(ZeroDivisionError):
        simulate(small_model(), watch=lambda state: 1 / (3 - state.step))


@pytest.mark.parametrize(
    ("ranks", "runs", "splits", "expected"),
    [(3, 1, True, 3), (3, 1, False, 1), (2, 100, True, 1), (3, 2, True, 1), (8, 2, True, 4)],
)
def test_default_split(ranks, runs, splits, expected):
    assert ranks_per_run(None, ranks, runs, 1000, splits) == expected


@pytest.mark.parametrize(
    ("split", "cells", "splits", "words"),
    [
        (3, 100, True, "does not divide"),
        (2, 100, False, "one rank"),
        (None, 3, True, "more ranks than cells"),
        (0, 100, True, "split is 0"),
    ],
)
def test_impossible_layouts(split, cells, splits, words):
    with pytest.raises(DkfemError, match=words):
        ranks_per_run(split, 4, 1, cells, splits)
