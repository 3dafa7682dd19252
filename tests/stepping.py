"""Stepping a method directly, and the tolerances of statistical tests."""

import numpy as np
from mpi4py import MPI

from dkfem import Domain, methods


def cube(dimension, cells, width=1.0):
    if dimension == 1:
        return Domain.interval(0, width, width / cells)
    make = Domain.rectangle if dimension == 2 else Domain.box
    return make([0] * dimension, [width] * dimension, width / cells)


def history(model, runs=1, method="hybrid", seed=1, comm=MPI.COMM_SELF):
    """Counts by (run, species, node) after each step, in the domain's order of nodes."""
    stepper = methods.stepper(method)(model, seed, comm)
    stepper.start(range(runs) if isinstance(runs, int) else runs)
    order = np.argsort(np.concatenate(comm.allgather(stepper.nodes)))
    for index in range(model.time.steps):
        stepper.step(index)
        yield np.concatenate(comm.allgather(stepper.counts()), axis=2)[:, :, order]


def final(model, *args, **options):
    for counts in history(model, *args, **options):  # noqa: B007
        pass
    return counts


def assert_mean(samples, expected, bias=0.0, errors=4):
    """The mean over the first axis is within `errors` standard errors, plus a relative bias."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    allowed = errors * error + bias * np.abs(expected)
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= allowed), (
        samples.mean(axis=0),
        expected,
        allowed,
    )
