"""Which unknowns an outcome depends on: Sobol's indices, and the share that is chance."""

from dkfem.studies.sensitivity.request import sensitivity

__all__ = ["sensitivity"]
