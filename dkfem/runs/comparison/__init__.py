"""Density methods against particles on one model, with a verdict for each."""

from dkfem.runs.comparison.request import compare

__all__ = ["compare"]
