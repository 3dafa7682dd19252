"""One model at many values of its keys."""

from dkfem.studies.sweep.grid import sweep

__all__ = ["sweep"]
