import numpy as np
import pytest
import shapely
from mpi4py import MPI
from spreading import meshed_cube
from stepping import assert_mean, cube, diffusing, equilibrium_counts, final, history

from dkfem import Domain, Model, PairPotential, Species, Time
from dkfem.methods.hybrid import Hybrid

DISC = Domain.from_outline(shapely.Point(0, 0).buffer(6), 1.0)


def variance_over_mean(domain, *settings):
    """At each node, in equilibrium with a drift into the wall."""
    counts, expected = equilibrium_counts(domain, *settings)
    total = round(expected.sum())
    assert counts.min() >= 0 and (counts.sum(axis=2) == total).all()
    assert_mean((counts.mean(axis=0) - expected) @ domain.points[:, 0], 0.0)
    return ((counts - expected) ** 2).mean(axis=(0, 1)) / (expected * (1 - expected / total))


@pytest.mark.parametrize("per_node", [0.1, 15, 40, 500, 1e6, 1e10])
@pytest.mark.parametrize(("step", "steps"), [(0.01, 120), (0.45, 16), (2, 10)])
def test_equilibrium_is_boltzmanns_with_poisson_variance(per_node, step, steps):
    runs = 800 if per_node < 1 else 80
    ratio = variance_over_mean(DISC, per_node, step, steps, runs)
    assert ratio.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("per_node", [3, 200, 1e6])
def test_tiny_cells_keep_their_variance_and_do_not_set_the_step(per_node):
    x = np.concatenate([np.arange(30), 29 + 0.1 * np.arange(1, 8), 30 + np.arange(30)])
    domain = Domain(x[:, None], np.column_stack([np.arange(len(x) - 1), np.arange(1, len(x))]))
    ratio = variance_over_mean(domain, per_node, 0.5, 20, 600)
    assert ratio[29:37].mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("count", [30, 3000, 10**6, 10**12])
def test_a_spreading_cloud_has_the_mean_and_variance_of_independent_agents(count):
    domain, runs = cube(2, 16, 16.0), 600
    model = diffusing(domain, Species(count, near=(8, 8)), 0.4, 6, potential="0.2*x")
    share = final(model, method="pde")[0, 0] / count
    counts = final(model, runs)[:, 0]
    assert counts.min() >= 0 and (counts.sum(axis=1) == count).all()
    x, y = (domain.points - 8).T
    for f in (x, y**2, 1.0 * (x > 1), 1.0 * (np.hypot(x, y) < 2)):
        mean, variance = count * share @ f, count * (share @ f**2 - (share @ f) ** 2)
        assert_mean(counts @ f, mean, bias=1e-9)
        assert (counts @ f).var() == pytest.approx(variance, rel=4 * np.sqrt(2 / runs))


@pytest.mark.parametrize("count", [400, 10**9])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_free_mean_squared_displacement_on_a_skewed_mesh(dimension, count):
    grid = cube(dimension, 14, 14.0)
    points = grid.points - 7
    points[:, 0] += 0.35 * points[:, -1]
    domain = Domain(points, grid.cells)
    model = diffusing(domain, Species(count, near=[0] * dimension), 0.25, 4)
    counts = final(model, 60 if count < 1000 else 3)[:, 0]
    assert_mean(counts @ points**2 / count, 2.0, bias=0.05 if dimension == 3 else 0.02)


@pytest.mark.parametrize("count", [3000, 10**9])
@pytest.mark.parametrize(("dimension", "cells", "tolerance"), [(2, 30, 0.02), (3, 15, 0.05)])
def test_free_mean_squared_displacement_on_a_graded_gmsh_mesh(dimension, cells, tolerance, count):
    domain, variance = meshed_cube(dimension, 1 / cells, grading=1.0), 0.13**2
    origin = domain.points[np.argmin(np.linalg.norm(domain.points - 0.5, axis=1))]
    model = diffusing(domain, Species(count, near=origin), variance / 8, 4)
    counts = final(model, 60 if count < 10**4 else 3)[:, 0]
    assert_mean(counts @ (domain.points - origin) ** 2 / count, variance, bias=tolerance)


