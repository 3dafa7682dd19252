import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

from dkfem import DkfemError, DkfemWarning
from dkfem.fem.solver import Solver


def matrix(side):
    line = scipy.sparse.diags_array([-1.0, 2.2, -0.6], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


@pytest.fixture
def petsc_options():
    options, names = PETSc.Options(), []

    def give(text):
        names.extend(word for word in text.split() if word.startswith("-"))
        options.insertString(text)

    yield give
    for name in names:
        options.delValue(name)


@pytest.mark.parametrize("side", [10, 40])
def test_each_column_is_solved_alone_and_after_an_update(side):
    a, b = matrix(side), np.random.default_rng(0).normal(size=(5, side**2))
    solver = Solver(a, MPI.COMM_SELF)
    x = solver.solve(b)
    np.testing.assert_allclose(a @ x.T, b.T, atol=1e-8)
    np.testing.assert_array_equal(solver.solve(b[3:4]), x[3:4])
    solver.update(2 * a)
    np.testing.assert_allclose(solver.solve(b), x / 2, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "ksp", "pc"),
    [("-ksp_type bcgs -pc_type sor", "bcgs", "sor"), ("-pc_type jacobi", "fgmres", "jacobi")],
)
@pytest.mark.filterwarnings("error")
def test_options_are_honoured(petsc_options, text, ksp, pc):
    petsc_options(text)
    a, b = matrix(10), np.ones((1, 100))
    solver = Solver(a, MPI.COMM_SELF)
    assert (solver.ksp.getType(), solver.ksp.getPC().getType()) == (ksp, pc)
    np.testing.assert_allclose(a @ solver.solve(b)[0], 1, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-pc_type none -ksp_max_it 2", "did not converge.*DIVERGED_MAX_IT"),
        ("-ksp_type preonly -pc_type jacobi", "did not converge.*residual"),
        ("-ksp_type gmers", "gmers.*PETSC_OPTIONS"),
    ],
)
def test_a_failed_solve_is_an_error(petsc_options, text, message):
    petsc_options(text)
    with pytest.raises(DkfemError, match=message):
        Solver(matrix(10), MPI.COMM_SELF).solve(np.ones((1, 100)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("-ksp_rtol 0.01", "-ksp_rtol is 0.01"),
        ("-ksp_atol 1", "-ksp_atol is 1"),
        ("-pc_type none -ksp_max_it 2 -ksp_convergence_test skip", "residual"),
        ("-pc_type jacobi -ksp_type richardson -ksp_norm_type none -ksp_max_it 3", "residual"),
    ],
)
def test_options_that_loosen_the_solve_are_warned_of(petsc_options, text, cause):
    petsc_options(text)
    with pytest.warns(DkfemWarning, match=f"loosen.*{cause}"):
        Solver(matrix(40), MPI.COMM_SELF)
