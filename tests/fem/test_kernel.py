import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist
from stepping import cube

from dkfem import DkfemError, Domain
from dkfem.domain.geometry import ball_measure
from dkfem.fem.kernels import ball_kernel, ball_matrix, pair_kernel
from dkfem.model import PairForce


def graded():
    square = cube(2, 40, 40.0)
    return Domain(square.points + 3.5 * np.sin(square.points * np.pi / 20), square.cells)


MESHES = {
    "interval": cube(1, 60, 60.0),
    "square": cube(2, 28, 28.0),
    "gmsh": Domain.from_outline(shapely.box(0, 0, 28, 28), 1.0),
    "graded": graded(),
    "box": cube(3, 12, 12.0),
}
RADII = [
    (name, radius)
    for name in MESHES
    for radius in ((0.01, 0.8, 3.8) if name == "box" else (0.01, 0.25, 1, 2, 3.9, 5, 7.3, 10))
]


def clearance(domain):
    points = domain.points
    return np.minimum(points - points.min(axis=0), points.max(axis=0) - points).min(axis=1)


@pytest.mark.parametrize(("name", "radius"), RADII)
def test_a_row_has_the_measure_of_the_ball(name, radius):
    domain = MESHES[name]
    inside = clearance(domain) > radius + 1.6
    (measure,) = ball_kernel(domain, radius).apply(domain.node_measure[None])
    assert inside.any()
    np.testing.assert_allclose(measure[inside], ball_measure(domain.dimension, radius), rtol=0.01)


@pytest.mark.parametrize("radius", [0.3, 2, 6])
def test_walls_cut_the_ball(radius):
    domain, side = MESHES["gmsh"], 28
    m = domain.node_measure
    pairs = np.pi * radius**2 * side**2 - 8 / 3 * radius**3 * side + radius**4 / 2
    assert m @ ball_kernel(domain, radius).apply(m[None])[0] == pytest.approx(pairs, rel=0.005)


@pytest.mark.parametrize("radius", [0.5, 2, 6])
def test_the_kernel_is_symmetric_local_and_as_wide_as_the_ball(radius):
    domain = MESHES["gmsh"]
    kernel, n = ball_kernel(domain, radius), len(domain.points)
    k = kernel.apply(np.eye(n))
    distance = cdist(domain.points, domain.points)
    np.testing.assert_allclose(k, k.T, atol=1e-7)
    np.testing.assert_allclose(kernel.diagonal, k.diagonal(), atol=1e-12)
    assert k.min() == 0 and not k[distance > 1.5 * radius + 3].any()
    weights = (k * domain.node_measure)[inside := clearance(domain) > radius + 2]
    width = (weights * distance[inside] ** 2).sum() / weights.sum()
    blur = 0.5 + (5 / 6 if radius == 6 else 0)  # h²/4 from each hat, and that of a grid of step h
    assert width == pytest.approx(radius**2 / 2 + blur, rel=0.03)


@pytest.mark.parametrize("make", [ball_kernel, ball_matrix])
def test_a_radius_beyond_the_domain_joins_everybody(make):
    domain = cube(2, 6)
    counts = np.arange(49)[None]
    np.testing.assert_allclose(make(domain, 1e9).apply(counts), counts.sum(), rtol=1e-3)


@pytest.mark.parametrize("occupied", [3, 500])
def test_sums_are_right_where_they_are_wanted(occupied):
    domain, rng = MESHES["square"], np.random.default_rng(1)
    kernel, counts = ball_kernel(domain, 2), np.zeros((1, len(domain.points)), np.int64)
    counts[0, rng.choice(counts.size, occupied, replace=False)] = rng.integers(1, 10**12, occupied)
    wanted = rng.integers(0, 2, counts.shape)
    sums = kernel.apply(counts, wanted=wanted)
    exact = counts.astype(float) @ kernel.matrix.toarray()
    np.testing.assert_allclose(
        sums[wanted > 0], exact[wanted > 0], rtol=2e-5, atol=1e-5 * counts.max()
    )


@pytest.mark.parametrize("cutoff", [4, 12])
def test_pair_energies_are_the_sum_over_pairs(cutoff):
    domain = MESHES["gmsh"]
    pair = PairForce(lambda r: (1 - (r / cutoff) ** 2) ** 2, cutoff)
    kernel, exact = pair_kernel(domain, pair), pair.energy(cdist(domain.points, domain.points))
    np.testing.assert_allclose(kernel.apply(np.eye(len(exact))), exact, atol=0.01)
    i, j = domain.cells[:, 0], domain.cells[:, 1]
    np.testing.assert_allclose(kernel.between(i, j), exact[i, j], atol=0.01)


def test_too_many_entries_are_refused(monkeypatch):
    monkeypatch.setenv("DKFEM_MAX_KERNEL_ENTRIES", "1000")
    with pytest.raises(DkfemError, match=r"radius 0\.2 joins.*DKFEM_MAX_KERNEL_ENTRIES"):
        ball_matrix(cube(2, 10), 0.2)


def test_a_radius_far_wider_than_a_channel_still_reaches_along_it():
    domain = Domain.rectangle((0, 0), (100, 1), 0.5)
    (measure,) = ball_matrix(domain, 30).apply(domain.node_measure[None])
    x = domain.points[:, 0]
    np.testing.assert_allclose(measure, np.minimum(x, 30) + np.minimum(100 - x, 30), rtol=0.02)
