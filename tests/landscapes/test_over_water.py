"""Jumps with over = "water". A short step makes the chance of a second voyage negligible.

The last test runs this file under MPI.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from scipy.integrate import quad

sys.path.insert(0, str(Path(__file__).parents[1]))

from closed_forms import apart
from stepping import final
from support import split_script

from dkfem import DkfemError, DkfemWarning, Domain, Model, Species, Time
from dkfem.domain import sea

METHODS = ["hybrid", "pde", "particles"]
AGENTS = 400_000


def sailing(domain, start, agents=AGENTS, parameters=None, **jump):
    """One step, in which each agent at the `start` expects one try at a voyage."""
    jump = {"rate": f"1*({start})", "kernel": 1, "cutoff": 4, "coast": 0.5, "over": "water"} | jump
    species = {"a": Species(agents, start)}
    settings = {"parameters": parameters, "jumps": [jump], "time": Time(0.1, 0.1)}
    return Model(domain, sigma=0, species=species, **settings)


def assert_count(found, expected, method, bias=0.02):
    """Within four standard errors of a Poisson count, and the bias of one step."""
    error = 0 if method == "pde" else np.sqrt(expected)
    assert abs(found - expected) <= 4 * error + bias * expected


def lines(*ends):
    return apart(*(Domain.interval(a, b, 0.1) for a, b in ends))


def parallel_coasts(size):
    return apart(Domain.rectangle((-1, 0), (0, 6), size), Domain.rectangle((1, 0), (2, 6), size))


def across_parallel_coasts(cutoff):
    """The share of the tries from the western land that reach the eastern one, 1 away."""

    def landing(angle):
        in_range = 1 - (1 / np.cos(angle) / cutoff) ** 2
        facing = 6 - np.tan(angle)  # the length of coast from which that course meets land
        strip = 0.5 * np.cos(angle)  # the width of land from which it is near enough
        corner = strip * 0.5 * np.sin(angle) / 2  # the part of that which is off the map
        return in_range * (facing * strip - corner)

    return quad(landing, 0, np.arccos(1 / cutoff))[0] / (np.pi * 6)


@pytest.mark.parametrize(
    ("method", "size"), [("pde", 1), ("pde", 0.1), ("hybrid", 0.25), ("particles", 0.25)]
)
def test_the_flux_between_parallel_coasts_is_the_same_on_any_mesh(method, size):
    model = sailing(parallel_coasts(size), "x < 0.5", cutoff=2)
    counts = final(model, 1, method)[0, 0]
    x = model.domain.points[:, 0]
    assert_count(counts[x > 0.5].sum(), 0.1 * AGENTS * across_parallel_coasts(2), method)
    assert not counts[x > 1.01].any()
    assert counts.sum() == pytest.approx(AGENTS, rel=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outside", ["stay", "die"])
def test_on_a_line_voyages_end_at_the_first_island_or_at_sea(method, outside):
    rate = "speed*t*(x < 2.5)"  # its mean over the step is 0.5
    domain = lines((0, 2), (3, 3.2), (3.5, 5))
    model = sailing(domain, "x < 2.5", 10**6, {"speed": 10}, rate=rate, outside=outside)
    counts, x = final(model, 1, method)[0, 0], domain.points[:, 0]
    each_way = 10**6 * (0.5 / 2) * 0.05 / 2
    assert_count(counts[x == 3].sum(), each_way * 3 / 4, method)
    assert not counts[x > 3].any()
    lost = each_way * (1 + 1 / 4) * (outside == "die")
    assert_count(round(10**6 - counts.sum(), 3), lost, method)


@pytest.fixture(scope="module")
def archipelago():
    """A mainland with a bay, a long island, one in its shadow, and one in the open."""
    mainland = shapely.box(-2, 0, 0, 3) - shapely.Point(0, 1.5).buffer(0.7)
    islands = [shapely.box(1, -1, 1.3, 4), shapely.box(2, 1, 3, 2), shapely.box(-2, 4, -1, 5)]
    return Domain.from_outline([mainland, *islands], 0.2)


def test_an_island_shadows_another_and_the_methods_agree(archipelago):
    model, (x, y) = sailing(archipelago, "x < 0.5 and y < 3.5"), archipelago.points.T
    places = [(x > 0.5) & (y < 1.5), (x > 0.5) & (y >= 1.5), (x < 0.5) & (y > 3.5)]
    expected = final(model, 1, "pde")[0, 0]
    for method in METHODS:
        counts = final(model, 1, method)[0, 0]
        assert not counts[x > 1.5].any()
        for place in places:
            assert expected[place].sum() > 100
            assert_count(counts[place].sum(), expected[place].sum(), method)


@pytest.mark.parametrize("method", METHODS)
def test_nobody_sets_out_from_the_edge_of_a_clip(method):
    land = [shapely.box(-9, -9, 0, 9), shapely.box(1, -9, 9, 9)]
    domain = Domain.from_outline(land, 0.25, clip=[[-1, 0], [2, 6]])
    counts = final(sailing(domain, "x < 0.5", cutoff=2, outside="die"), 1, method)[0, 0]
    # Only the true coast loses agents: 1/π of the tries in a strip, less the strip's two corners
    afloat = (6 * 0.5 - 0.5**2 / 4) / (np.pi * 6)
    stayed = counts[domain.points[:, 0] < 0.5].sum()
    assert_count(AGENTS - stayed, 0.1 * AGENTS * afloat, method, 0.025)


@pytest.mark.parametrize("method", ["pde", "particles"])
def test_nobody_crosses_what_was_clipped_off_or_the_backdrop(method):
    """On the map, a straight line between the two islands bends north of their parallel."""
    islands = [shapely.box(0, 59, 4, 60), shapely.box(36, 59, 40, 60)]

    def landed(north, **options):
        clip = [[-5, 50], [45, north]]
        domain = Domain.from_outline(islands, 100, crs="EPSG:4326", clip=clip, **options)
        model = sailing(domain, "lon < 20", 50_000, rate="10*(lon < 20)", cutoff=9000, coast=200)
        return final(model, 1, method)[0, 0] @ (domain.unproject(domain.points)[:, 0] > 20)

    assert landed(70) > 100
    with pytest.warns(DkfemWarning, match="no two coasts"):
        assert landed(60) == 0
    with pytest.warns(DkfemWarning, match="no two coasts"):
        assert landed(70, backdrop=shapely.box(19, 51, 21, 69)) == 0


def test_new_parameters_do_not_cast_the_rays_again(monkeypatch):
    values = {"often": 1, "far": 1, "most": 4}
    jump = {"rate": "often", "kernel": "exp(-r/far)", "cutoff": "most"}
    model = sailing(lines((0, 2), (3, 5)), "x < 2.5", parameters=values, **jump)
    monkeypatch.delattr(sea, "_cast")
    faster = model.replace(parameters={"often": 2})
    assert faster.built.jumps[0].way is model.built.jumps[0].way
    further = model.replace(parameters={"far": 2, "most": 5})
    assert further.built.jumps[0].way.leaving.sum() > model.built.jumps[0].way.leaving.sum()


def test_a_cutoff_short_of_every_crossing_is_warned_of():
    with pytest.warns(DkfemWarning, match=r"jumps\.0: .* is 1 long. Lengthen the cutoff"):
        model = sailing(lines((0, 2), (3, 5)), "x < 2.5", cutoff=0.9)
    assert not final(model)[0, 0, model.domain.points[:, 0] > 2.5].any()


@pytest.mark.parametrize(
    ("jump", "words"),
    [
        ({"kernel": 1, "cutoff": 2, "over": "sea"}, "over is .*sea.*water"),
        ({"kernel": 1, "cutoff": 2, "over": "water", "coast": 0}, "coast"),
        ({"kernel": 1, "cutoff": 2, "coast": 1}, 'Add over = "water"'),
        ({"routes": "links.csv", "over": "water"}, "leave over out"),
        ({"over": "water"}, "kernel"),
    ],
)
def test_a_mistake_is_refused_with_the_remedy(jump, words):
    with pytest.raises(DkfemError, match=f"jumps.0.*{words}"):
        sailing(lines((0, 2), (3, 5)), "x < 2.5").replace(jumps=[{"rate": 1} | jump])


def test_a_volume_is_refused():
    with pytest.raises(DkfemError, match="3D"):
        sailing(Domain.box((0, 0, 0), (1, 1, 1), 1), "x < 2")


def split_agrees(comm):
    model = sailing(parallel_coasts(0.25), "x < 0.5", cutoff=2)
    whole = final(model, method="pde")
    np.testing.assert_allclose(final(model, method="pde", comm=comm), whole, atol=1e-6)
    counts, east = final(model, comm=comm)[0, 0], model.domain.points[:, 0] > 0.5
    assert counts.sum() == AGENTS
    assert_count(counts[east].sum(), whole[0, 0, east].sum(), "hybrid")


def test_a_split_mesh_sails_as_a_whole_one():
    done = split_script(2, __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    split_agrees(MPI.COMM_WORLD)
