"""Nodal fields of a result, and their values between the nodes."""

from typing import TYPE_CHECKING

import numpy as np

from dkfem.domain import Domain
from dkfem.results.selection import checked_choice
from dkfem.support.arrays import Floats

if TYPE_CHECKING:
    from xarray import Dataset

SNAPSHOT_FIELDS = ("density", "density_std", "share")
ARRIVAL_FIELDS = ("arrival", "arrival_std", "arrival_reached")


def nodal_field(dataset: "Dataset", quantity: str, species: int, snapshot: int = -1) -> Floats:
    """One quantity at the nodes. A share is of the mean densities, and NaN where all are zero."""
    checked_choice("quantity", quantity, SNAPSHOT_FIELDS + ARRIVAL_FIELDS)
    if quantity == "share":
        density = np.maximum(dataset["density_mean"].values[snapshot], 0)
        total = density.sum(axis=0)
        return density[species] / np.where(total > 0, total, np.nan)
    values = dataset[quantity if "_" in quantity else f"{quantity}_mean"].values
    return values[species] if quantity in ARRIVAL_FIELDS else values[snapshot, species]


class Sampler:
    """Interpolates nodal values linearly at fixed points, such as the pixels of a map."""

    def __init__(self, domain: Domain, points: Floats) -> None:
        cell, weights = domain.locate(points.reshape(-1, domain.dimension))
        self.inside = (cell >= 0).reshape(points.shape[:-1])
        self._nodes = np.ascontiguousarray(domain.cells[cell[cell >= 0]].T, np.intp)
        self._weights = np.ascontiguousarray(weights[cell >= 0].T)

    def __call__(self, values: Floats) -> Floats:
        """The values at the points; NaN outside, and where half the weight is on NaN nodes."""
        known = np.isfinite(values)
        inside = self._interpolate(np.where(known, values, 0.0))
        if not known.all():
            weight = self._interpolate(known.astype(float))
            inside /= np.where(weight > 0.5, weight, np.nan)
        samples = np.full(self.inside.shape, np.nan)
        samples[self.inside] = inside
        return samples

    def _interpolate(self, values: Floats) -> Floats:
        return np.einsum("cp,cp->p", values.take(self._nodes), self._weights)
