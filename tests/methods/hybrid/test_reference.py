"""Five of the reference cases, at fewer runs. `validation/reference.py` has all at full size."""

import cases
import numpy as np
import pytest
from mpi4py import MPI

from dkfem.methods.hybrid import Hybrid

RUNS = {
    "double_well_50": 500,
    "double_well_3000": 1000,
    "strip_600": 1000,
    "strip_12000": 500,
    "strip_120000": 500,
}


@pytest.mark.parametrize("name", RUNS)
def test_reference_case(name):
    (model, reference), runs = cases.load(name), RUNS[name]
    t75, density = cases.measure(Hybrid(model, 1, MPI.COMM_SELF), model, reference, runs)
    noise = np.sqrt(1 / runs + 1 / reference["runs"])
    mean, std = reference["t75_mean"], reference["t75_std"]
    assert t75.mean() == pytest.approx(mean, abs=0.02 * mean + 3 * std * noise)
    samples = [reference, *([reference["particles"]] if "particles" in reference else [])]
    sizes = [sample["runs"] for sample in samples]
    pooled = np.sqrt(np.average([sample["t75_std"] ** 2 for sample in samples], weights=sizes))
    tolerance = 3 * np.sqrt((1 / runs + 1 / sum(sizes)) / 2)
    assert abs(t75.std(ddof=1) / pooled - 1) < tolerance < 0.135
    if density is None:
        return
    mean, std = (np.array(reference[f"adopter_density_{key}"]) for key in ("mean", "std"))
    norm = np.linalg.norm
    assert norm(density.mean(axis=0) - mean) < 0.03 * norm(mean) + 1.2 * noise * norm(std)
    fourth = ((density - density.mean(axis=0)) ** 4).mean(axis=0)
    error = norm(np.sqrt(np.maximum(fourth - density.var(axis=0) ** 2, 0)) / (2 * std))
    assert norm(density.std(axis=0, ddof=1) - std) < 0.05 * norm(std) + 1.2 * noise * error
