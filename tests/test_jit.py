import shutil
import subprocess
import sys
from pathlib import Path

import dkfem

CALLEE = "from dkfem.jit import inline\n@inline\ndef value():\n    return {}\n"
CALLER = """from dkfem.callee import value
from dkfem.jit import kernel
@kernel
def twice():
    return 2 * value()
"""


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    package = tmp_path / "dkfem"
    package.mkdir()
    shutil.copy(Path(dkfem.__file__).with_name("jit.py"), package)
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(CALLER)
    script = "from dkfem.caller import twice; print(twice(), len(twice.stats.cache_hits))"
    printed = []
    for value in (1, 1, 20):
        (package / "callee.py").write_text(CALLEE.format(value))
        output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
        printed.append(output.strip())
    assert printed == ["2 0", "2 1", "40 0"]
