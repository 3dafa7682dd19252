"""Files from other projects. DKFEM_PUBLIC_FILES names their folder, which has an INDEX.tsv."""

import csv
import os
import re
import sys
from pathlib import Path

import pytest
from support import mpirun

from dkfem import DkfemError, Domain

FOLDER = Path(os.environ.get("DKFEM_PUBLIC_FILES") or "absent")
pytestmark = pytest.mark.skipif(
    not os.environ.get("DKFEM_PUBLIC_FILES"), reason="DKFEM_PUBLIC_FILES is not set"
)

SHORT_RUNS = """
import sys
from mpi4py import MPI
import dkfem

for path in sys.argv[1:]:
    clip = {"clip": [-12, 35, 30, 60]} if "naturalearth" in path else {}
    domain = dkfem.Domain.from_file(path, **clip)
    model = dkfem.Model(
        domain,
        sigma=domain.size,
        species={"a": dkfem.Species(90_000), "b": dkfem.Species(10_000)},
        rules=[dkfem.Rule("a -> b", rate=0.1)],
    )
    result = dkfem.simulate(model, end=1, step=0.25, seed=1)
    if MPI.COMM_WORLD.rank == 0:
        data = result.dataset
        held = (data.density_mean * data.node_measure).sum(["species", "node"])
        kept = (data.totals.sum("species") == 100_000).all() and abs(held - 100_000).max() < 0.1
        print("kept" if kept else "lost", path)
"""


def index():
    if not os.environ.get("DKFEM_PUBLIC_FILES"):
        return []
    with open(FOLDER / "INDEX.tsv", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def refusal(row):
    notes = row["notes"] or ""
    return "empty" if "empty" in notes else "curved surface" if "surface in 3D" in notes else None


@pytest.mark.parametrize("row", index(), ids=lambda row: row["file"])
def test_a_file_has_the_listed_measure_and_components(row):
    path = FOLDER / row["file"]
    if refusal(row):
        with pytest.raises(DkfemError, match=refusal(row)):
            Domain.from_file(path)
        return
    if "Polygon" in row["cell_types"]:
        domain = Domain.from_file(path, crs="none")
        measure = float(re.search(r"repaired union (\S+)", row["notes"])[1])
        assert domain.measure == pytest.approx(measure, rel=0.01)
    else:
        domain = Domain.from_file(path)
        assert domain.measure == pytest.approx(float(row["measure_straight_sided"]), rel=1e-8)
    assert (domain.dimension, domain.components) == (int(row["tdim"]), int(row["components"]))


@pytest.mark.parametrize("ranks", [1, 2])
def test_short_runs_keep_their_agents(ranks):
    paths = [FOLDER / row["file"] for row in index() if not refusal(row)]
    done = mpirun(ranks, sys.executable, "-c", SHORT_RUNS, *paths, timeout=900)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines() == [f"kept {path}" for path in paths]
