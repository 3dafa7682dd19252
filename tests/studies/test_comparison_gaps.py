"""The verdicts' error rates, on samples with known laws."""

from collections import Counter

import numpy as np
import pytest

from dkfem.studies.compare.checks import AGREE, DISAGREE, MORE, decide
from dkfem.studies.compare.gaps import Grouped, chance_gap, time_gaps, vector_gaps

RISKS = 0.05, 0.0002
TRIALS = 200


def verdicts(gaps, tolerance, runs):
    return Counter(decide(gap, tolerance, runs, RISKS)[0] for gap in gaps)


def at_most_the_risk(count):
    return count <= RISKS[0] * TRIALS + 3 * np.sqrt(RISKS[0] * TRIALS)


@pytest.mark.parametrize("runs", [10, 40, 200])
def test_equal_times_never_disagree(runs):
    pairs = np.random.default_rng(1).gamma(2.0, size=(TRIALS, 2, runs))
    means, spreads = zip(*(time_gaps(a, b, 1e-3) for a, b in pairs), strict=True)
    assert verdicts(means, 0.05, runs)[DISAGREE] + verdicts(spreads, 0.15, runs)[DISAGREE] <= 1


@pytest.mark.parametrize(("statistic", "tolerance"), [(0, 0.05), (1, 0.15)])
def test_times_at_the_tolerance_rarely_agree_and_equal_ones_do(statistic, tolerance):
    pairs = np.random.default_rng(2).gamma(16.0, size=(TRIALS, 2, 2000))

    def counted(factor):
        gaps = [time_gaps(factor * a, b, 1e-3)[statistic] for a, b in pairs]
        return verdicts(gaps, tolerance, 2000)

    assert counted(1)[AGREE] > 0.95 * TRIALS
    assert at_most_the_risk(counted(1 + tolerance)[AGREE])
    assert at_most_the_risk(counted(1 - tolerance)[AGREE])
    assert counted(1.2 + tolerance)[DISAGREE] > 0.95 * TRIALS


def test_the_runs_that_are_asked_for_mostly_suffice():
    rng = np.random.default_rng(3)
    settled = []
    for _ in range(50):
        verdict, runs = decide(time_gaps(*rng.normal(9, 1, (2, 60)), 1e-3)[1], 0.15, 60, RISKS)
        assert verdict == MORE
        assert 200 < runs < 20_000
        settled.append(decide(time_gaps(*rng.normal(9, 1, (2, runs)), 1e-3)[1], 0.15, runs, RISKS))
    assert sum(verdict == AGREE for verdict, _ in settled) > 35


def test_a_certain_event_takes_enough_runs_to_rule_out_a_rare_exception():
    for runs, verdict in ((45, MORE), (60, AGREE)):
        assert decide(chance_gap(np.ones(runs), np.ones(runs)), 0.05, runs, RISKS)[0] == verdict
    half = np.arange(100) < 50
    assert decide(chance_gap(np.ones(1), half), 0.05, 100, RISKS)[0] == DISAGREE


def fields(rng, mean, runs, common=0.0, nodes=40):
    """Poisson counts, whose level moves together from run to run by the share `common`."""
    level = mean * (1 + common * rng.standard_normal((runs, 1))).clip(0)
    return Grouped.of(rng.poisson(level, (runs, nodes)).astype(float))


@pytest.mark.parametrize("mean", [0.01, 0.3])
def test_the_sampling_floor_is_taken_off_where_nodes_are_mostly_empty(mean):
    rng = np.random.default_rng(4)
    both = [vector_gaps(fields(rng, mean, 100), fields(rng, mean, 100), 1e-9) for _ in range(100)]
    for gaps, tolerance in zip(zip(*both, strict=True), (0.05, 0.15), strict=True):
        assert np.median([gap.raw for gap in gaps]) > 0.1
        assert 25 < sum(gap.value == 0 for gap in gaps) < 75
        assert verdicts(gaps, tolerance, 100)[DISAGREE] == 0


@pytest.mark.parametrize("runs", [10, 20, 33, 60])
@pytest.mark.parametrize("mean", [0.003, 0.1, 30])
def test_equal_laws_do_not_disagree_on_many_nodes_and_few_runs(mean, runs):
    rng = np.random.default_rng(8)
    for gap in vector_gaps(*(fields(rng, mean, runs, nodes=20_000) for _ in "ab"), 1e-9):
        assert gap.bounds(0.001)[0] == 0


@pytest.mark.parametrize(("mean", "common", "runs"), [(2, 0, 400), (1e4, 0.3, 200), (5, 0.2, 300)])
def test_a_field_at_the_tolerance_rarely_agrees(mean, common, runs):
    rng = np.random.default_rng(5)
    gaps = [
        vector_gaps(fields(rng, 1.05 * mean, runs, common), fields(rng, mean, runs, common), 1e-9)[
            0
        ]
        for _ in range(TRIALS)
    ]
    assert at_most_the_risk(verdicts(gaps, 0.05, runs)[AGREE])
    assert verdicts(gaps, 0.05, runs)[DISAGREE] <= 1
    assert np.mean([gap.value**2 for gap in gaps]) == pytest.approx(0.05**2, rel=0.2)


def test_noise_that_is_a_fifth_too_strong_disagrees():
    a, b = np.random.default_rng(6).standard_normal((2, 1000, 200))
    for factor, verdict in ((1.0, AGREE), (1.2, DISAGREE)):
        mean, spread = vector_gaps(Grouped.of(10 + factor * a), Grouped.of(10 + b), 1e-9)
        assert decide(mean, 0.05, 1000, RISKS)[0] == AGREE
        assert decide(spread, 0.15, 1000, RISKS)[0] == verdict
        assert spread.value == pytest.approx(factor - 1, abs=0.015)


def test_groups_of_unequal_size_give_the_moments_of_all_runs():
    values = np.random.default_rng(7).exponential(size=(47, 5))
    assert Grouped.of(values).mean == pytest.approx(values.mean(axis=0))
    assert Grouped.of(values).spread == pytest.approx(values.std(axis=0, ddof=1))
