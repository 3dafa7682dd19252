"""Write the stored result and checkpoint of the current format version.

Run it as `PYTHONPATH=tests python tests/formats/make_fixtures.py`. Once a version is released, its
files stay as they are: they stand for those that users have.
"""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from jobs import interrupt, model_file

import dkfem
from dkfem.runs.checkpoint import FORMAT_VERSION

JOB = {"runs": 2, "seed": 7}

if __name__ == "__main__":
    target = Path(__file__).with_name(f"version{FORMAT_VERSION}")
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    model = dkfem.Model.from_file(model_file(target))
    dkfem.simulate(model, **JOB).save(target / "result.nc")
    with TemporaryDirectory() as folder:
        interrupt(19, dkfem.simulate, model, out=folder, **JOB)
        shutil.copytree(folder, target / "job", ignore=shutil.ignore_patterns(".*", "*.previous.*"))
