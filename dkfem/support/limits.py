"""Limits on sizes and memory, which turn a wrong unit or exponent into a quick error.

Each can be raised with an environment variable: `nodes` with DKFEM_MAX_NODES, and so on.
"""

import os
import resource
from contextlib import suppress
from pathlib import Path

from dkfem.support.errors import DkfemError

DEFAULTS = {
    "nodes": 5e6,
    "steps": 1e7,
    "expression_length": 1e4,
    "output_bytes": 8e9,
    "kernel_entries": 3e8,
    "raster_pixels": 4e9,
    "fit_rows": 50_000,
}

# Doubles hold whole numbers exactly up to 9e15, which leaves room for one step of growth.
MAX_AGENTS = 1e15

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_RANKS_ON_HOST = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_NTASKS_PER_NODE")
# Each limit on a process, and the column of /proc/self/statm with the pages that count against it.
_PROCESS_LIMITS = {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 5}


def _variable(name: str) -> str:
    return f"DKFEM_MAX_{name.upper()}"


def limit(name: str) -> float:
    """The limit in force."""
    text = os.environ.get(_variable(name), "")
    if not text.strip():
        return DEFAULTS[name]
    try:
        value = float(text)
    except ValueError:
        value = 0.0
    if not value > 0:
        raise DkfemError(f"{_variable(name)} is '{text}'. Set it to a positive number, like 1e7.")
    return value


def check_limit(name: str, value: float, cause: str, remedy: str) -> None:
    """Refuse a `value` above the limit. `cause` and `remedy` are clauses without a full stop."""
    if not value <= limit(name):
        raise DkfemError(
            f"{cause}, and the limit is {limit(name):.3g}. {remedy}, "
            f"or raise the limit with the environment variable {_variable(name)}."
        )


def memory_bytes() -> float:
    """This rank's share of the machine's or container's memory, capped by `ulimit`."""
    page = os.sysconf("SC_PAGE_SIZE")
    total = page * os.sysconf("SC_PHYS_PAGES")
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    ranks = [os.environ.get(name, "") for name in _RANKS_ON_HOST]
    share = total / max([1, *(int(text) for text in ranks if text.isdecimal())])
    for kind, column in _PROCESS_LIMITS.items():
        if (most := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                most -= page * int(Path("/proc/self/statm").read_text().split()[column])
            share = min(share, max(most, 0))
    return share


def out_of_memory(error: MemoryError) -> DkfemError:
    """The message for an allocation that failed, whatever it was for."""
    limits = [resource.getrlimit(kind)[0] for kind in _PROCESS_LIMITS]
    limits = [most for most in limits if most != resource.RLIM_INFINITY]
    held = f" This process is limited to {min(limits) / 1e9:.3g} GB (ulimit)." if limits else ""
    return DkfemError(
        f"The memory ran out{f' ({error})' if str(error) else ''}.{held} Allow more, or make the "
        "job smaller: memory grows with the nodes, the snapshots, the steps times the runs, and "
        "in the method 'particles' with the agents."
    )
