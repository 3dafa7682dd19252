"""`hybrid` in equilibrium, with a drift into the wall of a disc that gmsh has meshed.

Each entry is the variance over the mean of a node's count, averaged over the nodes. Independent
agents give 1. The last column is the largest bias of the mean along the drift, against Boltzmann's.
"""

import sys
from pathlib import Path

import numpy as np
import shapely
from _tables import header, row

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from stepping import equilibrium_counts

from dkfem import Domain

PER_NODE = (0.1, 3, 15, 30, 100, 1000, 10**6, 10**10)
disc = Domain.from_outline(shapely.Point(0, 0).buffer(8), 1.0)
uphill = disc.points[:, 0] > 0

header("DΔt/h²", *(f"{n:g} a node" for n in PER_NODE), "Bias uphill")
for step in (0.01, 0.1, 0.45, 1, 2):
    ratios, biases = [], []
    for per_node in PER_NODE:
        runs = 1000 if per_node < 1 else 50
        counts, expected = equilibrium_counts(disc, per_node, step, max(40, int(4 / step)), runs)
        variance = ((counts - expected) ** 2).mean(axis=(0, 1))
        ratios.append(f"{(variance / (expected * (1 - expected / expected.sum()))).mean():.3f}")
        biases.append(counts.mean(axis=(0, 1)) @ uphill / (expected @ uphill) - 1)
    row(step, *ratios, f"{np.abs(biases).max():.1%}")
