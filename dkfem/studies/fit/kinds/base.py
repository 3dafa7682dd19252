"""What the fit needs to know of a kind of observation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from dkfem.model import Model
from dkfem.model.observations import Observed
from dkfem.model.options import Observation
from dkfem.model.priors import Prior
from dkfem.runs.observables import Observable
from dkfem.support.arrays import Array, Floats, Ints

type Noise = Mapping[str, float]
"""A value for each hyperparameter of one table."""

type Priors = dict[str, float | Prior]
"""A prior, or a fixed value, for each hyperparameter of one table."""

_NODES = np.linspace(-5.5, 5.5, 23)  # of the trapezoidal rule, in standard deviations


class Tilted(NamedTuple):
    """log ∫ p(datum | f) N(f; mean, variance) df, its slope in the mean, and minus its second
    derivative. They give the moments of what expectation propagation calls the tilted density.
    """

    log: Floats
    slope: Floats
    curvature: Floats


class Kind(ABC):
    """One table, as it was known at the time `until`, and with its `hidden` rows left empty.

    The *rows* are those that the table did not skip. They make up its *data*, which are
    independent given a *latent value* for each. A datum is a row, or for dates a whole site. A run
    gives the latent values, on a scale where errors are roughly normal, and `tilted` has the law
    of a datum given its latent value. Arrays of latent values have the data along their last axis.
    """

    is_spatial: ClassVar[bool] = True
    """Whether the table's `where` holds positions on the map."""

    def __init__(
        self, settings: Observation, table: Observed, model: Model, until: float, hidden: Array
    ) -> None:
        self.settings, self.table, self.model = settings, table, model
        self.is_later = self.times() > until
        self.values = np.where(hidden | self.is_later, np.nan, table.values[table.kept])

    def __len__(self) -> int:
        return len(self.first_rows)

    @cached_property
    def datum(self) -> Ints:
        """The datum that each row belongs to."""
        return np.arange(len(self.values))

    @cached_property
    def first_rows(self) -> Ints:
        """The first row of each datum."""
        return np.unique(self.datum, return_index=True)[1]

    @cached_property
    def where(self) -> Floats:
        """By datum."""
        return np.asarray(self.table.where[self.table.kept][self.first_rows])

    @cached_property
    def known(self) -> Array:
        """Which data are fitted. The others are only predicted."""
        return np.isfinite(self.values)

    @abstractmethod
    def times(self) -> Floats:
        """When each row became known."""

    @abstractmethod
    def default_priors(self) -> Priors:
        """`noise.NoiseModel` applies lag, scatter, shared and correlation_length itself."""

    @abstractmethod
    def observable(self) -> Observable:
        """What to read off a run. It gives an *outcome* for each row."""

    @abstractmethod
    def latent(self, outcomes: Floats, ends: Floats) -> Floats:
        """By (run, datum), for runs that stop at these `ends`."""

    @abstractmethod
    def reach(self, outcomes: Floats) -> Floats:
        """How much of what was seen each run has. Below 1, the run is degenerate."""

    @abstractmethod
    def tilted(self, mean: Floats, variance: Floats, noise: Noise) -> Tilted:
        """The likelihood of each datum. What it gives for one that is not known is ignored."""

    @abstractmethod
    def draw(
        self, mean: Floats, variance: Floats, noise: Noise, rng: np.random.Generator
    ) -> Floats:
        """Simulated values by (draw, row), from latent means by (draw, datum)."""

    @abstractmethod
    def modelled(self, latent: Floats, predicted: Floats) -> Floats:
        """Each row's value by the simulation alone."""

    @abstractmethod
    def baseline(self, noise: Noise, model: Model) -> tuple[Floats, Floats, Noise]:
        """A naive prediction: the latent values' means and variances, and the noise about them."""

    def spatial_priors(self, scale: float) -> Priors:
        """For errors that neighbours share in part, where latent values vary by a `scale`."""
        extent = float(np.linalg.norm(np.ptp(self.where, axis=0))) or 1.0
        return {
            "scatter": rounded_prior("loguniform", 0.005 * scale, 2 * scale),
            "shared": Prior("uniform", 0, 1),
            "correlation_length": rounded_prior("loguniform", 0.01 * extent, 0.2 * extent),
        }


def rounded_prior(kind: str, a: float, b: float) -> Prior:
    """With two digits, so that the report can show it as a user would type it."""
    return Prior(kind, float(f"{a:.2g}"), float(f"{b:.2g}"))


def by_quadrature(
    log_chance: Callable[[Floats], Floats],
    mean: Floats,
    variance: Floats,
    peak: Floats,
    precision: Floats,
) -> Tilted:
    """`Tilted` for any law, whose likelihood is roughly normal with this `peak` and `precision`.

    That places the nodes of a first trapezoidal rule, whose moments place those of a second.
    """
    width = (1 / variance + precision) ** -0.5
    centre = (mean / variance + peak * precision) * width**2
    steps = _NODES.reshape(-1, *[1] * mean.ndim)
    for _ in range(2):
        nodes, spacing = centre + width * steps, width * (_NODES[1] - _NODES[0])
        terms = log_chance(nodes) - (nodes - mean) ** 2 / (2 * variance)
        top = terms.max(axis=0)
        weights = np.exp(terms - top)
        total = weights.sum(axis=0)
        centre = np.sum(weights * nodes, axis=0) / total
        spread = np.sum(weights * (nodes - centre) ** 2, axis=0) / total
        width = np.sqrt(np.maximum(spread, spacing**2 / 4))
    log = top + np.log(total * spacing / np.sqrt(2 * np.pi * variance))
    return Tilted(log, (centre - mean) / variance, (variance - spread) / variance**2)
