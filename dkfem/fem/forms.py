"""The terms of the weak form, each beside its equation, and the matrices they give.

For each type, with D = σ²/2, the drift v, and white noises W for the motion and for each rule,

    dρ = ∇·(D ∇ρ + ρ ∇V − ρ v) dt + ∇·(σ √ρ dW) + Σᵣ νᵣ (aᵣ dt + √aᵣ dWᵣ).

Below, w is a test function, n the outward normal, and ⟨f, g⟩ = ∫ f g over the domain.
"""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import dot, dx, grad
from ufl.core.expr import Expr

from dkfem.domain import Domain
from dkfem.fem.compiler import compile_form
from dkfem.fem.space import function_space
from dkfem.support.arrays import Floats
from dkfem.support.cache import cached_per_owner

# A square root has no polynomial degree. This one is exact where the density is constant.
_ROOT_DEGREE = 2


def mass(rho: Expr, w: Expr) -> ufl.Form:
    """⟨ρ, w⟩"""
    return rho * w * dx


def stiffness(rho: Expr, w: Expr, diffusivity: Expr | float = 1) -> ufl.Form:
    """⟨D ∇ρ, ∇w⟩"""
    return diffusivity * dot(grad(rho), grad(w)) * dx


def advection(rho: Expr, velocity: Expr, w: Expr) -> ufl.Form:
    """−⟨ρ v, ∇w⟩, which is ⟨∇·(ρ v), w⟩ if no flux crosses the boundary."""
    return -rho * dot(velocity, grad(w)) * dx


def absorption(rho: Expr, sink: Expr, w: Expr) -> ufl.Form:
    """⟨κ ρ, w⟩ at the nodes. A huge κ holds ρ at zero."""
    return sink * rho * w * dx(scheme="vertex", degree=1)


def drift(rho: Expr, potential: Expr, w: Expr) -> ufl.Form:
    """⟨ρ ∇V, ∇w⟩, which is −⟨∇·(ρ ∇V), w⟩ if no flux crosses the boundary."""
    return rho * dot(grad(potential), grad(w)) * dx


def boundary_drift(rho: Expr, potential: Expr, w: Expr, ds: ufl.Measure) -> ufl.Form:
    """−∮ ρ ∇V·n w, which the condition ∇ρ·n = 0 leaves open."""
    return -rho * dot(grad(potential), _normal(w)) * w * ds


def boundary_advection(rho: Expr, velocity: Expr, w: Expr, ds: ufl.Measure) -> ufl.Form:
    """∮ ρ v·n w, likewise."""
    return rho * dot(velocity, _normal(w)) * w * ds


def diffusion_noise(rho: Expr, sigma: Expr, dw: Expr, w: Expr) -> ufl.Form:
    """−⟨σ √ρ ΔW, ∇w⟩"""
    return -sigma * _root(rho) * dot(dw, grad(w)) * dx(degree=_ROOT_DEGREE)


def boundary_noise(rho: Expr, sigma: Expr, dw: Expr, w: Expr, ds: ufl.Measure) -> ufl.Form:
    """σ ∮ √ρ ΔW·n w, which the condition ∇ρ·n = 0 leaves open."""
    return sigma * _root(rho) * dot(dw, _normal(w)) * w * ds(degree=_ROOT_DEGREE)


def interaction(rho: Expr, rate: Expr, w: Expr) -> ufl.Form:
    """⟨a, w⟩ with a = ρ Λ, where Λ is the rate for one agent: γ times its triggers in range."""
    return rho * rate * w * dx


def interaction_noise(rho: Expr, rate: Expr, dw: Expr, w: Expr) -> ufl.Form:
    """⟨√a ΔW, w⟩"""
    return _root(rho * rate) * dw * w * dx(degree=_ROOT_DEGREE)


def _root(clipped: Expr) -> Expr:
    """The root of what was clipped at the nodes, and can be negative only by rounding."""
    return ufl.sqrt(ufl.algebra.Abs(clipped))


def _normal(w: Expr) -> Expr:
    return ufl.FacetNormal(ufl.domain.extract_unique_domain(w))


@cached_per_owner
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
