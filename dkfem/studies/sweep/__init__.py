"""One model at many values of its keys."""

from dkfem.studies.sweep.study import sweep

__all__ = ["sweep"]
