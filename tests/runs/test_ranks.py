import sys
from pathlib import Path

import pytest
from support import ROOT, mpirun

LONE_FAILURE = """
from mpi4py import MPI
from dkfem import DkfemError
from dkfem.support import ending

ending.GRACE = 0.3
ending.guard_script()
if MPI.COMM_WORLD.rank in {ranks}:
    raise {kind}("No luck.")
MPI.COMM_WORLD.Barrier()
"""


def test_jobs_on_two_ranks(tmp_path):
    script = Path(__file__).with_name("ranks_script.py")
    environment = {"PYTHONPATH": f"{ROOT / 'tests'}"}
    done = mpirun(2, sys.executable, script, tmp_path, env=environment, timeout=400)
    assert done.returncode == 0 and done.stdout.count("passed") == 2, done.stderr


@pytest.mark.parametrize("ranks", [[1], [1, 2], [0, 1, 2]])
def test_a_mistake_on_some_ranks_ends_all_with_one_message(ranks):
    done = mpirun(3, sys.executable, "-c", LONE_FAILURE.format(ranks=ranks, kind="DkfemError"))
    assert (done.returncode, done.stderr.count("error: No luck.")) == (2, 1)
    assert "Traceback" not in done.stderr and "BAD TERMINATION" not in done.stdout + done.stderr


def test_a_bug_on_one_rank_does_not_hang_the_rest():
    done = mpirun(2, sys.executable, "-c", LONE_FAILURE.format(ranks=[1], kind="KeyError"))
    assert done.returncode != 0 and done.stderr.count("Traceback") == 1
