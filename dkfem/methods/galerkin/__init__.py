"""The paper's scheme: consistent mass, truncated noise, semi-implicit Euler–Maruyama."""

from dkfem.methods.galerkin.stepper import Galerkin

__all__ = ["Galerkin"]