def test_each_type_follows_its_own_latest_landscape():
    domain = cube(1, 20)
    x = domain.points[:, 0]
    species = {
        "left": Species(10**5, potential="x"),
        "right": Species(300, sigma=2, potential="where(t < 0.5, 5*x, -3*x)"),
        "still": Species(500, sigma=0, density="x < 0.5"),
        "sliding": Species(500, sigma=0, potential="4*abs(x - 0.25)"),
    }
    model = Model(domain, sigma=1, species=species, time=Time(end=2, step=0.02))
    first, *_, last = history(model, 40)
    for s, exponent in enumerate((-2 * x, 1.5 * x)):
        boltzmann = domain.node_measure * np.exp(exponent)
        assert_mean(last[:, s] @ x / last[0, s].sum(), boltzmann @ x / boltzmann.sum())
    np.testing.assert_array_equal(last[:, 2], first[:, 2])
    assert (last[:, 3, 5] == 500).all()


@pytest.mark.parametrize("count", [100, 10**7])
def test_each_island_keeps_its_agents(count):
    island = cube(2, 6)
    points = np.vstack([island.points, island.points + np.array([1.01, 0])])
    domain = Domain(points, np.vstack([island.cells, island.cells + 49]))
    model = diffusing(domain, Species(count, "1 + x"), 0.01, 30)
    west = [counts[:, 0, :49].sum(axis=1) for counts in history(model, 5)]
    assert not np.ptp(west, axis=0).any()


@pytest.mark.parametrize(("strength", "cutoff"), [(-20, 5), (20, 5), (-200, 70)])
def test_an_agent_feels_no_force_from_itself(strength, cutoff):
    domain, homes = cube(1, 10_000, 10_000.0), np.arange(50.0, 10_000, 100)
    pair = PairPotential(f"{strength}*(1 - r/{cutoff})**2", cutoff)
    model = diffusing(domain, Species(positions=homes[:, None]), 0.9, 2, pair=pair)
    squares = (domain.points[:, 0] % 100 - 50) ** 2
    assert_mean(final(model, 60)[:, 0] @ squares / len(homes), 2 * 1.8)


@pytest.mark.parametrize(("count", "strength"), [(200, 1.0), (10**7, 1.0), (10**7, -0.4)])
def test_a_weak_pair_potential_gives_the_linear_response(count, strength):
    """S(k) = 1/(1 + ρ û(k)/D). Walls act on the mean, so the variance is taken about that."""
    length, width = 120.0, 1.5
    domain, height = cube(1, 120, length), strength * length / count / (width * np.sqrt(2 * np.pi))
    pair = PairPotential(f"{height}*exp(-r**2/{2 * width**2})", 4 * width)
    model = diffusing(domain, Species(count), 0.1, 6000, pair=pair)
    k = np.arange(10, 30) * np.pi / length
    waves = np.cos(np.outer(domain.points[:, 0], k))
    modes = np.array([counts[0, 0] @ waves for counts in history(model)][300:])
    predicted = 1 / (1 + strength * np.exp(-((k * width) ** 2) / 2))
    assert_mean(modes.var(axis=0) / (count / 2) / predicted, 1.0, bias=0.02)


def test_a_strongly_graded_mesh_keeps_the_variance_of_a_dense_crowd():
    grid = cube(2, 40, 2.0)
    domain = Domain(15 * (grid.points - 1) * (0.03 + np.abs(grid.points - 1)), grid.cells)
    ratio = variance_over_mean(domain, 1e10, 0.3, 8, 60)
    finest = domain.node_measure < np.quantile(domain.node_measure, 0.05)
    assert ratio[finest].mean() == pytest.approx(1, abs=0.05)


def test_an_edge_of_next_to_no_length_neither_stalls_nor_slows_agents():
    x = np.insert(np.arange(101.0), 51, 50 + 1e-7)
    domain = Domain(x[:, None], np.column_stack([np.arange(101), np.arange(1, 102)]))
    counts = final(diffusing(domain, Species(20, near=[50]), 0.5, 20), 500)[:, 0]
    assert_mean(counts @ (x - 50) ** 2 / 20, 20.0)


def test_a_restart_is_exact_while_the_landscape_steepens():
    model = diffusing(cube(2, 40, 40.0), Species(10**9), 0.2, 12, potential="2*t*x")
    first, second = (Hybrid(model, 1, MPI.COMM_SELF) for _ in range(2))
    first.start([0])
    for index in range(10):
        first.step(index)
    second.restore([0], first.state())
    for stepper in (first, second):
        stepper.step(10)
    np.testing.assert_array_equal(first.counts(), second.counts())
