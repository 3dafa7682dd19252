"""The paper's agent-based model, on the mesh that the density methods use."""

from dkfem.methods.particles.stepper import Particles

__all__ = ["Particles"]
