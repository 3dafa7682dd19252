"""The lowest Dirichlet eigenfunctions of the Laplacian, orthonormal in L²."""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import numpy as np
import ufl
from petsc4py import PETSc
from scipy.special import spherical_jn

from dkfem.domain import Domain
from dkfem.fem import forms
from dkfem.fem.assembly import Space
from dkfem.fem.compiler import compile_form
from dkfem.support.arrays import Floats
from dkfem.support.cache import cached_per_owner
from dkfem.support.errors import DkfemError
from dkfem.support.limits import check_limit

_REMEDY = 'Set fewer galerkin.modes or galerkin.noise = "cell"'


@cached_per_owner
def sines(domain: Domain, count: int) -> Floats:
    """√(2/L) sin(π m x/L) on each piece of a line, as (mode, cell, corner) in single precision.

    Each is projected on the linear functions of each cell, which keeps its integral against every
    test function. Nodal values would not: the mode with m cells is zero at every node.
    """
    entries = 2 * count * len(domain.cells)
    cause = f"{count} noise modes on {len(domain.cells)} cells take {entries:.3g} numbers"
    check_limit("kernel_entries", entries, cause, _REMEDY)
    ends = domain.points[domain.cells, 0]
    piece = domain.node_component[domain.cells[:, 0]]
    lengths = np.bincount(piece, domain.cell_measure)
    left = np.full(len(lengths), np.inf)
    np.minimum.at(left, piece, ends.min(axis=1))
    centre = (ends - left[piece, None]).mean(axis=1)
    half = (ends[:, 1] - ends[:, 0]) / 2

    waves = np.pi * np.arange(1, count + 1) / lengths[:, None]
    modes = np.empty((count, len(ends), 2), np.float32)
    for mode, index in zip(modes, np.argsort(waves, axis=None, kind="stable"), strict=False):
        k, own = waves.flat[index], index // count
        mean = np.sin(k * centre) * np.sinc(k * half / np.pi)
        rise = np.cos(k * centre) * 3 * np.sign(half) * spherical_jn(1, k * abs(half))
        height = np.sqrt(2 / lengths[own]) * (piece == own)
        mode[:, 0], mode[:, 1] = height * (mean - rise), height * (mean + rise)
    return modes


@cached_per_owner
def eigenfunctions(domain: Domain, count: int | None) -> Floats:
    """The P1 solutions of −Δχ = λχ as (mode, node) in single precision. `None` gives them all."""
    size = len(domain.points)
    interior = np.ones(size, bool)
    interior[domain.boundary_facets] = False
    most = int(interior.sum())
    count = count or most
    if not 0 < count <= most:
        raise DkfemError(
            f"Spectral noise needs a node inside the domain for each of its {max(count, 1)} "
            f"modes, and the mesh has {most}. {_REMEDY}, or refine the mesh."
        )
    # The time to keep the modes orthogonal grows with the square of their number.
    work = size * count * max(1, count / 100)
    cause = f"{count} noise modes on {size} nodes cost as much as {work:.3g} kernel entries"
    check_limit("kernel_entries", work, cause, _REMEDY)

    space = Space(domain, MPI.COMM_SELF)
    inside = np.flatnonzero(interior[space.nodes])
    rho, w = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)

    def matrix(form: ufl.Form, scale: float) -> PETSc.Mat:
        rows = (scale * space.rows(compile_form(form))[inside][:, inside]).sorted_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)

    # On a domain of unit measure, the solver's tolerances mean the same in every unit of length.
    stiffness = matrix(forms.stiffness(rho, w), domain.measure ** (2 / domain.dimension - 1))
    vectors = _lowest(stiffness, matrix(forms.mass(rho, w), 1 / domain.measure), count)
    modes = np.zeros((count, size), np.float32)
    modes[:, space.nodes[inside]] = vectors / np.sqrt(domain.measure)
    return modes


def _lowest(stiffness: PETSc.Mat, mass: PETSc.Mat, count: int) -> Floats:
    from slepc4py import SLEPc

    problem = SLEPc.EPS().create(MPI.COMM_SELF)
    problem.setOperators(stiffness, mass)
    problem.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    problem.setDimensions(count)
    if 4 * count + 20 > mass.getSize()[0]:
        problem.setType(SLEPc.EPS.Type.LAPACK)
        problem.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    else:
        problem.getST().setType(SLEPc.ST.Type.SINVERT)
        problem.setTarget(0.0)
        problem.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    problem.solve()
    if problem.getConverged() < count:
        raise DkfemError(f"SLEPc found {problem.getConverged()} of {count} noise modes. {_REMEDY}.")
    vector = mass.createVecRight()
    vectors = np.empty((count, vector.getSize()))
    for index in range(count):
        problem.getEigenvector(index, vector)
        vectors[index] = vector.array_r
    problem.destroy()
    return vectors
