import os
import subprocess
import sys

import pytest
from support import ROOT, mpirun

from dkfem import DkfemError
from dkfem.support import launcher


@pytest.fixture
def environment(monkeypatch):
    from mpi4py import MPI  # Start MPI before the variables below can mislead it.

    assert MPI.COMM_WORLD.size == 1
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI_", "OMPI_COMM_")):
            monkeypatch.delenv(name)

    def set_all(variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_all


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_copies_that_mpi_did_not_join_are_refused(environment, variable):
    environment({variable: "4"})
    with pytest.raises(DkfemError, match=r"started 4 copies.*mpirun"):
        launcher.check()


@pytest.mark.parametrize(
    "variables",
    [
        {},
        {"SLURM_NTASKS": "64", "SLURM_PROCID": "0"},
        {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "40000"},
        {"SLURM_STEP_NUM_TASKS": "8", "PMI_SIZE": "1"},
        {"SLURM_STEP_NUM_TASKS": "8", "DKFEM_INDEPENDENT_COPIES": "1"},
        {"PMI_SIZE": ""},
    ],
    ids=["plain", "batch script", "shell", "mpirun in a step", "task farm", "empty"],
)
def test_no_false_alarm(environment, variables):
    environment(variables)
    launcher.check()


def test_the_matching_launcher_passes():
    code = "from dkfem.support import launcher; launcher.check(); print(launcher.rank())"
    done = mpirun(2, sys.executable, "-c", code)
    assert done.returncode == 0, done.stderr
    assert sorted("".join(done.stdout.split())) == ["0", "1"]


@pytest.fixture
def job():
    """What Open MPI's launcher sets."""
    from mpi4py import MPI

    if MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("Open MPI's launcher is the right one here.")
    return {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "1"}


def test_a_script_too_is_refused_before_mpich_can_abort(job):
    command = [sys.executable, "-c", "import dkfem; dkfem.simulate"]
    done = subprocess.run(command, env=os.environ | job, capture_output=True, text=True)
    assert "DkfemError: Open MPI's mpirun started 2 copies" in done.stderr


@pytest.mark.parametrize("demo", ["sheep_spread.py", "double_well.py"])
def test_a_demo_gives_one_message_before_mpich_can_abort(tmp_path, job, demo):
    command = [sys.executable, ROOT / "demos" / demo]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | job, capture_output=True)
    assert done.returncode == 2
    assert done.stderr.startswith(b"error: Open MPI's mpirun started 2 copies")


def test_open_mpis_launcher_is_refused_before_mpich_can_abort(tmp_path, job):
    done = dkfem("example", "double-well", tmp_path, **job)
    assert done.returncode == 2
    assert "Open MPI's mpirun started 2 copies" in done.stderr
    assert not any(tmp_path.iterdir())


PMIX = {"PMIX_NAMESPACE": "slurm.pmix.7.0", "PMIX_RANK": "0", "PMIX_SERVER_URI2": "none"}


@pytest.mark.parametrize("more", [{}, {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}])
def test_one_task_under_a_pmix_launcher_runs(tmp_path, job, more):
    done = dkfem("example", "double-well", tmp_path, **PMIX, **more)
    assert done.returncode == 0, done.stderr
    script = [sys.executable, "-c", "import dkfem; from mpi4py import MPI"]
    assert subprocess.run(script, env=os.environ | PMIX | more).returncode == 0


def test_several_tasks_under_a_pmix_launcher_are_refused(tmp_path, job):
    done = dkfem("example", "double-well", tmp_path, **PMIX, SLURM_STEP_NUM_TASKS="4")
    assert done.returncode == 2 and "srun --mpi=pmi2" in done.stderr
    assert not any(tmp_path.iterdir())


def dkfem(*arguments, **variables):
    code = "import sys; from dkfem.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def doctor(**variables):
    done = dkfem("doctor", **variables)
    assert "Traceback" not in done.stdout + done.stderr
    rows = [line.split(maxsplit=2) for line in done.stdout.splitlines()[:-1]]
    return done.returncode, {name: text for verdict, name, text in rows if verdict == "FAIL"}


def first_on_path(folder):
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def test_doctor_passes_here():
    assert doctor(PATH=first_on_path(os.path.dirname(sys.executable)), **PMIX) == (0, {})


def test_doctor_names_each_fault(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    (tmp_path / "numba.py").write_text("raise ImportError('needs an older NumPy')")
    copier = tmp_path / "mpirun"
    copier.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    copier.chmod(0o755)
    status, faults = doctor(CC="no-such-cc", PYTHONPATH=str(tmp_path), PATH=first_on_path(tmp_path))
    assert status == 1
    assert "no-such-cc" in faults["compiler"]
    assert "numba (needs an older NumPy)" in faults["libraries"]
    assert "libGLU.so.1" in faults["gmsh"]
    assert "libglu1-mesa" in faults["gmsh"]
    assert "separate copies" in faults["mpirun"]


def test_doctor_works_without_numpy_or_mpi(tmp_path):
    for name in ("numpy", "mpi4py"):
        (tmp_path / f"{name}.py").write_text(f"raise ImportError('{name} is damaged')")
    status, faults = doctor(PYTHONPATH=str(tmp_path))
    assert status == 1
    assert "mpi4py is damaged" in faults["DOLFINx"]
    assert "compiler" not in faults
