"""Write the stored files of the current format version that are not there yet.

Run it as `PYTHONPATH=tests python tests/formats/make_fixtures.py`. Once files are released, they
stay as they are: they stand for those that users have. `grid` is from dkfem 0.1, `listed` from 0.2.
"""

import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from jobs import interrupt, model_file

import dkfem
from dkfem.runs.checkpoint import FORMAT_VERSION

JOB = {"runs": 2, "seed": 7}
SWEEPS = {
    "grid": {"vary": {"rules.0.rate": [0.01, 0.02, 0.03]}},
    "listed": {"vary": [{"rules.0.rate": rate} for rate in (0.01, 0.02, 0.03)], "fields": False},
}


def store_unfinished(target, saves, job, model, **options):
    with TemporaryDirectory() as folder:
        interrupt(saves, job, model, out=folder, **JOB, **options)
        shutil.copytree(folder, target / "job", ignore=shutil.ignore_patterns(".*", "*.previous.*"))


if __name__ == "__main__":
    target = Path(__file__).with_name(f"version{FORMAT_VERSION}")
    if not target.exists():
        target.mkdir()
        model = dkfem.Model.from_file(model_file(target))
        dkfem.simulate(model, **JOB).save(target / "result.nc")
        store_unfinished(target, 19, dkfem.simulate, model)
    for name, options in SWEEPS.items():
        if not (target / name).exists():
            store_unfinished(target / name, 70, dkfem.sweep, target / "model.toml", **options)
            with TemporaryDirectory() as folder:
                dkfem.sweep(target / "model.toml", out=folder, **JOB, **options)
                shutil.copy(Path(folder, "sweep.nc"), target / name)
