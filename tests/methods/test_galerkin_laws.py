"""Closed forms that the paper's scheme must meet where agents are many."""

import numpy as np
import pytest
import stepping
from stepping import assert_mean

from dkfem import Domain, Model, PairPotential, Rule, Species, Time

LINE = Domain.interval(0, 1, 1 / 16)
COARSE = [
    Domain.interval(0, 1, 0.25),
    Domain.rectangle([0, 0], [1, 1], 0.5),
    Domain.box([0, 0, 0], [1, 1, 1], 1),
]


def final(domain, runs, time, sigma=0.5, noise="cell", **settings):
    """Agents by (run, type, node) at the end."""
    model = Model(domain, sigma=sigma, time=time, galerkin={"noise": noise}, **settings)
    return stepping.final(model, runs, "galerkin", seed=2)


@pytest.mark.parametrize("domain", COARSE)
def test_birth_and_death_reach_poisson(domain):
    rules = [Rule("0 -> a", 5000), Rule("a -> 0", 1)]
    totals = final(domain, 2500, Time(3, 0.04), species={"a": Species(5000)}, rules=rules).sum(
        (1, 2)
    )
    assert_mean(totals, 5000)
    assert_mean((totals - 5000) ** 2, 5000 / (1 - 0.04 / 2))  # with Euler's factor


@pytest.mark.parametrize("domain", COARSE)
def test_well_mixed_pairs_annihilate_at_the_right_rate(domain):
    rules = [Rule("a + a -> 0", 0.5e-5, 1.8)]
    totals = final(domain, 1500, Time(1, 0.02), species={"a": Species(1e5)}, rules=rules).sum(
        (1, 2)
    )
    assert_mean(totals, 0.5e5, bias=0.01)
    assert_mean((totals - totals.mean()) ** 2, 1e5 * 2 / 3 * (1 / 2 - 1 / 16), bias=0.02)


@pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")
@pytest.mark.parametrize(
    ("rule", "tuples"),
    [
        ("a + a -> c + a", 4 * 3),
        ("a + b -> c + b", 4 * 5),
        ("a + b + b -> c + b + b", 4 * 5 * 4),
        ("a + b + a -> c + b + a", 4 * 5 * 3),
    ],
)
def test_no_agent_counts_twice(rule, tuples):
    species = {"a": Species(4), "b": Species(5), "c": Species(0)}
    made = final(COARSE[0], 20000, Time(1, 1), 0, species=species, rules=[Rule(rule, 0.05, 2)])
    assert_mean(made[:, 2].sum(axis=1), 0.05 * tuples)


def test_products_appear_at_the_actor_and_at_the_partner():
    species = {
        "a": Species(1e9, "x"),
        "b": Species(1e9, "2 - x"),
        "c": Species(0),
        "d": Species(0),
        "e": Species(0),
    }
    rules = [Rule("a + b -> c + d + e", "1e-9*(1 + x)", 0.25)]
    domain = Domain.interval(0, 1, 1 / 64)
    made = final(domain, 1, Time(0.1, 0.1), 0, species=species, rules=rules)[0]
    x = (np.arange(1000) + 0.5) / 1000
    pairs = 1e8 * np.outer(2 * x * (1 + x), (2 - x) / 1.5) * (abs(x - x[:, None]) < 0.2495)
    for s, axis in (2, 1), (3, 0), (4, 1):
        expected = np.interp(domain.points[:, 0], x, pairs.mean(axis=axis))
        assert abs(made[s] / domain.node_measure - expected)[2:-2].max() < 0.02 * expected.max()


@pytest.mark.parametrize(
    "domain",
    [
        LINE,
        Domain.rectangle([0, 0], [1, 0.2], 1 / 16),
        Domain.box([0, 0, 0], [1, 0.1, 0.1], 1 / 16),
    ],
)
def test_each_type_reaches_its_own_boltzmann_law_in_the_latest_landscape(domain):
    species = {
        "a": Species(1e10),
        "b": Species(1e10, sigma=1, potential="where(t < 5, -x, x^2)"),
        "still": Species(1e10, "1 + x", sigma=0, potential=0),
    }
    agents = final(domain, 1, Time(20, 0.5), potential="0.2*x", species=species)[0]
    x = domain.points[:, 0]
    for found, shape in zip(agents, [np.exp(-1.6 * x), np.exp(-2 * x**2), 1 + x], strict=True):
        expected = shape * domain.node_measure
        np.testing.assert_allclose(found, 1e10 * expected / expected.sum(), rtol=0.02)


def test_a_type_without_diffusion_slides_downhill():
    species = {"a": Species(1e6, "exp(-(x - 0.3)^2/0.01)")}
    domain = Domain.interval(0, 1, 1 / 64)
    with pytest.warns(UserWarning, match="oscillate"):
        agents = final(domain, 1, Time(1, 0.01), 0, potential="-0.3*x", species=species)[0, 0]
    assert agents @ domain.points[:, 0] / 1e6 == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize("strength", [-0.4, 0.0, 1.0])
def test_a_weak_pair_potential_gives_the_linear_response(strength):
    """S = 1/(1 + ρ û/D), for a wave that is long against the range of the force."""
    domain, agents, cutoff, k, dt = Domain.interval(0, 1, 1 / 24), 1e6, 0.125, 2 * np.pi, 0.002
    r = np.linspace(0, cutoff, 400)
    transform = 2 * np.trapezoid(np.cos(np.pi * r / cutoff / 2) ** 2 * np.cos(k * r), r)
    height = float(strength * 0.5 / agents / transform)
    pair = PairPotential(f"{height}*cos(pi*r/{2 * cutoff})^2", cutoff)
    found = final(domain, 2000, Time(0.2, dt), 1, None, species={"a": Species(agents)}, pair=pair)
    wave = found[:, 0] @ np.cos(k * domain.points[:, 0])
    assert_mean(2 * (wave - wave.mean()) ** 2 / agents, 1 / (1 + strength), bias=0.03)


@pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")
def test_a_force_between_types_has_the_strength_of_the_potential():
    species = {"a": Species(1e6, near=[0.25], sigma=0), "b": Species(3e6, near=[0.75], sigma=0)}
    pair = PairPotential("1e-6*r^2/2", 2)
    a, b = final(LINE, 1, Time(1e-3, 1e-3), species=species, pair=pair)[0] @ LINE.points[:, 0]
    assert (a / 1e6 - 0.25) / 1e-3 == pytest.approx(1.5, rel=0.01)
    assert (b / 3e6 - 0.75) / 1e-3 == pytest.approx(-0.5, rel=0.01)


@pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")
def test_a_lopsided_cloud_does_not_push_itself_along():
    domain = Domain(np.linspace(0, 1, 81)[:, None] ** 1.5, [(i, i + 1) for i in range(80)])
    species = {"a": Species(1e6, "exp(-(x - 0.4)^2/0.002) + 0.4*exp(-(x - 0.5)^2/0.004)")}
    x, pair = domain.points[:, 0], PairPotential("1e-7*exp(-r^2/0.01)", 0.3)
    free, pushed = (
        final(domain, 1, Time(0.1, 0.002), 0, species=species, pair=u)[0, 0] / 1e6
        for u in (None, pair)
    )
    assert pushed @ (x - 0.44) ** 2 > 1.5 * free @ (x - 0.44) ** 2
    assert abs((pushed - free) @ x) < 2e-4
