import pytest
from mpi4py import MPI

from dkfem.methods.particles import Particles


@pytest.fixture
def advance():
    """Start some runs of a model and take `steps` steps, by default all. Gives the stepper."""

    def advance(model, runs=(0,), steps=None, seed=1):
        stepper = Particles(model, seed, MPI.COMM_SELF)
        stepper.start(runs)
        for index in range(model.time.steps if steps is None else steps):
            stepper.step(index)
        return stepper

    return advance
