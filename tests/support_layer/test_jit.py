import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dkfem

CALLEE = "from dkfem.support.jit import inline\n@inline\ndef value():\n    return {}\n"
CALLER = """from dkfem.callee import value
from dkfem.support.jit import compiled
@compiled
def twice():
    return 2 * value()
"""


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "dkfem"
    package.mkdir()
    (package / "support").mkdir()
    for name in ("jit.py", "surroundings.py"):
        shutil.copy(Path(dkfem.__file__).parent / "support" / name, package / "support")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    return package


def value_and_cache_hits(package, before="", **env):
    script = before + "from dkfem.caller import twice; print(twice(), len(twice.stats.cache_hits))"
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


def test_a_failed_write_after_an_upgrade_leaves_no_old_code_to_run(package):
    """The limit lets through an index, as numba would write one, but no machine code."""
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2500, 2500)); "
    printed = []
    for value, before in (1, ""), (20, full), (20, ""), (20, ""):
        if len(printed) < 2:
            (package / "callee.py").write_text(CALLEE.format(value))
        printed.append(value_and_cache_hits(package, before))
    assert printed == ["2 0", "40 0", "40 0", "40 1"]
    assert len(list(package.rglob("*.nbc"))) == 2


def test_damaged_machine_code_is_compiled_again(package):
    (package / "callee.py").write_text(CALLEE.format(3))
    value_and_cache_hits(package)
    for path in package.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert value_and_cache_hits(package) == "6 0"
