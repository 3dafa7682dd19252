"""Density methods against particles on one model, with a verdict for each."""

from dkfem.studies.compare.request import compare

__all__ = ["compare"]
