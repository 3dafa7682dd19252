"""Models with unknowns, and data simulated from them, for the tests and `validation/fits.py`."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from dkfem import Domain, Model, Rule, Species, Time, simulator

SQUARE = Domain.rectangle((0, 0), (10, 10), 0.5)


def spread(step=0.125):
    """Farmers fill a square, at an unknown rate and from an unknown place."""
    return Model(
        SQUARE,
        parameters={
            "growth": {"prior": "loguniform(0.4, 2.5)"},
            "east": {"prior": "uniform(1, 9)"},
            "north": {"prior": "uniform(1, 9)"},
        },
        sigma=1.2,
        species={"farmer": Species(20, near=["east", "north"], spread=0.4)},
        rules=[
            Rule("farmer -> 2 farmer", "growth"),
            Rule("farmer + farmer -> farmer", "growth/(40*pi*0.4^2)", 0.4),
        ],
        time=Time(16, step),
    )


def outbreak(step=0.4):
    """Five cases among 3000 people on a line, with unknown rates of infection and recovery."""
    return Model(
        Domain.interval(0, 4, 0.25),
        parameters={
            "beta": {"prior": "loguniform(0.35, 1)"},
            "recovery": {"prior": "uniform(0.08, 0.25)"},
        },
        sigma=1,
        species={"S": Species(3000), "I": Species(5, near=[1]), "R": Species(0)},
        rules=[Rule("S + I -> 2 I", "beta/750", 0.5), Rule("I -> R", "recovery")],
        time=Time(40, step),
    )


def drawn(model, rng):
    """Values from the priors."""
    values = {}
    for name, parameter in model.given_parameters.items():
        prior = parameter.prior
        there, back = (np.log, np.exp) if prior.kind == "loguniform" else (float, float)
        values[name] = float(back(rng.uniform(there(prior.a), there(prior.b))))
    return values


def with_dates(model, truth, path, rng, sites=60, method="hybrid", shared=0.0, scatter=0.4):
    """The model with dated sites from one run. A `shared` part of the scatter is smooth."""
    xy = rng.uniform(0.1, 9.9, (sites, 2))
    placed = model.replace(places={str(k): point for k, point in enumerate(xy.tolist())})
    dates = simulator(placed, "arrival:farmer", method=method)(truth, int(rng.integers(2**31)))
    smooth = np.exp(-((cdist(xy, xy) / 2) ** 2) / 2)
    covariance = scatter**2 * (shared * smooth + (1 - shared) * np.eye(sites))
    errors = rng.uniform(0.05, 0.25, sites)
    dates += rng.uniform(0, 0.5) + rng.multivariate_normal(0 * dates, covariance)
    table = {"x": xy[:, 0], "y": xy[:, 1], "time": rng.normal(dates, errors), "error": errors}
    pd.DataFrame(table).to_csv(path, index=False)
    return model.replace(observations=[{"arrival": "farmer", "file": path}])


def with_counts(model, truth, path, rng, method="hybrid", overdispersion=0.05):
    """The model with negative binomial counts of the infected, from a run that took off."""
    totals = simulator(model, "totals:I", method=method)
    steps = round(2 / model.time.dt)
    seen = slice(steps, None, steps)  # every two units of time
    while (sick := totals(truth, int(rng.integers(2**31)))[seen]).max() < 30:
        pass
    counts = rng.poisson(sick * rng.gamma(1 / overdispersion, overdispersion, len(sick)))
    pd.DataFrame({"time": model.time.times[seen], "count": counts}).to_csv(path, index=False)
    return model.replace(observations=[{"total": "I", "file": path}])


def front(step=0.5):
    """Farmers set out along a coast at an unknown time, and multiply at an unknown rate."""
    return Model(
        Domain.interval(0, 60, 1.5),
        parameters={
            "growth": {"prior": "loguniform(0.15, 0.6)"},
            "origin": {"prior": "uniform(1, 9)"},
        },
        sigma=3,
        species={"farmer": Species(0)},
        events=[{"at": "origin", "add": {"farmer": 50}, "near": [0]}],
        rules=[
            Rule("farmer -> 2 farmer", "growth"),
            Rule("farmer -> 0", "growth*density(farmer)/200", 1.5),
        ],
        time=Time(60, step),
    )


def arrivals(model, truth, x, rng, method="hybrid"):
    """At these positions on a line, in one run."""
    nodes = model.domain.nearest_node(x[:, None])
    run = simulator(model, "arrival_map:farmer", method=method)(truth, int(rng.integers(2**31)))
    return run[nodes]


def with_delays(model, truth, path, rng, shape=1, sites=80, dates=1, latest=None, **settings):
    """The model with sites that follow one run's arrival by a gamma-distributed delay.

    With the `shape` 0 there is a normal scatter instead. Each site has up to so many `dates`, and
    those after `latest` are lost.
    """
    x = rng.uniform(0, 60, sites)
    real = arrivals(model, truth, x, rng, settings.pop("method", "hybrid"))
    starts = real + (rng.gamma(shape, 3 / shape, sites) if shape else rng.normal(0, 1, sites))
    site = np.arange(sites).repeat(rng.integers(1, dates + 1, sites))
    errors = rng.uniform(0.1, 0.4, len(site))
    times = rng.normal(starts[site] + (dates > 1) * rng.exponential(0.7, len(site)), errors)
    table = pd.DataFrame({"x": x[site], "time": times, "error": errors, "true arrival": real[site]})
    table[times < (latest or np.inf)].to_csv(path, index=False)
    settings |= {"delay": "exponential" if shape == 1 else "gamma"} if shape else {"lag": 0}
    settings |= {"latest": latest} if latest else {}
    return model.replace(observations=[{"arrival": "farmer", "file": path, **settings}])
