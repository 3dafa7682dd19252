"""Means and variances that take one run at a time (Welford) and merge (Chan, Golub, LeVeque)."""

import numpy as np

from dkfem.support.arrays import Array, Floats, Ints
from dkfem.support.jit import compiled


@compiled
def add_samples(samples: Floats, seen: Ints, mean: Floats, squares: Floats) -> None:
    """Take `samples` (row, run, value) into each row's mean and summed squared deviations."""
    for row in range(samples.shape[0]):
        for run in range(samples.shape[1]):
            seen[row] += 1
            sample, centre, spread = samples[row, run], mean[row], squares[row]
            if seen[row] == 1:
                for i in range(sample.size):
                    centre[i] = sample[i]
                continue
            weight = 1.0 / seen[row]
            for i in range(sample.size):
                deviation = sample[i] - centre[i]
                centre[i] += deviation * weight
                spread[i] += deviation * (sample[i] - centre[i])


def merge_moments(mine: tuple[Array, Array, Array], theirs: tuple[Array, Array, Array]) -> None:
    """Pool two (count, mean, summed squared deviations), into the first."""
    seen, mean, squares = mine
    weight = theirs[0] / np.maximum(seen + theirs[0], 1)
    deviation = theirs[1] - mean
    squares += theirs[2] + deviation**2 * seen * weight
    mean += deviation * weight
    seen += theirs[0]


def standard_deviation(seen: Ints, squares: Floats) -> Floats:
    """The sample standard deviation, which is taken as 0 for a single run."""
    if seen.max(initial=0) < 2:
        return np.zeros(squares.shape)
    variance = squares / np.maximum(seen - 1, 1)
    return np.sqrt(variance, out=variance)
