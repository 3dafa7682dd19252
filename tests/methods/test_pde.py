import numpy as np
import pytest
import shapely
from stepping import cube, final

from dkfem import Domain, Model, PairPotential, Rule, Species, Time

MESHES = {
    "interval": lambda cells: cube(1, cells),
    "square": lambda cells: cube(2, cells),
    "gmsh": lambda cells: Domain.from_outline(shapely.box(0, 0, 1, 1), 1 / cells),
    "box": lambda cells: cube(3, cells // 2),
}


def ornstein_uhlenbeck_error(domain):
    """A Gaussian that drifts and narrows in a harmonic well, far from the walls."""
    stiffness, diffusivity, end = 2.0, 0.005, 0.25
    decay = np.exp(-stiffness * end)
    start = "exp(-(x - 0.45)**2/(2*0.01))"
    model = Model(
        domain,
        sigma=np.sqrt(2 * diffusivity),
        potential=f"{stiffness / 2}*(x - 0.5)**2",
        species={"a": Species(1, start)},
        time=Time(end=end, step=end / 100),
    )
    variance = 0.01 * decay**2 + diffusivity / stiffness * (1 - decay**2)
    x, m = domain.points[:, 0], domain.node_measure
    exact = np.exp(-((x - 0.5 + 0.05 * decay) ** 2) / (2 * variance)) / np.sqrt(
        2 * np.pi * variance
    )
    error = final(model, method="pde")[0, 0] / m - exact
    return np.sqrt(m @ error**2 / (m @ exact**2))


def cosine_error(domain):
    model = Model(
        domain,
        sigma=1,
        species={"a": Species(1, "1 + cos(pi*x)")},
        time=Time(end=0.2, step=0.002),
    )
    exact = 1 + np.exp(-(np.pi**2) * 0.1) * np.cos(np.pi * domain.points[:, 0])
    m = domain.node_measure
    return np.sqrt(m @ (final(model, method="pde")[0, 0] / m - exact) ** 2)


@pytest.mark.parametrize(
    ("mesh", "error", "cells", "largest"),
    [(name, cosine_error, 16, 2e-3 if name == "box" else 5e-4) for name in MESHES]
    + [(name, ornstein_uhlenbeck_error, 48, 0.012) for name in ("interval", "gmsh")],
)
def test_second_order_in_space(mesh, error, cells, largest):
    coarse, fine = error(MESHES[mesh](cells)), error(MESHES[mesh](2 * cells))
    assert np.log2(coarse / fine) > 1.8
    assert fine < largest


def test_a_well_mixed_innovation_grows_logistically():
    species = {"naive": Species(900), "adopter": Species(100)}
    rules = [Rule("naive + adopter -> 2 adopter", 0.001, radius=2)]
    model = Model(cube(2, 4), sigma=0.1, species=species, rules=rules, time=Time(3, 0.005))
    adopters = final(model, method="pde")[0, 1].sum()
    assert adopters == pytest.approx(1000 / (1 + 9 * np.exp(-3)), rel=0.003)


@pytest.mark.parametrize("order", [1, 2])
def test_it_is_the_limit_of_the_hybrid(order):
    count = 10**12
    model = Model(
        cube(2, 12),
        sigma=0.3,
        potential="0.05*x*y*(1 + t)",
        pair=PairPotential(f"{0.3 / count}*(1 - r/0.3)**2", 0.3),
        species={"a": Species(count, "1 + x"), "b": Species(count, "1 + y", sigma=0.2)},
        rules=[
            Rule("a + b -> 0", 3 / count, radius=0.2),
            Rule("a + 2 b -> 3 b", 1 / count**2, radius=0.4),
            Rule("0 -> a", f"{count}*x"),
            Rule("b -> 2 b", "y"),
        ],
        time=Time(1, 0.05, order=order),
    )
    np.testing.assert_allclose(final(model), final(model, method="pde"), rtol=1e-3)


@pytest.mark.parametrize(("method", "cutoff"), [("pde", 4), ("hybrid", 4), ("pde", 1e5)])
def test_a_long_step_does_not_make_strong_repulsion_overshoot(method, cutoff):
    """Repulsion flattens a crowd. Frozen for the whole step, it would tear it into spikes."""
    count = 10**8
    model = Model(
        cube(1, 60, 30.0),
        sigma=0.3,
        pair=PairPotential(f"{100 / count}*exp(-r**2)", cutoff),
        species={"a": Species(count, "1 + 0.5*cos(x)")},
        time=Time(4, 1),
    )
    fine = final(model.replace(time=Time(4, 0.02)), method="pde")
    np.testing.assert_allclose(final(model, method=method), fine, atol=0.02 * fine.mean())
