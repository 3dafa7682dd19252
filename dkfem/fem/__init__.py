"""Forms, hop rates, sums over a radius and the linear solver."""

from dkfem.support.surroundings import start_petsc

start_petsc()  # before any import of DOLFINx or petsc4py does
