import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dkfem

CALLEE = "from dkfem.jit import inline\n@inline\ndef value():\n    return {}\n"
CALLER = """from dkfem.callee import value
from dkfem.jit import kernel
@kernel
def twice():
    return 2 * value()
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "dkfem"
    package.mkdir()
    shutil.copy(Path(dkfem.__file__).with_name("jit.py"), package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    return package


def value_and_cache_hits(package, **env):
    script = "from dkfem.caller import twice; print(twice(), len(twice.stats.cache_hits))"
    command, env = [sys.executable, "-c", script], os.environ | env
    return subprocess.check_output(command, cwd=package.parent, env=env, text=True).strip()


def test_kernels_run_with_nowhere_to_cache_them(package):
    (package / "callee.py").write_text(CALLEE.format(3))
    (blocked := package / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert value_and_cache_hits(package, **nowhere) == "6 0"


def test_a_cached_kernel_follows_a_change_in_another_file(package):
    printed = []
    for value in (1, 1, 20):
        (package / "callee.py").write_text(CALLEE.format(value))
        printed.append(value_and_cache_hits(package))
    assert printed == ["2 0", "2 1", "40 0"]
