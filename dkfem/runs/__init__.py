"""The time loop, and what is built on it: ensembles over MPI, sweeps and checkpoints."""

from dkfem.runs.comparison import compare
from dkfem.runs.simulation import simulate
from dkfem.runs.sweeps import sweep

__all__ = ["compare", "simulate", "sweep"]
