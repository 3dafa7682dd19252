"""The statistics of a fit, against closed forms and simulated data."""

import fitting
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from dkfem import Domain, Model, Rule, Species, Time, fit

pytestmark = pytest.mark.filterwarnings("ignore::dkfem.DkfemWarning")


def test_counts_of_a_decay_give_the_posterior_of_the_exact_likelihood(tmp_path):
    rng, times = np.random.default_rng(2), np.arange(1, 21) / 2
    counts = rng.poisson(3000 * np.exp(-0.4 * times) * rng.gamma(20, 1 / 20, 20))
    pd.DataFrame({"time": times, "count": counts}).to_csv(tmp_path / "left.csv")
    model = Model(
        Domain.interval(0, 1, 0.5),
        parameters={
            "rate": {"prior": "uniform(0.1, 1)"},
            "first": {"prior": "loguniform(500, 2e4)"},
        },
        sigma=0,
        species={"a": Species("first")},
        rules=[Rule("a -> 0", "rate")],
        time=Time(10, 0.5),
        observations=[{"total": "a", "file": tmp_path / "left.csv"}],
    )
    draws = fit(model, method="pde", runs=100, seed=1).posterior

    axes = np.linspace(0.3, 0.5, 61), np.geomspace(1500, 6000, 61), np.geomspace(1e-4, 2, 41)
    rate, first, excess = (axis[..., None] for axis in np.meshgrid(*axes, indexing="ij"))
    chances = stats.nbinom.logpmf(
        counts, 1 / excess, 1 / (1 + excess * first * np.exp(-rate * times))
    )
    weights = special.softmax(chances.sum(axis=-1))
    for name, grid in ("rate", rate), ("first", first), ("overdispersion", excess):
        mean = np.sum(weights * np.log(grid[..., 0]))
        spread = np.sqrt(np.sum(weights * (np.log(grid[..., 0]) - mean) ** 2))
        assert np.log(draws[name]).mean() == pytest.approx(mean, abs=0.35 * spread), name
        assert np.log(draws[name]).std() == pytest.approx(spread, rel=0.15), name


def test_posteriors_are_as_wide_as_their_errors(tmp_path):
    """`validation/fits.py` has the full study. Data from `hybrid` itself allow a long step."""
    rng, scores, covered, widths = np.random.default_rng(3), [], [], []
    for method, shared, step in ("hybrid", 0.8, 0.25), ("particles", 0, 0.125), ("hybrid", 0, 0.25):
        truth = fitting.drawn(model := fitting.spread(step), rng)
        model = fitting.with_dates(model, truth, tmp_path / "sites.csv", rng, 80, method, shared)
        found = fit(model, runs=110, seed=1)
        draws = found.posterior
        scores += [(draws[name].mean() - truth[name]) / draws[name].std() for name in truth]
        rows = found.predictions  # each is predicted from the others
        covered.append(rows["observed"].between(rows["low"], rows["high"]).mean())
        widths.append([draws["east"].std(), np.log(draws["growth"]).std()])
    # The priors have 2.3 and 0.53. From one data set to the next, these vary by 0.07 and 0.045.
    assert (np.mean(widths, axis=0) < [0.6, 0.3]).all()
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.7
    assert np.mean(covered) == pytest.approx(0.9, abs=0.05)


def test_runs_that_die_out_or_fail_do_not_end_a_fit(tmp_path):
    truth, rng = {"beta": 0.7, "recovery": 0.2}, np.random.default_rng(4)
    model = fitting.outbreak(step=1).replace(
        species={"S": Species(3000), "I": Species(1, near=[1]), "R": Species(0)},
        parameters={"recovery": {"prior": "normal(0.15, 0.15)"}},
    )
    found = fit(fitting.with_counts(model, truth, tmp_path / "sick.csv", rng), runs=120, seed=1)
    for name, value in truth.items():
        draws = found.posterior[name]
        assert abs(draws.mean() - value) < 3 * draws.std() < 0.8 * value
    assert any("runs failed" in text and "rules.1.rate" in text for text in found.warnings)


def mixed(path, columns, rules, parameters, species, end=10, **settings):
    """A model without space, and its table."""
    pd.DataFrame(columns).to_csv(path, index=False)
    return Model(
        Domain.interval(0, 1, 1),
        parameters={name: {"prior": prior} for name, prior in parameters.items()},
        sigma=0,
        species={name: Species(count) for name, count in species.items()},
        rules=[Rule(*each) for each in rules],
        time=Time(end, 1),
        observations=[{"file": path, **settings}],
    )


def assert_agrees(draws, grid, log_density, name=""):
    """With the mean and the standard deviation of an exact posterior on a grid."""
    weights = special.softmax(log_density)
    mean = np.sum(weights * grid)
    spread = np.sqrt(np.sum(weights * (grid - mean) ** 2))
    assert float(draws.mean()) == pytest.approx(mean, abs=0.25 * spread), name
    assert float(draws.std()) == pytest.approx(spread, rel=0.15), name


def test_a_posterior_stops_where_the_model_does(tmp_path):
    """The counts alone would allow a negative rate."""
    times, counts = np.arange(1, 6), [104, 95, 101, 108, 99]
    parts = [("a -> 0", "death")], {"death": "normal(0.01, 0.01)"}, {"a": 100}
    columns = {"time": times, "count": counts}
    model = mixed(tmp_path / "a.csv", columns, *parts, total="a", overdispersion=0)
    draws = fit(model, method="pde", runs=50, seed=1).posterior["death"]
    death = np.linspace(0, 0.05, 500)
    chances = stats.poisson.logpmf(counts, 100 * np.exp(-np.outer(death, times))).sum(axis=1)
    assert draws.min() >= 0
    assert_agrees(draws, death, chances + stats.norm.logpdf(death, 0.01, 0.01))


