"""The two-type SPDE as one would write it in plain DOLFINx.

For each type and step: draw the normals, `assemble_vector`, and solve with an LU factorisation
that is made once. The rule is local, which spares this script the sum over the radius.
"""

from mpi4py import MPI  # isort: skip

import time

import basix.ufl
import exchange
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from ufl import dot, dx, grad

case = exchange.case()
dt, sigma = case["dt"], case["sigma"]
triangle = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
grid = mesh.create_mesh(MPI.COMM_SELF, np.array(case["cells"]), triangle, np.array(case["points"]))
space = fem.functionspace(grid, ("Lagrange", 1))
u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

potential = fem.Function(space)
nodes = grid.geometry.input_global_indices[grid.geometry.dofmaps[0]]
potential.x.array[space.dofmap.list] = np.array(case["potential"])[nodes]

motion = dot(sigma**2 / 2 * grad(u) + u * grad(potential), grad(v))
matrix = assemble_matrix(fem.form((u * v + dt * motion) * dx))
matrix.assemble()
ksp = PETSc.KSP().create(grid.comm)
ksp.setOperators(matrix)
ksp.setType("preonly")
ksp.getPC().setType("lu")

measure = assemble_vector(fem.form(v * dx)).array.copy()
densities = [fem.Function(space), fem.Function(space)]
for density, count in zip(densities, case["counts"], strict=True):
    density.x.array[:] = count / measure.sum()

flux_noise = fem.Function(fem.functionspace(grid, ("DG", 0, (2,))))
rule_noise = fem.Function(fem.functionspace(grid, ("DG", 0)))
white = ufl.sqrt(dt / ufl.CellVolume(grid))
rate = case["rate"] * np.pi * case["radius"] ** 2 * ufl.max_value(densities[0] * densities[1], 0)
converted = dt * rate + ufl.sqrt(rate) * white * rule_noise
loads = [
    fem.form(
        (
            (density + sign * converted) * v
            - sigma * ufl.sqrt(ufl.max_value(density, 0)) * white * dot(flux_noise, grad(v))
        )
        * dx(degree=2)
    )
    for density, sign in zip(densities, (-1, 1), strict=True)
]
vectors = [assemble_vector(load) for load in loads]
rng = np.random.default_rng(1)


def step():
    rng.standard_normal(out=rule_noise.x.array)
    for vector, load in zip(vectors, loads, strict=True):
        rng.standard_normal(out=flux_noise.x.array)
        vector.zeroEntries()
        assemble_vector(vector, load)
    for vector, density in zip(vectors, densities, strict=True):
        ksp.solve(vector, density.x.petsc_vec)
    return [float(measure @ density.x.array) for density in densities]


def trial():
    started = time.perf_counter()
    for _ in range(case["steps"]):
        totals = step()
    return {"seconds": (time.perf_counter() - started) / case["steps"], "totals": totals}


exchange.serve(trial)
