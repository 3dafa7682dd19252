"""Where the agents live: meshes, outlines, projections, and locating points."""

from dkfem.domain.domain import Domain

__all__ = ["Domain"]
