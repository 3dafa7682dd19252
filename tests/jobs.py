"""Small jobs, and ways to start, watch and compare them, for the tests of runs and commands."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import pytest
import xarray as xr

import dkfem
from dkfem.runs import checkpoint, simulator
from dkfem.support.errors import Interrupted

DKFEM = [sys.executable, "-m", "dkfem"]
LAUNCHER_PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])

MODEL = """
[domain]
interval = [0.0, 1.0]
size = 0.0625
[motion]
sigma = 0.2
[species.naive]
count = 900
[species.adopter]
count = 100
density = "x"
[[rules]]
rule = "naive + adopter -> 2 adopter"
rate = 0.01
radius = 0.02
[time]
end = 0.5
step = 0.01
"""


def model_file(folder, text=MODEL):
    path = Path(folder) / "model.toml"
    path.write_text(text)
    return path


def small_model(rule="a -> b", rate=1.0, count=500, size=0.125, end=0.5, step=0.025, **more):
    return dkfem.Model(
        dkfem.Domain.interval(0, 1, size),
        sigma=0.2,
        species={"a": dkfem.Species(count), "b": dkfem.Species(0)},
        rules=[dkfem.Rule(rule, rate=rate)],
        time=dkfem.Time(end, step),
        **more,
    )


def interrupt(after, job, *args, number=signal.SIGTERM, **options):
    """Start a job that saves at each step, and signal it after some saves."""
    saves, save = [], checkpoint.write

    def counted(*args):
        save(*args)
        saves.append(args)
        if len(saves) == after:
            signal.raise_signal(number)

    with (
        patch.object(simulator, "_PAUSE", -1),
        patch.object(checkpoint, "write", counted),
        pytest.raises(Interrupted, match="--resume"),
    ):
        job(*args, checkpoint_every=0, **options)


def start(*argv, ranks=1):
    """Start a command in the background."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, *map(str, argv)],
        env={**os.environ, "PATH": LAUNCHER_PATH, "OMP_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def wait_for(condition, process, seconds=240):
    """Return once `condition()` holds, which it must while the process lives."""
    deadline = time.monotonic() + seconds
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            raise AssertionError(process.communicate()[0])
        time.sleep(0.002)


def assert_same_data(first, second):
    """Two datasets or files hold the same numbers, bit for bit, but for the time they took."""
    first, second = (
        data if isinstance(data, xr.Dataset) else xr.load_dataset(data) for data in (first, second)
    )
    xr.testing.assert_equal(*(d.drop_vars("seconds", errors="ignore") for d in (first, second)))
