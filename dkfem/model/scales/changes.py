"""Rough sizes of what varies in time, in space or with densities."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dkfem.domain import Domain
from dkfem.model.motion import Motion
from dkfem.model.rates import Law, is_faulty, relative
from dkfem.model.rules import Reaction
from dkfem.model.time import Time
from dkfem.support.arrays import Array, Floats, Ints


def moments(count: int) -> Floats:
    """So many shares of a span. No period has all of them in step."""
    return np.arange(1, count + 1) * 0.6180339887 % 1


MOMENTS = moments(8)
_LAGS = np.geomspace(1e-6, 0.25, 8)  # of the span


def sampled(law: Law, nodes: Ints, times: Floats) -> Callable[[Array], Floats]:
    """The rate by (case, time, node), from densities by (case, type). Faulty values are 0."""
    expression = law.at_moments(nodes, times)

    def rates(densities: Array) -> Floats:
        values = expression.evaluate(
            {n: densities[:, s, None, None] for s, n in law.senses.items()}
        )
        values = np.where(is_faulty(values), 0.0, np.maximum(values, 0.0))
        return np.broadcast_to(values, (len(densities), len(times), len(nodes)))

    return rates


def mean_rates(law: Law, domain: Domain, time: Time, density: float = 0.0) -> Floats:
    """At the nodes, over the run, where each type has this density."""
    times = time.start + (time.end - time.start) * moments(16 if law.changes_in_time else 1)
    densities = np.full((1, max(law.senses, default=0) + 1), density)
    return np.asarray(sampled(law, np.arange(len(domain.points)), times)(densities)[0].mean(axis=0))


def typical(rule: Reaction, domain: Domain, time: Time, density: float = 0.0) -> Reaction:
    """The rule with its `mean_rates` for a rate."""
    if rule.law is None:
        return rule
    rate, rate_field = relative(mean_rates(rule.law, domain, time, density))
    return replace(rule, rate=rate, rate_field=rate_field)


def pace(values: Callable[[Floats], Floats], start: float, span: float) -> float:
    """How fast some `values` by (time, anything) change, over their range or half their size.

    Long and short lags are tried, which finds pulses as well as quick seasons.
    """
    first = 0.75 * moments(12)
    shares = first + np.append(0.0, _LAGS)[:, None]
    found = values(start + span * shares.ravel()).reshape(*shares.shape, -1)
    speeds = np.abs(found[1:] - found[0]).max(axis=2).mean(axis=1) / (span * _LAGS)
    scale = max(np.ptp(found, axis=(0, 1)).max(), np.abs(found).max() / 2, 1e-300)
    return float(speeds.max() / scale)


def across_cells(motion: Motion, corners: Ints, t: float) -> tuple[Floats, Floats]:
    """In some cells, the change of V less the work of the drift, and D."""
    values = motion.potential_at(t)[corners]
    if (velocity := motion.drift_at(t)) is not None:
        points = motion.sigma.domain.points[corners]
        values = values - np.einsum(
            "ckd,cd->ck", points - points[:, :1], velocity[corners].mean(axis=1)
        )
    return np.ptp(values, axis=1), np.mean(motion.sigma.unchecked(t)[corners] ** 2, axis=1) / 2
