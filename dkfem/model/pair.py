"""Attraction and repulsion between agents."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dkfem.arrays import Array
from dkfem.errors import DkfemError
from dkfem.model import values
from dkfem.model.expressions import Expression
from dkfem.model.fields import call_user


@dataclass(frozen=True)
class PairPotential:
    """Each agent drifts by −∇u(r) for every other agent at a distance r below `cutoff`.

    `potential` is u: an expression in `r`, or a function of an array of distances.
    """

    potential: str | Callable[[Array], ArrayLike]
    cutoff: float

    def __post_init__(self) -> None:
        values.settle(self, values.positive, "cutoff")
        if not (isinstance(self.potential, str) or callable(self.potential)):
            raise values.wrong("potential", self.potential, 'an expression in r, like "exp(-r)"')
        with values.naming("potential"):
            bad = ~np.isfinite(self._unshifted(self._distances))
            if bad.any():
                raise DkfemError(
                    f"It is NaN or infinite at r = {self._distances[bad][0]:g}. "
                    "Make it finite for every r above 0, up to the cutoff."
                )

    def energy(self, r: ArrayLike) -> Array:
        """u(r) − u(cutoff) inside the cut-off, and 0 beyond it."""
        distance = np.minimum(r, self.cutoff)
        shifted = self._unshifted(distance.ravel()).reshape(distance.shape) - self._at_cutoff
        return np.where(distance < self.cutoff, shifted, 0.0)

    @property
    def _distances(self) -> Array:
        return np.linspace(0, self.cutoff, 1025)[1:]

    @property
    def _description(self) -> Any:
        if isinstance(self.potential, str):
            return self.potential
        return values.digest(self._unshifted(self._distances))

    @cached_property
    def _at_cutoff(self) -> float:
        return float(self._unshifted(np.array([self.cutoff]))[0])

    @cached_property
    def _expression(self) -> Expression:
        return Expression(str(self.potential), ["r"])

    def _unshifted(self, r: Array) -> Array:
        if isinstance(self.potential, str):
            return self._expression({"r": r}, len(r))
        usage = "It is called with an array of distances, and must give one value for each."
        return call_user(self.potential, [r], len(r), usage)
