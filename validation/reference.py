"""The methods against the seven reference cases in tests/reference.

Give names of methods to run only those. The nodal errors are relative l2 distances; in brackets
is the distance that sampling alone would leave.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from _tables import difference, header, mean_of, row, spread_of
from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import cases

from dkfem import DkfemWarning, methods

# Runs of hybrid, particles and galerkin.
RUNS = {
    "double_well_50": (2000, 2000, 200),
    "double_well_200": (2000, 2000, 200),
    "double_well_1000": (4000, 2000, 1000),
    "double_well_3000": (4000, 2000, 1000),
    "strip_600": (2000, 2000, 40),
    "strip_12000": (600, 200, 20),
    "strip_120000": (400, 40, 10),
}
METHODS = ("hybrid", "particles", "galerkin")


def nodal_errors(density: np.ndarray, reference: dict) -> list[str]:
    mean, std = (np.array(reference[f"adopter_density_{key}"]) for key in ("mean", "std"))
    spread, spread_error = spread_of(density)
    both = np.sqrt(1 + len(density) / reference["runs"])
    found = (density.mean(axis=0), mean, std / np.sqrt(len(density))), (spread, std, spread_error)
    norm = np.linalg.norm
    return [
        f"{norm(ours - theirs) / norm(theirs):.1%} ({both * norm(error) / norm(theirs):.1%})"
        for ours, theirs, error in found
    ]


warnings.simplefilter("ignore", DkfemWarning)
header("Case", "Method", "Runs", "Mean t₇₅", "Its spread", "Nodal mean", "Nodal spread")
for method in sys.argv[1:] or METHODS:
    for name, counts in RUNS.items():
        (model, reference), runs = cases.load(name), counts[METHODS.index(method)]
        stepper = methods.stepper(method)(model, 11, MPI.COMM_SELF)
        t75, density = cases.measure(stepper, model, reference, runs)
        mean, std, theirs = reference["t75_mean"], reference["t75_std"], reference["runs"]
        row(
            f"`{name}`",
            f"`{method}`",
            runs,
            difference(mean_of(t75), (mean, std / np.sqrt(theirs))),
            difference(spread_of(t75), (std, std / np.sqrt(2 * theirs))),
            *(["", ""] if density is None else nodal_errors(density, reference)),
        )
