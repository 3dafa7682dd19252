"""The tutorial's code runs as printed, and gives what its text says."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorial.md"


@pytest.mark.filterwarnings("error::dkfem.DkfemWarning")
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", TUTORIAL.read_text("utf-8"), re.DOTALL):
        if language == "sh":
            subprocess.run([sys.executable, "-m", *shlex.split(code)], check=True)
        else:
            exec(code, names)

    dates = names["arrivals"]["time_mean"]
    assert -6000 <= dates["Tell Sabi Abyad"] < -5800
    assert dates["Tell Sabi Abyad"] < dates["Çatalhöyük"] < dates["Karanovo"] < -4000

    # A front moves at 2√(Dg): 1.6 km a year at the mean density, more along the crowded rivers.
    places = names["model"].places
    speed = np.linalg.norm(places["Susa"] - places["Tell Sabi Abyad"]) / (dates["Susa"] + 6000)
    assert 1.3 < speed < 2.5

    with rasterio.open("arrival.tif") as file:
        (date,) = next(file.sample([places["Susa"]]))
    assert date == pytest.approx(dates["Susa"], abs=40)
    for name in "arrival.png", "result.nc", "arrivals.csv":
        assert Path(name).stat().st_size > 100
