"""The law of each kind of observation, and expectation propagation, against direct integration."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from dkfem import DkfemError, Domain, Model, Rule, Species, Time
from dkfem.model.observations import observations_of
from dkfem.studies.fit.emulator import Whitening
from dkfem.studies.fit.folds import Recycling, fold_labels
from dkfem.studies.fit.kinds.delays import Delay
from dkfem.studies.fit.noise import Latent
from dkfem.studies.fit.observations import Observations
from dkfem.studies.fit.propagation import Conditional, propagate

GRID = np.linspace(-40, 140, 9001)
STEP = GRID[1] - GRID[0]


@pytest.fixture
def read(tmp_path):
    def observations(columns, until=np.inf, rules=(), **settings):
        pd.DataFrame(columns).to_csv(tmp_path / "seen.csv", index=False)
        model = Model(
            Domain.interval(0, 10, 1),
            sigma=1,
            species={"a": Species(10, near=[0]), "b": Species(10)},
            rules=[Rule(text, 0.1, radius=1 if "+" in text[:4] else None) for text in rules],
            time=Time(100, 1),
            observations=[{"file": tmp_path / "seen.csv", **settings}],
        )
        return Observations(observations_of(model), model, until)

    return observations


def assert_tilted(kind, noise, log_likelihood, mean, variance, tolerance):
    """`log_likelihood(mean)` has the logarithm for each datum. It is differentiated numerically."""
    found = kind.tilted(np.array(mean, float), np.full(len(mean), variance), noise)
    step = 0.2 * variance**0.5
    below, at, above = (np.array(log_likelihood(np.add(mean, h))) for h in (-step, 0, step))
    np.testing.assert_allclose(found.log, at, atol=tolerance)
    np.testing.assert_allclose(found.slope * step, (above - below) / 2, atol=tolerance / 3)
    np.testing.assert_allclose(
        found.curvature * step**2, 2 * at - above - below, atol=tolerance / 6
    )


def start_density(mean, variance, delay):
    """Of a normal time and a delay, on the grid."""
    edges = np.arange(len(GRID) + 1) * STEP - STEP / 2
    delays = np.diff(delay.cdf(edges)) if delay else [1.0]
    return np.convolve(stats.norm.pdf(GRID, mean, variance**0.5), delays)[: len(GRID)]


@pytest.mark.parametrize("shape", [0.7, 1, 2.5, 8])
@pytest.mark.parametrize("sd", [0.01, 0.5, 20])
def test_a_delay_is_convolved_with_a_normal(shape, sd):
    law, gaps = stats.gamma(shape, scale=3 / shape), np.array([-2 * sd, 0, sd, 3, 9 + sd])

    def exact(gap, power):
        ends = max(gap - 9 * sd, 0), min(gap + 9 * sd, 200)

        def term(delay):
            z = (gap - delay) / sd
            return law.pdf(delay) * stats.norm.pdf(z) * (1, z, z**2 - 1)[power] / sd ** (power + 1)

        return integrate.fixed_quad(lambda u: 4 * u**3 * term(u**4), *np.power(ends, 0.25), n=200)[
            0
        ]

    found = Delay(3, shape).density(gaps, np.full(5, sd**2))
    for power in range(3):
        right = np.array([exact(gap, power) for gap in gaps])
        assert np.abs((found[power] - right) / found[0]).max() * sd**power < 0.01, power


@pytest.mark.parametrize(
    ("delay", "noise"),
    [
        ("none", {}),
        ("exponential", {"mean_delay": 6}),
        ("gamma", {"mean_delay": 6, "delay_shape": 3}),
        ("gamma", {"mean_delay": 20, "delay_shape": 2, "latest": 45}),
    ],
)
def test_dates_and_bounds_have_the_likelihood_of_their_delay(read, delay, noise):
    nan = np.nan
    columns = {"x": range(5), "time": [30, 44, nan, nan, nan], "error": [1, 0.5, 0, 0, 0]}
    columns |= {"after": [nan, nan, 35, nan, 28], "before": [nan, nan, nan, 26, 33]}
    latest, shape = noise.get("latest", np.inf), noise.get("delay_shape", 1)
    law = stats.gamma(shape, scale=noise["mean_delay"] / shape) if noise else None
    kind = read(columns, arrival="a", delay=delay).tables[0].kind
    steps = (np.clip((GRID - at) / STEP + 0.5, 0, 1) for at in (35, 26, 28, 33, latest))
    past_35, past_26, past_28, past_33, past_latest = steps
    rows = [stats.norm.pdf(30, GRID, 1), stats.norm.pdf(44, GRID, 0.5), past_35 - past_latest]
    rows += [1 - past_26, (past_28 - past_33) / 5]

    def log_likelihood(means):
        densities = np.array([start_density(mean, 9, law) for mean in means])
        chances = np.sum(densities * rows, axis=1) / (densities @ (1 - past_latest))
        return np.log(0.98 * chances + 0.02 * np.array([0.01, 0.01, 0.5, 0.5, 0.01]))

    assert_tilted(kind, noise | {"outliers": 0.02}, log_likelihood, [27, 31, 30, 24, 25], 9.0, 0.03)


@pytest.mark.parametrize("delay", ["none", "exponential"])
def test_the_dates_of_a_site_count_as_one_start(read, delay):
    sites = [[30, 31, 36], [50], [40, 41, 43, 5]]  # the last date is misplaced
    columns = {"x": [1, 1, 1, 2, 3, 3, 3, 3], "time": np.concatenate(sites), "error": 0.8}
    kind = read(columns, arrival="a", delay=delay).tables[0].kind
    duration = kind.spread * np.exp(-1.7)
    noise = {"duration": duration, "outliers": 0} | ({"mean_delay": 4} if delay != "none" else {})

    def row(date, count):
        if delay == "none":
            chance = stats.norm.pdf(date, GRID, np.hypot(0.8, duration * (count > 1)))
        else:
            chance = stats.exponnorm.pdf(date, duration / 0.8, GRID, 0.8)
        return chance if count == 1 else 0.99 * chance + 0.01 / 100

    def log_likelihood(means):
        law = stats.expon(scale=4) if delay != "none" else None
        products = (np.prod([row(date, len(dates)) for date in dates], axis=0) for dates in sites)
        pairs = zip(means, products, strict=True)
        return [np.log(start_density(mean, 4, law) @ each * STEP) for mean, each in pairs]

    assert len(kind) == 3
    assert_tilted(kind, noise, log_likelihood, [29, 47, 38], 4.0, 0.06)


def test_until_leaves_only_what_was_known_then(read):
    nan = np.nan
    columns = {"x": [1, 2, 3, 4, 5, 5], "time": [10, 40, nan, nan, 15, 50]}
    columns |= {"after": [nan, nan, 60, 12, nan, nan], "before": [nan, nan, nan, 70, nan, nan]}
    kind = read(columns, until=20, arrival="a").tables[0].kind
    assert kind.is_later.tolist() == [False, True, True, True, False, True]
    assert kind.sites.dated.tolist() == [True, False, False, False, True]
    assert kind.sites.after.tolist() == [-np.inf, 20, 20, 12, -np.inf]
    # A site that was not yet reached is predicted from the tail beyond that time.
    rng, means = np.random.default_rng(0), np.full((4000, 5), 14.0)
    dates = kind.draw(means, np.full(5, 9.0), {"mean_delay": 2}, rng)[:, 1]
    tail = start_density(14, 9, stats.expon(scale=2)) * (GRID > 20)
    assert dates.min() >= 20 and dates.mean() == pytest.approx(tail @ GRID / tail.sum(), abs=0.2)


@pytest.mark.parametrize("delay", ["none", "exponential"])
def test_a_later_date_is_censored_with_its_error_and_its_duration(read, delay):
    sites = [[17, 30, 40], [25], [22, 50]]
    columns = {"x": [1, 1, 1, 2, 3, 3], "time": np.concatenate(sites), "error": 2}
    kind = read(columns, until=20, arrival="a", delay=delay).tables[0].kind
    duration = kind.spread * np.exp(0.5)
    noise = {"duration": duration, "outliers": 0} | ({"mean_delay": 4} if delay != "none" else {})

    def row(date, count):
        law = stats.norm(GRID, np.hypot(2, duration * (count > 1)))
        law = law if delay == "none" else stats.exponnorm(duration / 2, GRID, 2)
        return law.sf(20) if date > 20 else law.pdf(date)

    def log_likelihood(means):
        law = stats.expon(scale=4) if delay != "none" else None
        products = (np.prod([row(date, len(dates)) for date in dates], axis=0) for dates in sites)
        pairs = zip(means, products, strict=True)
        return [np.log(start_density(mean, 4, law) @ each * STEP) for mean, each in pairs]

    assert_tilted(kind, noise, log_likelihood, [15, 17, 18], 4.0, 0.08)


def test_equal_dates_leave_the_priors_a_scale(read):
    kind = read({"x": range(7), "time": 3.3}, arrival="a").tables[0].kind
    assert kind.default_priors()["scatter"].b == 20


def test_a_wrong_running_total_spoils_only_its_neighbours(read):
    totals = 10.0 * np.arange(1, 31) + 400 * (np.arange(30) == 9)
    columns = {"time": range(30), "count": totals}
    kind = read(columns, until=25, total="a", cumulative=True).tables[0].kind
    assert np.flatnonzero(~kind.known).tolist() == [9, 10, 11, 26, 27, 28, 29]
    means, rng = np.full((400, 30), np.log(11)), np.random.default_rng(0)
    drawn = kind.draw(means, np.full(30, 1e-9), {"overdispersion": 0}, rng)
    np.testing.assert_allclose(drawn.mean(axis=0)[11:], totals[11:], atol=1.5)
    assert kind.baseline({}, None)[1][29] == pytest.approx(4 * kind.baseline({}, None)[1][26])


def test_a_site_that_a_run_misses_is_reached_later_at_the_pace_of_its_front(read):
    kind = read({"x": [0, 2, 4, 8], "time": [1, 20, 40, 80]}, arrival="a").tables[0].kind
    found = kind.latent(np.array([[0, 20, 40, np.inf]]), np.array([50.0]))
    np.testing.assert_allclose(found, [[0, 20, 40, 80]])


def averaged(chances, mean, variance):
    """Over normal latent values, by (value, datum)."""
    z = np.linspace(-8, 8, 40001)[:, None]
    return np.log(np.sum(chances(mean + variance**0.5 * z) * special.softmax(-(z**2) / 2), axis=0))


@pytest.mark.parametrize("overdispersion", [1e-4, 0.3])
@pytest.mark.parametrize("variance", [0.01, 0.2])
def test_counts_are_negative_binomial(read, overdispersion, variance):
    counts, size = np.array([12, 3, 5000, 40]), 1 / overdispersion
    kind = read({"time": range(4), "count": counts}, total="a").tables[0].kind

    def chances(latent):
        return stats.nbinom.pmf(counts, size, size / (size + np.expm1(latent).clip(1e-3)))

    noise, means = {"overdispersion": overdispersion}, np.log([10, 6, 4500, 50])
    assert_tilted(
        kind, noise, lambda mean: averaged(chances, mean, variance), means, variance, 0.02
    )


def test_shares_are_binomial_or_normal(read):
    columns = {"x": range(4), "time": 5, "value": [0.3, 0, 0.9, 0.55]}
    columns |= {"n": [20, 8, None, None], "error": [None, None, 0.1, 0.02]}
    kind = read(columns, share="a").tables[0].kind
    means = kind.latent(np.array([[0.4, 0.2, 0.7, 0.5]]), np.zeros(1))[0]
    np.testing.assert_allclose(kind.modelled(means, means), [0.4, 0.2, 0.7, 0.5])

    def chances(latent):
        p = kind.modelled(latent, latent).T
        binomial = stats.binom.pmf([[6], [0]], [[20], [8]], p[:2])
        return np.vstack([binomial, stats.norm.pdf([[0.9], [0.55]], p[2:], [[0.1], [0.02]])]).T

    assert_tilted(kind, {}, lambda mean: averaged(chances, mean, 0.3), means, 0.3, 0.02)


@pytest.mark.parametrize(
    ("rules", "counts", "said", "expected"),
    [
        (["b -> a"], [1, 4, 9, 9, 15], None, True),
        (["b + a -> 2 a"], [1, 4, 9, 9, 15], None, True),
        (["b -> a"], [1, 4, 9, 7, 15], None, False),
        (["a -> 2 a"], [1, 4, 9, 9, 15], None, False),
        (["b -> a", "a -> 0"], [1, 4, 9, 9, 15], None, False),
        (["a -> 2 a"], [1, 4, 9, 9, 15], True, True),
        (["b -> a"], [1, 4, 9, 9, 15], False, False),
    ],
)
def test_running_totals_are_told_from_a_census(read, rules, counts, said, expected):
    columns, settings = {"time": range(5), "count": counts}, {"cumulative": said}
    kind = read(columns, rules=rules, total="a", **settings).tables[0].kind
    run = np.array([[2.0, 5, 9, 14, 20]])
    assert kind.is_cumulative == expected
    found = np.expm1(latent := kind.latent(run, np.zeros(1)))
    np.testing.assert_allclose(found, [[2, 3, 4, 5, 6]] if expected else run)
    np.testing.assert_allclose(kind.modelled(latent[0], run[0]), run[0])


def test_counts_that_fall_are_not_taken_for_running_totals(read):
    with pytest.raises(DkfemError, match=r"fall in 50%.*sum them up"):
        columns = {"time": range(5), "count": [1, 4, 9, 7, 2]}
        read(columns, total="a", cumulative=True).latent(np.ones((1, 6)))


def test_normal_dates_give_the_closed_forms_of_kriging(read):
    rng = np.random.default_rng(1)
    dates, features, basis = rng.normal(50, 2, 6), rng.normal(size=(4, 6)), rng.normal(size=(2, 6))
    observations = read({"x": range(6), "time": dates, "error": 0.5}, arrival="a")
    latent = Latent([{"outliers": 0}], features, np.full(6, 1.0))
    found = propagate(observations, latent, np.full(6, 50.0), basis, None)[0]
    conditional, c = Conditional(features, *found[:2]), np.array([0.3, -0.8])
    covariance, gaps = features.T @ features + 1.25 * np.eye(6), dates - 50 - c @ basis

    z = np.r_[1, c]
    right = stats.multivariate_normal(cov=covariance).logpdf(gaps)
    assert found.log_factor - z @ conditional.form(basis) @ z / 2 == pytest.approx(right, abs=1e-5)
    for row, (mean, variance) in enumerate(np.transpose(conditional.cavities(c @ basis))):
        others = np.arange(6) != row  # no datum helps to predict itself
        weights = np.linalg.solve(covariance[others][:, others], covariance[others, row])
        assert mean == pytest.approx((c @ basis)[row] + weights @ gaps[others], abs=1e-5)
        rest = covariance[row, row] - weights @ covariance[others, row]
        assert variance + 1.25 == pytest.approx(rest, rel=1e-5)


@pytest.mark.parametrize("blocks", [False, True])
def test_folds_keep_the_dates_of_a_site_together(read, blocks):
    x = np.tile(np.arange(9), 3)
    observations = read({"x": x, "time": 10 + np.arange(27)}, arrival="a")
    labels = fold_labels(observations, 3, blocks, np.random.default_rng(0))[observations.datum]
    assert np.bincount(labels).tolist() == [9, 9, 9] and (labels == np.tile(labels[:9], 3)).all()
    assert (np.count_nonzero(np.diff(labels[:9])) == 2) == blocks


@pytest.mark.parametrize(("shift", "width", "most_new"), [(0, 1, 0.02), (1, 1, 0.4), (0, 6, 0.8)])
def test_recycled_runs_are_spread_like_new_ones(shift, width, most_new):
    rng = np.random.default_rng(0)

    def wave(points, cloud):
        return {"points": points, "cloud": cloud, "outcomes": points, "failures": points[:, 0]}

    full = [wave(*rng.normal(size=(2, 3000, 1))) for _ in range(2)]
    recycling, points, new = Recycling(full, rng), [], 0
    for _ in range(2):
        cloud = rng.normal(shift, width, (3000, 1))
        lacking = recycling.lacking({"points": cloud[:2000], "cloud": cloud}, rng)["points"]
        points.append(recycling.completed(wave(lacking, cloud), 2000)["points"])
        new += len(lacking)
    points = np.vstack(points)
    assert len(points) == pytest.approx(4000, abs=200) and new < most_new * 4000
    assert stats.kstest(points[:, 0], stats.norm(shift, width).cdf).statistic < 0.03
    assert Whitening(points).distance(np.array([[shift]])) < 0.06
