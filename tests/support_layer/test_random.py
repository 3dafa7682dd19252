import numba
import numpy as np
import pytest
from scipy import stats

from dkfem.support import random


def start(*key):
    return np.uint64(random.stream(*key))


@numba.njit
def draws(s, n, p, count):
    """Binomial numbers, or Poisson ones of mean p if n is zero."""
    out = np.empty(count, np.int64)
    for k in range(count):
        s, out[k] = random.binomial(s, n, p) if n else random.poisson(s, p)
    return out


def test_normals_are_normal_and_independent():
    z = np.empty(1_000_001, np.float32)
    random.fill_normals(start(1, 0, 0, 0), z)
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert np.mean(np.abs(z) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.2)
    for lag in (1, len(z) // 2):
        for power in (1, 2):
            assert abs(np.corrcoef(z[:-lag] ** power, z[lag:] ** power)[0, 1]) < 0.006


def test_every_part_of_the_key_gives_another_stream():
    keys = np.indices((4, 4, 4, 4)).reshape(4, -1).T
    states = np.array([start(*key) for key in keys - [0, 0, 1, 0]])
    assert len(set(states)) == len(keys)
    assert stats.kstest([random.uniform(s)[1] for s in states], "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (20, 0.9), (190, 0.5), (210, 0.5), (10**12, 3e-12), (10**12, 0.2), (6000, 0.01)]
    + [(0, mean) for mean in (0.02, 7.0, 49.0, 51.0, 1e11)],
)
def test_counts_have_their_distribution(n, p):
    law = stats.binom(n, p) if n else stats.poisson(p)
    drawn = draws(start(2, 0, 0, 0), n, p, 200_000)
    cuts = np.unique(np.quantile(drawn, np.linspace(0.001, 0.999, 30)).round())
    gaps = np.searchsorted(np.sort(drawn), cuts, side="right") / len(drawn) - law.cdf(cuts)
    assert np.abs(gaps).max() < 1.95 / np.sqrt(len(drawn))  # Kolmogorov's 0.1% level
    assert drawn.mean() == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(len(drawn)))
