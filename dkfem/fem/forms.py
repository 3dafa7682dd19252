"""The terms of the weak form, each beside its equation, and the matrices they give.

For each type, with D = σ²/2 and one white noise W for the motion and one for each rule,

    dρ = ∇·(D ∇ρ + ρ ∇V) dt + σ ∇·(√ρ dW) + Σᵣ νᵣ (aᵣ dt + √aᵣ dWᵣ).

Below, w is a test function, n the outward normal, and ⟨f, g⟩ = ∫ f g over the domain.
"""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import dot, dx, grad
from ufl.core.expr import Expr

from dkfem.arrays import Floats
from dkfem.domain import Domain, per_domain
from dkfem.fem.compiler import compile_form
from dkfem.fem.space import function_space


def mass(rho: Expr, w: Expr) -> ufl.Form:
    """⟨ρ, w⟩"""
    return rho * w * dx


def stiffness(rho: Expr, w: Expr) -> ufl.Form:
    """⟨∇ρ, ∇w⟩"""
    return dot(grad(rho), grad(w)) * dx


@per_domain
def mass_and_stiffness(domain: Domain) -> tuple[Floats, sparse.csr_array]:
    """The lumped mass ∫φᵢ and the stiffness ⟨∇φⱼ, ∇φᵢ⟩, in the domain's order of nodes."""
    space, nodes = function_space(domain, MPI.COMM_SELF)
    rho, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    lumped = np.empty(len(nodes))
    lumped[nodes] = fem.assemble_vector(compile_form(mass(ufl.as_ufl(1.0), w))).array
    matrix = fem.assemble_matrix(compile_form(stiffness(rho, w)))
    columns = nodes.astype(np.int32)[matrix.indices]
    rows = sparse.csr_array((matrix.data, columns, matrix.indptr.astype(np.int32)))
    rows = rows[np.argsort(nodes)]
    rows.sort_indices()
    return lumped, rows
