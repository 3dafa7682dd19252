import re
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, mpirun

import dkfem

DEMO = ROOT / "demos" / "sheep_spread.py"


def test_wool_spreads_at_the_speed_of_its_front(tmp_path):
    (tmp_path / "out" / "sheep-1").mkdir(parents=True)
    command = [sys.executable, DEMO, "--size", "60", "--agents", "1e5", "--seed", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "out" / "sheep-2"
    for name in "arrival.png", "snapshots_wool.png", "animation.gif", "fields.xdmf":
        assert (out / name).stat().st_size > 10_000
    result = dkfem.Result.open(out)
    assert (result.totals().sum("species") == 100_000).all()
    date = result.arrival_at("wool").time_mean["Susa"]
    assert re.search(rf"Susa +{-date:.0f} BC", done.stdout)

    # On even ground a front moves at 2 √(D growth); the landscape and the noise slow it a little.
    fisher = 2 * np.sqrt(50 * 0.012)
    source = result.dataset.place_points.sel(place="Tell Sabi Abyad").values
    distance = np.linalg.norm(result.domain.points - source, axis=1)
    arrival = result.arrival("wool").time_mean.values
    near, far = (np.median(arrival[np.abs(distance - r) < 50]) for r in (400, 1200))
    assert 0.7 < 800 / (far - near) / fisher < 1.1


@pytest.mark.parametrize("mistake", [["--agents", "many"], ["--size", "-5"]])
def test_a_mistake_gets_one_message_on_two_ranks(tmp_path, mistake):
    done = mpirun(2, sys.executable, DEMO, *mistake, cwd=tmp_path)
    assert done.returncode == 2 and done.stderr.count("error:") == 1
    assert mistake[1] in done.stderr and "Traceback" not in done.stderr
