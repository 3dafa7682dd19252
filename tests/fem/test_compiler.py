"""Compiling forms when the cache is shared, stale or damaged, or the compiler is missing."""

import os
import subprocess
import sys

from jobs import start, wait_for
from support import mpirun

PROGRAM = """
import sys, dkfem
from dkfem.fem.forms import mass_and_stiffness
try:
    mass, _ = mass_and_stiffness(dkfem.Domain.interval(0, 2, 0.5))
except dkfem.DkfemError as error:
    sys.exit(str(error))
assert abs(mass.sum() - 2) < 1e-12
"""


def run(cache, **variables):
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), **variables}
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_ranks_share_a_cold_cache_and_a_broken_one_is_repaired(tmp_path):
    done = mpirun(2, sys.executable, "-c", PROGRAM, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    killed, damaged = sorted(tmp_path.rglob("*.c.cached"))
    killed.unlink()
    next(damaged.parent.glob(damaged.name.split(".")[0] + "*.so")).write_bytes(b"")
    done = run(tmp_path)
    assert done.returncode == 0, done.stderr
    assert run(tmp_path, CC="no-such-cc").returncode == 0  # all of it is in the cache again


def test_nodes_without_locks_leave_each_others_compiles_alone(tmp_path):
    """The first one's compiler waits until a second has come, compiled and gone."""
    slow = tmp_path / "cc"
    slow.write_text(
        f"#!/bin/sh\ncd {tmp_path}; touch waiting\nwhile [ ! -e go ]; do sleep 0.05; done\n"
        'cd - >/dev/null; exec gcc "$@"\n'
    )
    slow.chmod(0o755)
    program = "import fcntl; fcntl.flock = lambda *_: None\n" + PROGRAM
    command = ["env", f"XDG_CACHE_HOME={tmp_path}", sys.executable, "-c", program]
    first = start("env", f"CC={slow}", *command)
    try:
        wait_for((tmp_path / "waiting").exists, first)
        (source,) = tmp_path.rglob("*.c")
        assert subprocess.run(command, timeout=120).returncode == 0
        assert source.exists()
    finally:
        (tmp_path / "go").touch()
    assert first.communicate()[0] == "" and first.returncode == 0
    assert not any(tmp_path.rglob("partial-*"))


def test_a_missing_compiler_is_named_with_the_remedy(tmp_path):
    (tmp_path / "file").touch()  # no cache folder can be made below it either
    done = run(tmp_path / "file", CC="no-such-cc")
    assert "'no-such-cc' was not found" in done.stderr
    assert "apt install gcc" in done.stderr
    assert "Traceback" not in done.stderr
