"""The parameters that have a prior, in standardised coordinates."""

import os
import warnings
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
from scipy import special

from dkfem import methods
from dkfem.model import Model
from dkfem.model.priors import EDGE, Prior
from dkfem.runs.timing import timed
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError, blaming


def model_of(source: Model | str | os.PathLike[str], method: str) -> Model:
    """The model itself or the one in a file. It is refused if the method cannot run it."""
    model = timed(Model.from_file(source) if isinstance(source, str | os.PathLike) else source)
    methods.check_suits(method, model)
    return model


class Unknowns:
    """Named `priors`. A *point* has the standard coordinate of each, as `Prior` defines it."""

    def __init__(self, priors: Mapping[str, Prior]) -> None:
        self.priors, self.names = dict(priors), list(priors)
        self.bounded = np.array([prior.is_flat for prior in priors.values()], dtype=bool)

    @classmethod
    def of(cls, model: Model, fixed: Collection[str] = ()) -> Self:
        """The parameters that have a prior, and are not `fixed`."""
        given = model.given_parameters
        priors = {name: p.prior for name, p in given.items() if p.prior and name not in fixed}
        with blaming(model.file.path if model.file else None):
            if not priors and any(p.prior for p in given.values()):
                raise DkfemError("Every parameter with a prior is fixed. Leave one unknown.")
            if not priors:
                raise DkfemError(
                    "No parameter has a prior, so none is unknown. Under [parameters], write one "
                    'like growth = { value = 0.02, prior = "loguniform(0.003, 0.05)" }.'
                )
            for name in (name for name in priors if not model.uses(name)):
                raise DkfemError(
                    f"parameters.{name} has a prior, but nothing in the model uses it. Put it "
                    "into an expression, or remove it."
                )
        return cls(priors)

    def __len__(self) -> int:
        return len(self.names)

    def job_of(self, model: Model) -> dict[str, Any]:
        """What a resumed study must share with the first: the model, and the priors."""
        priors = {f"the prior of {name}": str(prior) for name, prior in self.priors.items()}
        job = model.description | priors
        if model.has_free_step:
            del job["time.step"]
        return job

    def values(self, points: Floats) -> Floats:
        """The parameters' own values, along the last axis."""
        found = np.empty(points.shape)
        for k, prior in enumerate(self.priors.values()):
            found[..., k] = prior.value(points[..., k])
        return found

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def from_quantiles(self, quantiles: Floats) -> Floats:
        """The points at these quantiles of the priors."""
        normal = special.ndtri(quantiles.clip(1e-9, 1 - 1e-9))
        return np.where(self.bounded, EDGE * (2 * quantiles - 1), normal)

    def sobol_points(self, count: int, rng: np.random.Generator) -> Floats:
        """A scrambled Sobol sequence, which covers the priors more evenly than random points."""
        from scipy.stats import qmc

        with warnings.catch_warnings(action="ignore"):  # that the count is no power of two
            return self.from_quantiles(qmc.Sobol(len(self), seed=rng).random(count))

    def log_prior(self, points: Floats) -> Array:
        inside = (np.abs(points[:, self.bounded]) <= EDGE).all(axis=1)
        return np.where(inside, -0.5 * np.sum(points[:, ~self.bounded] ** 2, axis=1), -np.inf)
