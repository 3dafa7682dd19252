"""Taking a model through time: the simulator, ensembles over MPI, checkpoints and warnings."""

from dkfem.runs.simulation import simulate

__all__ = ["simulate"]
