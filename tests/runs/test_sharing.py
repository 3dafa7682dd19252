import numpy as np
import pytest

from dkfem import DkfemError
from dkfem.runs.sharing import deal, ranks_per_run


def test_every_run_is_dealt_once_and_evenly():
    rng = np.random.default_rng(0)
    for points, first, count, groups in rng.integers(1, 12, (300, 4)).tolist():
        runs = range(first, first + count)
        shares = [dict(deal(points, runs, groups, group)) for group in range(groups)]
        for point in range(points):
            assert sorted(run for share in shares for run in share.get(point, ())) == list(runs)
        loads = [sum(map(len, share.values())) for share in shares]
        assert max(loads) - min(loads) <= 1


@pytest.mark.parametrize(
    ("ranks", "tasks", "splits", "expected"),
    [(3, 1, True, 3), (3, 1, False, 1), (2, 100, True, 1), (3, 2, True, 1), (8, 2, True, 4)],
)
def test_default_split(ranks, tasks, splits, expected):
    assert ranks_per_run(None, ranks, tasks, 1000, splits) == expected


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