def test_running_totals_give_the_posterior_of_their_increments(tmp_path):
    rng, times = np.random.default_rng(5), np.arange(21)
    new = rng.poisson(-np.diff(1e4 * np.exp(-0.1 * times)) * rng.gamma(5, 0.2, 20))
    parts = [("S -> case", "rate")], {"rate": "lognormal(0.08, 0.4)"}, {"S": 1e4, "case": 0}
    columns = {"time": times[1:], "count": new.cumsum()}
    model = mixed(tmp_path / "a.csv", columns, *parts, end=20, total="case")
    found = fit(model, method="pde", runs=50, seed=1, fix={"overdispersion": 0.2})
    rate = np.linspace(0.03, 0.25, 500)
    means = -np.diff(1e4 * np.exp(-np.outer(rate, times)))
    chances = stats.nbinom.logpmf(new, 5, 5 / (5 + means)).sum(axis=1)
    prior = stats.lognorm.logpdf(rate, 0.4, scale=0.08)
    assert_agrees(found.posterior["rate"], rate, chances + prior)
    assert any("running totals" in text for text in found.warnings)
    assert "overdispersion" not in found.posterior


def test_shares_give_the_posterior_of_the_binomial_likelihood(tmp_path):
    rng, times = np.random.default_rng(6), np.arange(1, 11)
    hits = rng.binomial(30, 1 - np.exp(-0.15 * times))
    rules = [("a -> b", "rate/2"), ("a -> c", "rate/2")]
    parts = rules, {"rate": "beta(2, 8)"}, {"a": 1000, "b": 0, "c": 0, "d": 500}
    columns = {"x": 0, "time": times, "value": hits / 30, "n": 30}
    settings = {"share": "b + c", "of": "a + b + c", "scatter": 0}
    found = fit(
        mixed(tmp_path / "a.csv", columns, *parts, **settings), method="pde", runs=50, seed=1
    )
    rate = np.linspace(0.05, 0.3, 500)
    chances = stats.binom.logpmf(hits, 30, 1 - np.exp(-np.outer(rate, times))).sum(axis=1)
    assert_agrees(found.posterior["rate"], rate, chances + stats.beta.logpdf(rate, 2, 8))


def test_a_held_out_row_does_not_steer_its_own_prediction(tmp_path):
    """Only the later counts know of `late`, so a fold without them must fall back on its prior."""
    times = np.arange(1, 11)
    counts = np.round(1e4 * np.exp(-0.1 * times - 0.02 * np.maximum(times - 5, 0)))
    priors = {"early": "uniform(0, 0.2)", "late": "uniform(0, 0.4)"}
    parts = [("a -> 0", "early + late*(t > 5)")], priors, {"a": 1e4}
    columns = {"time": times, "count": counts}
    model = mixed(tmp_path / "a.csv", columns, *parts, total="a", overdispersion=0)
    found = fit(model, method="pde", runs=60, folds=2, seed=1)
    last = found.predictions.iloc[-1]
    right = 1e4 * np.exp(-1 - 5 * np.array([0.38, 0.2, 0.02]))
    np.testing.assert_allclose(
        [last[f"blocks_{key}"] for key in ("low", "predicted", "high")], right, rtol=0.2
    )
    assert last["predicted"] == pytest.approx(counts[-1], rel=0.03)
    assert found.errors["covered"].isna().tolist() == [True, False, False]


def test_delayed_and_censored_dates_give_the_posterior_of_the_exact_likelihood(tmp_path):
    """A later start only shifts the front, so one run gives the exact likelihood."""
    rng, path = np.random.default_rng(7), tmp_path / "sites.csv"
    model = fitting.front().replace(parameters={"growth": 0.4}, time=Time(40, 0.125))
    noise = {"scatter": 0, "shared": 0, "correlation_length": 1, "mean_delay": "loguniform(1, 9)"}
    model = fitting.with_delays(
        model, {"origin": 4, "growth": 0.4}, path, rng, 1, 24, **noise, method="pde"
    )
    table = pd.read_csv(path)
    found = fit(model, method="pde", runs=30, seed=1, until=20, fix="growth")

    origin, delay = np.meshgrid(np.linspace(1, 9, 400), np.geomspace(1, 9, 60))
    start = np.ceil(8 * origin[..., None]) / 8  # an event waits for the end of its step
    arrivals, errors = start - 4 + table["true arrival"].values, table["error"].values
    law, later = stats.exponnorm(delay[..., None] / errors, arrivals, errors), table["time"] > 20
    chances = np.where(later, law.sf(20), law.pdf(table["time"].values))
    log_density = np.log(0.99 * chances + 0.01 * np.where(later, 0.5, 1 / 40)).sum(axis=-1)
    assert_agrees(found.posterior["origin"], origin, log_density, "origin")
    assert_agrees(np.log(found.posterior["mean_delay"]), np.log(delay), log_density, "delay")

    rows, shift = found.predictions, float(found.posterior["origin"].median()) - 4
    np.testing.assert_allclose(rows["arrival"], table["true arrival"] + shift, atol=0.15)
    assert (rows["low"][later] >= 20).all() and found.errors["rows"][0, "later"] == later.sum() > 3
    slope = np.polyfit(table["x"], table["true arrival"], 1)[0]
    assert float(found.posterior["speed"].median()) == pytest.approx(1 / slope, rel=0.03)
    assert found.model.parameters["growth"] == 0.4 and "growth" not in found.best
