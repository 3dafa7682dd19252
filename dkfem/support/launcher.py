"""Notice a launcher that does not belong to mpi4py's MPI library.

Such a launcher starts N copies that each believe they are alone, do the same work, and write to
the same folder.
"""

import os
import site
import sys
import sysconfig
import time
from pathlib import Path

from dkfem.support.errors import DkfemError
from dkfem.support.surroundings import load_mpi

_OPEN_MPI = "Open MPI's mpirun"
# Where each launcher states how many copies it started. Slurm is last, since an mpirun may run
# inside one of its steps. SLURM_NTASKS would not do: a plain batch script has it too.
_SIZES = {
    "OMPI_COMM_WORLD_SIZE": _OPEN_MPI,
    "PMI_SIZE": "A PMI launcher (MPICH's mpirun, or srun)",
    "SLURM_STEP_NUM_TASKS": "srun",
}
_PMIX_RANK = os.environ.get("PMIX_RANK", "")


def hide_pmix() -> None:
    """Keep a PMIx launcher, such as many an srun, from an MPICH that would abort at the sight.

    One task then runs by itself, and `check` refuses several.
    """
    variables = [name for name in os.environ if name.startswith("PMIX_")]
    for root in (sysconfig.get_path("data"), site.getuserbase()) if variables else ():
        libraries = Path(root, "lib")
        if (libraries / "libmpi.so.12").exists() and not any(libraries.glob("libpmix*")):
            for name in variables:
                os.environ.pop(name, None)


def _started() -> tuple[str, int]:
    """The launcher, and how many copies of this program it says it started."""
    for variable, launcher in _SIZES.items():
        # `srun --pty` opens one shell, however many tasks it was given.
        in_shell = launcher == "srun" and "SLURM_PTY_PORT" in os.environ
        if os.environ.get(variable, "").isdecimal() and not in_shell:
            return launcher, int(os.environ[variable])
    # PMIx tells a copy only its own rank.
    return "A PMIx launcher", int(_PMIX_RANK) + 1 if _PMIX_RANK.isdecimal() else 1


def is_alone() -> bool:
    """Whether the launcher, if there is one, started a single copy."""
    return _started()[1] == 1


def rank() -> int:
    """Which copy the launcher says this is, known without loading MPI."""
    for variable in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "SLURM_PROCID"):
        if os.environ.get(variable, "").isdecimal():
            return int(os.environ[variable])
    return 0


def remedy() -> str:
    """How to start dkfem on several ranks."""
    own = Path(sys.executable).with_name("mpirun")
    if own.exists():
        return f"Start it with {own}, which comes first once the environment is activated."
    return "Start it with the mpirun of that library, or rebuild mpi4py for this launcher's MPI."


def _joined(launcher: str) -> tuple[str, bool]:
    """mpi4py's library, and whether it finds the other copies."""
    import mpi4py

    # MPICH aborts if it starts under Open MPI's launcher, so look at the library first.
    if launcher == _OPEN_MPI and "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    MPI = load_mpi()
    library = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if launcher == _OPEN_MPI and library != "Open MPI":
            return library, False
        MPI.Init_thread()
    return library, MPI.COMM_WORLD.size > 1


def check() -> None:
    """Raise a `DkfemError` if several copies were started and MPI does not join them.

    Best called before `mpi4py.MPI` is imported.
    """
    launcher, copies = _started()
    if copies == 1 or os.environ.get("DKFEM_INDEPENDENT_COPIES") == "1":
        load_mpi()
        return
    library, joined = _joined(launcher)
    if not joined:
        slurm = " Or give srun --mpi=pmi2." * (launcher == "srun" and library == "MPICH")
        raise DkfemError(
            f"{launcher} started {copies} copies, but mpi4py's library ({library}) cannot join "
            f"them, so each would do the whole job and write the same files. {remedy()}"
            f"{slurm} If the copies are meant to work apart, set DKFEM_INDEPENDENT_COPIES=1."
        )


def check_or_exit() -> None:
    """`check`, ending with one message and status 2, though the copies cannot talk."""
    try:
        check()
    except DkfemError as error:
        if rank() == 0:
            print(f"error: {error}", file=sys.stderr)
        else:
            time.sleep(2)  # the launcher ends all copies with the first, so let rank 0 speak
        raise SystemExit(2) from None
