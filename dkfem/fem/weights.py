"""The edges along which agents hop, and their weights."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dkfem.arrays import Floats, Ints
from dkfem.domain import Domain, per_domain
from dkfem.fem.forms import mass_and_stiffness


@dataclass(frozen=True)
class HopWeights:
    """An agent hops from i to j at rate D·wᵢⱼ/mᵢ. Each edge is listed once, with i < j."""

    edges: Ints
    weights: Floats
    error: float


@per_domain
def hop_weights(domain: Domain) -> HopWeights:
    """The positive entries of -K."""
    stiffness = mass_and_stiffness(domain)[1]
    upper = sparse.triu(-stiffness, 1).tocoo()
    diagonal = stiffness.diagonal()
    keep = upper.data > 1e-9 * np.minimum(diagonal[upper.row], diagonal[upper.col])
    edges = np.column_stack([upper.row, upper.col]).astype(np.int32)
    error = float(-upper.data[upper.data < 0].sum() / upper.data.sum())
    return HopWeights(edges[keep], upper.data[keep], error)
