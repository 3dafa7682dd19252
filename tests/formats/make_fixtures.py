"""Write the stored files that are not there yet.

Run it as `PYTHONPATH=tests python tests/formats/make_fixtures.py`. Once files are released, they
stay as they are: they stand for those that users have. `grid` is from dkfem 0.1, `listed` from 0.2,
and `fit`, `front`, `patch` and `stopped` from 0.4. Checkpoints and fits have a version 2. The
jobs in `stopped` were signalled on two ranks, so they are written only under `mpirun -n 2`.
"""

import shutil
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from jobs import KINDS, interrupt, model_file, steps_counted
from mpi4py import MPI

import dkfem
from dkfem.runs import checkpoint
from dkfem.runs.checkpoint import FORMAT_VERSION
from dkfem.support.errors import Interrupted

JOB = {"runs": 2, "seed": 7}
SWEEPS = {
    "grid": {"vary": {"rules.0.rate": [0.01, 0.02, 0.03]}},
    "listed": {"vary": [{"rules.0.rate": rate} for rate in (0.01, 0.02, 0.03)], "fields": False},
}


def store_unfinished(target, saves, job, model, **options):
    with TemporaryDirectory() as folder:
        interrupt(saves, job, model, out=folder, **JOB, **options)
        shutil.copytree(folder, target / "job", ignore=shutil.ignore_patterns(".*", "*.previous.*"))


FIT = """
[parameters]
growth = { value = 1, prior = "loguniform(0.3, 3)" }
[domain]
rectangle = [[0, 0], [8, 1]]
size = 0.5
[motion]
sigma = 1
[species.a]
count = 100
near = [0, 0.5]
[[rules]]
rule = "a -> 2 a"
rate = "growth"
[time]
end = 10
step = 0.125
[[observations]]
arrival = "a"
file = "sites.csv"
"""


# Later versions take other values from the small patch, and choose another step for the pulse.
PATCH = (
    FIT.replace("step = 0.125\n", "")
    + """
[[rules]]
rule = "a -> 0"
rate = "0.5*(hypot(x - 4, y - 0.5) < 0.15)"
[[rules]]
rule = "a -> 0"
rate = "4*(5 < t < 5.5)"
"""
)


def store_fit(target, text=FIT, **options):
    """A whole one in `whole`, and in `begun` the runs of its first wave."""
    with TemporaryDirectory() as folder:
        path, x = model_file(folder, text), np.linspace(1, 8, 15)
        dates = np.random.default_rng(1).normal(x / 1.6, 0.1).round(2)
        pd.DataFrame({"x": x, "y": 0.5, "time": dates}).to_csv(path.with_name("sites.csv"))
        dkfem.fit(path, runs=60, seed=7, folds=2, out=Path(folder, "whole"), **options)
        job, state = checkpoint.read(runs := Path(folder, "whole", "dkfem-fit.npz"))
        runs.unlink()
        first = {key: array for key, array in state.items() if key.startswith("0.")}
        checkpoint.write(Path(folder, "begun", "dkfem-fit.npz"), job, first)
        shutil.copytree(folder, target, ignore=shutil.ignore_patterns(".*", "*.html", "*.png"))


FRONT = """
domain = { interval = [0, 30], size = 0.5 }
motion.sigma = 1
species.a = { count = 100, near = [0] }
rules = [{ rule = "a -> 2 a", rate = 1 }]
places = { near = [1.5], mid = [6], far = [30] }
time = { end = 5, step = 0.125 }
"""


def store_front(target):
    """One run has ended, and the other has taken 10 of its 40 steps."""
    target.mkdir(parents=True)
    model = dkfem.Model.from_file(model_file(target, FRONT))
    store_unfinished(target, 50, dkfem.simulate, model, watch=lambda state: False)


def store_stopped(target):
    for kind, job in KINDS.items():
        with suppress(Interrupted), steps_counted(13 if kind != "fit" else 60):
            job(seed=7, out=target / kind)
    if MPI.COMM_WORLD.rank == 0:
        for path in [*target.rglob(".*"), *target.rglob("*.previous.*")]:
            path.unlink()


if __name__ == "__main__":
    if MPI.COMM_WORLD.size > 1:
        stopped = Path(__file__).with_name(f"version{FORMAT_VERSION}") / "stopped"
        if not dkfem.on_root(MPI.COMM_WORLD, stopped.exists):
            store_stopped(stopped)
        sys.exit()
    if not (front := Path(__file__).with_name(f"version{FORMAT_VERSION}") / "front").exists():
        store_front(front)
    if not (fit := Path(__file__).with_name("version2") / "fit").exists():
        store_fit(fit, FIT + 'delay = "exponential"\n', until=4)
    target = Path(__file__).with_name("version1")
    if not target.exists():
        target.mkdir()
        model = dkfem.Model.from_file(model_file(target))
        dkfem.simulate(model, **JOB).save(target / "result.nc")
        store_unfinished(target, 19, dkfem.simulate, model)
    if not (target / "fit").exists():
        store_fit(target / "fit")
    if not (patch := target / "patch").exists():
        store_fit(patch, PATCH)
        model = dkfem.Model.from_file(patch / "model.toml")
        store_unfinished(patch, 50, dkfem.simulate, model, watch=lambda state: False)
    for name, options in SWEEPS.items():
        if not (target / name).exists():
            store_unfinished(target / name, 70, dkfem.sweep, target / "model.toml", **options)
            with TemporaryDirectory() as folder:
                dkfem.sweep(target / "model.toml", out=folder, **JOB, **options)
                shutil.copy(Path(folder, "sweep.nc"), target / name)
