"""What a fit costs apart from its runs, as its table grows."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dkfem
from benchmarks.contest import ROOT
from benchmarks.table import Row, duration, require
from benchmarks.worker import peak_bytes

_MEAN_DELAY = 3.0


def _measure(rows: int, folder: Path) -> tuple[float, float, float]:
    """Seconds outside the runs, with the report; the peak in bytes; and the fitted mean delay."""
    from dkfem.runs.scheduler import Scheduler

    model = dkfem.Model(
        dkfem.Domain.rectangle((0, 0), (60, 30), 2.5),
        parameters={
            "growth": {"prior": "loguniform(0.15, 0.6)"},
            "origin": {"prior": "uniform(1, 9)"},
        },
        sigma=3,
        species={"farmer": dkfem.Species(0)},
        events=[{"at": "origin", "add": {"farmer": 50}, "near": [0, 10]}],
        rules=[dkfem.Rule("farmer -> 2 farmer", "growth")],
        time=dkfem.Time(50, 0.5),
    )
    rng = np.random.default_rng(1)
    xy = rng.uniform(0, [60, 30], (rows, 2))
    dates = dkfem.simulator(model, "arrival_map:farmer")({}, 1)[model.domain.nearest_node(xy)]
    dates += rng.exponential(_MEAN_DELAY, rows) + rng.normal(0, 1, rows)
    table = {"x": xy[:, 0], "y": xy[:, 1], "time": dates, "error": 0.3}
    pd.DataFrame(table).to_csv(sites := folder / "sites.csv", index=False)
    model = model.replace(
        observations=[{"arrival": "farmer", "file": sites, "delay": "exponential"}]
    )

    run, running = Scheduler.run, [0.0]

    def timed(*arguments: Any, **options: Any) -> None:
        running[0] -= time.perf_counter()
        run(*arguments, **options)
        running[0] += time.perf_counter()

    Scheduler.run = timed  # type: ignore[method-assign]
    started = time.perf_counter()
    fit = dkfem.fit(model, seed=1, out=folder / "fit")
    seconds = time.perf_counter() - started - running[0]
    return seconds, peak_bytes(), float(fit.posterior["mean_delay"].median())


def fit_rows() -> Iterator[Row]:
    """A fit of delayed dates with 200 runs, at 3,000 and 30,000 sites."""
    for rows in 3000, 30_000:
        command = [sys.executable, "-m", "benchmarks.fits", str(rows)]
        printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
        seconds, peak, delay = map(float, printed.stdout.split())
        require("The mean delay", delay, _MEAN_DELAY, 0.1)
        if rows == 3000:
            what = "Time of a fit of 3,000 dates, apart from its runs"
            yield Row(what, seconds, f"with its report; {peak / 1e9:.2g} GB", " s", most=60)
        else:
            detail = f"{duration(seconds)} apart from its runs"
            yield Row("Peak memory of a fit of 30,000 dates", peak / 1e9, detail, " GB", most=4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dkfem.DkfemWarning)
    with tempfile.TemporaryDirectory() as scratch:
        print(*_measure(int(sys.argv[1]), Path(scratch)))
