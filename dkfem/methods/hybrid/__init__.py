"""The Dean–Kawasaki SPDE where agents are many, and whole agents where they are few."""

from dkfem.methods.hybrid.stepper import Hybrid

__all__ = ["Hybrid"]
