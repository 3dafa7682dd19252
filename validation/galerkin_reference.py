"""The paper's scheme on the reference cases: its error in the mean time to 75% adopters."""

from mpi4py import MPI  # isort: skip

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from _tables import header, row

from dkfem import DkfemWarning
from dkfem.methods.galerkin import Galerkin

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import cases

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=64, help="for a double well; a strip gets 1/4")
parser.add_argument("cases", nargs="*", default=cases.NAMES)
asked = parser.parse_args()

header("Case", "Runs", "Error", "Warns", "ms a run")
for name in asked.cases:
    model, reference = cases.load(name)
    with warnings.catch_warnings(record=True, action="always", category=DkfemWarning) as caught:
        stepper = Galerkin(model, 1, MPI.COMM_SELF)
    runs = max(2, asked.runs // 4 if name.startswith("strip") else asked.runs)
    began = time.process_time()
    t75, _ = cases.measure(stepper, model, reference, runs)
    seconds = (time.process_time() - began) / runs
    ratio = t75 / reference["t75_mean"]
    error = f"{ratio.mean() - 1:+.1%} ± {ratio.std() / np.sqrt(runs):.1%}"
    row(name, runs, error, "yes" if caught else "no", f"{1e3 * seconds:.0f}")
