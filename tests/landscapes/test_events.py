import numpy as np
import pytest
from stepping import assert_mean, final

from dkfem import DkfemError, DkfemWarning, Domain, Model, Species, Time, simulate

METHODS = ["hybrid", "pde", "particles"]


def town(*events, time=None, count=0):
    species = {"S": Species(count), "V": Species(0)}
    domain = Domain.interval(0, 10, 0.25)
    return Model(domain, sigma=0, species=species, events=events, time=time or Time(4, 1))


@pytest.mark.parametrize("method", METHODS)
def test_events_happen_in_the_order_given_and_are_in_the_totals_of_their_time(method):
    model = town(
        {"at": 2, "rule": "S -> V"},
        {"at": 2, "add": {"S": 7, "V": 1}},
        {"at": 0, "add": {"S": 50}},
        {"at": 4, "rule": "V -> 2 S"},
        {"at": 9, "rule": "S -> 0"},
    )
    totals = simulate(model, method=method, seed=1).totals().values[0]
    np.testing.assert_allclose(totals, [[50, 0], [50, 0], [7, 51], [7, 51], [109, 0]])


@pytest.mark.parametrize("method", ["hybrid", "particles"])
def test_each_agent_is_picked_by_its_own_chance(method):
    model = town({"at": 1, "rule": "S -> V", "share": "0.6*(x < 3.3)"}, count=400)
    counts = final(model, 1000, method)[:, 1]
    picked, chance = counts.sum(axis=1), 0.6 * 0.33
    assert not counts[:, model.domain.points[:, 0] > 3.4].any()
    assert_mean(picked, 400 * chance, bias=0.005)
    assert_mean((picked - picked.mean()) ** 2, 400 * chance * (1 - chance))


@pytest.mark.parametrize("method", METHODS)
def test_agents_are_brought_in_where_they_are_wanted(method):
    model = town({"at": 1, "add": {"V": 40_000}, "near": [4], "spread": 1})
    shares, x = final(model, 1, method)[0, 1] / 40_000, model.domain.points[:, 0]
    np.testing.assert_allclose([shares @ x, shares @ (x - 4) ** 2], [4, 1], atol=0.03)


def test_the_automatic_step_lands_on_events_and_a_given_one_is_warned_of():
    event = {"at": 1 / 3, "add": {"S": 1}}
    assert np.isclose(town(event, time=Time(4)).time.times, 1 / 3).any()
    with pytest.warns(DkfemWarning, match="between two steps, and happens at 1"):
        assert simulate(town(event)).totals().values[0, :2, 0].tolist() == [0, 1]


def test_galerkin_refuses_them_by_name():
    with pytest.raises(DkfemError, match=r"'galerkin' cannot do events.*hybrid"):
        simulate(town({"at": 1, "add": {"S": 1}}), method="galerkin")
