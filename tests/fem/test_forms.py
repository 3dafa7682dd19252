"""The forms, their assembly in batches, and the noise modes."""

from mpi4py import MPI  # isort: skip

import numpy as np
import pytest
import ufl
from dolfinx import fem
from shapes import cube

from dkfem import DkfemError, Domain
from dkfem.fem import forms, modes
from dkfem.fem.assembly import BatchForm, Space
from dkfem.fem.compiler import compile_form


def skewed(dimension, offset=0.0):
    lattice = cube(dimension, 0.25)
    shake = np.random.default_rng(dimension).uniform(-0.03, 0.03, lattice.points.shape)
    return Domain(lattice.points + shake + offset, lattice.cells)


@pytest.mark.parametrize("offset", [0.0, 5e6])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_mass_and_stiffness_are_in_the_order_of_the_domain(dimension, offset):
    domain = skewed(dimension, offset)
    mass, stiffness = forms.mass_and_stiffness(domain)
    expected = np.zeros(stiffness.shape)
    blocks = np.einsum("c,cil,cjl->cij", domain.cell_measure, domain.gradients, domain.gradients)
    np.add.at(expected, (domain.cells[:, :, None], domain.cells[:, None]), blocks)
    np.testing.assert_allclose(mass, domain.node_measure, rtol=1e-12)
    np.testing.assert_allclose(stiffness.toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_batch_equals_dolfinx_run_by_run(dimension):
    space = Space(skewed(dimension), MPI.COMM_SELF)
    rho, potential = fem.Function(space.functions), fem.Function(space.functions)
    dw = fem.Function(fem.functionspace(space.mesh, ("DG", 1, (dimension,))))
    w, sigma = ufl.TestFunction(space.functions), fem.Constant(space.mesh, 0.7)
    form = forms.diffusion_noise(rho, sigma, dw, w) + forms.boundary_noise(
        rho, sigma, dw, w, space.ds
    )
    form += forms.boundary_drift(rho, potential, w, space.ds)
    blocks = dw.function_space.dofmap.list[:, :, None] * dimension + np.arange(dimension)
    layouts = {dw: blocks.reshape(len(blocks), -1), potential: space.dofs, rho: space.dofs}
    values = [np.random.default_rng(k).random((3, f.x.array.size)) for k, f in enumerate(layouts)]
    batch = BatchForm(space, form, layouts).assemble(*values)
    for run in range(3):
        for function, rows in zip(layouts, values, strict=True):
            function.x.array[:] = rows[run]
        np.testing.assert_allclose(batch[run], fem.assemble_vector(compile_form(form)).array)


def test_sines_keep_their_integrals_on_a_graded_line_in_two_pieces():
    x = np.r_[np.linspace(0, 1, 7) ** 2, np.linspace(2, 2.4, 4)]
    domain = Domain(x[:, None], [(i, i + 1) for i in range(10) if i != 6])
    t, weights = np.polynomial.legendre.leggauss(20)
    hats = np.array([1 - t, 1 + t]) / 2
    at = domain.points[domain.cells, 0] @ hats
    by_wavenumber = [(0, 1, 1), (0, 1, 2), (2, 0.4, 1), (0, 1, 3), (0, 1, 4)]
    for mode, (left, length, m) in zip(modes.sines(domain, 5), by_wavenumber, strict=True):
        exact = np.sqrt(2 / length) * np.sin(np.pi * m * (at - left) / length)
        exact *= (at > left) & (at < left + length)
        np.testing.assert_allclose(((mode @ hats - exact) * weights) @ hats.T, 0, atol=1e-6)


@pytest.mark.parametrize(("count", "side"), [(3, 1.0), (3, 1e-6), (3, 1e6), (None, 1.0)])
def test_eigenfunctions_are_orthonormal_and_near_those_of_the_rectangle(count, side):
    domain = Domain.rectangle([0, 0], [2 * side, side], side / 10)
    found = modes.eigenfunctions(domain, count).astype(float)
    corners = found[:, domain.cells]
    weighted = (corners + corners.sum(axis=2, keepdims=True)) * domain.cell_measure[:, None] / 12
    np.testing.assert_allclose(
        np.tensordot(weighted, corners, ((1, 2), (1, 2))), np.eye(len(found)), atol=1e-5
    )
    x, y = np.pi * domain.points.T / side
    for m, mode in enumerate(weighted[:3], start=1):
        exact = np.sqrt(2) * np.sin(m * x / 2) * np.sin(y) / side
        assert abs((mode * exact[domain.cells]).sum()) == pytest.approx(1, abs=0.04)


def test_too_many_modes_are_refused():
    with pytest.raises(DkfemError, match="the mesh has 9"):
        modes.eigenfunctions(Domain.rectangle([0, 0], [1, 1], 0.25), 10)
    with pytest.raises(DkfemError, match=r"fewer galerkin\.modes"):
        modes.eigenfunctions(Domain.rectangle([0, 0], [1, 1], 0.01), None)
    with pytest.raises(DkfemError, match=r"fewer galerkin\.modes"):
        modes.sines(Domain.interval(0, 1, 0.25), 10**12)
