"""When a type counts as having a share of the agents."""

from dkfem.support.arrays import Array

SLACK = 1 - 1e-15
"""A share is shaved by a few roundings, so that 3 agents of 30 are a share of 0.1."""


def has_share(totals: Array, share: float) -> Array:
    """For totals with the type as their last axis, whether each type has at least this share."""
    return (totals >= share * SLACK * totals.sum(axis=-1, keepdims=True)) & (totals > 0)
