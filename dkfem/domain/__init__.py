"""Where the agents live: meshes, outlines, projections, and locating points."""

from dkfem.domain.domain import Domain
from dkfem.domain.memo import per_domain

__all__ = ["Domain", "per_domain"]
