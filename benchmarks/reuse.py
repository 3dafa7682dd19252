"""What a study pays for each run besides its steps, and the memory of a long sweep."""

import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np

import dkfem
from benchmarks.cases import sheep
from benchmarks.contest import ROOT, Answer, Trial, race
from benchmarks.table import Row, duration, require

CHANGES = {
    "rate": lambda share: {"growth": 0.012 + 0.001 * share},
    "σ": lambda share: {"mobility": 10 + share},
    "start place": lambda share: {"origin_lon": 39.09 + share},
}
_CALLS, _POINTS = 30, 200
_SWEEP_MEMORY = """
import sys, warnings
import dkfem
from benchmarks.reuse import one_step, points
from benchmarks.worker import peak_bytes
warnings.simplefilter("ignore")
data = dkfem.sweep(one_step(), points(int(sys.argv[1]), "rate", "σ", "start place"), fields=False)
print(peak_bytes(), int(data["final_totals"].sum()))
"""


def one_step() -> dkfem.Model:
    model = sheep()
    start, step = model.time.start, model.time.step
    return model.replace(time=dkfem.Time(start + step, step, start))


def points(count: int, *changes: str) -> list[dict[str, float]]:
    return [
        {f"parameters.{k}": v for change in changes for k, v in CHANGES[change](share).items()}
        for share in np.linspace(0, 1, count)
    ]


def _timed(work: Callable[[], object], repeats: int = 1, per: int = 1) -> Trial:
    def trial() -> Answer:
        started = time.perf_counter()
        value = [work() for _ in range(repeats)][-1]
        return {"seconds": (time.perf_counter() - started) / (repeats * per), "value": value}

    return trial


def _called(model: dkfem.Model, change: str) -> Trial:
    run = dkfem.simulator(model, "arrival:wool")
    values = map(CHANGES[change], (k / 1000 for k in itertools.count()))
    return _timed(lambda: run(next(values), seed=1), _CALLS)


def _swept(model: dkfem.Model, change: str) -> Trial:
    return _timed(lambda: dkfem.sweep(model, points(_POINTS, change), seed=1), per=_POINTS)


def _step() -> Answer:
    """The mean step of the whole demo."""
    data = dkfem.simulate(sheep(), seed=1).dataset
    return {"seconds": data.attrs["seconds"] / (data.sizes["time"] - 1)}


def overhead() -> Iterator[Row]:
    """A run of the demo at new values, less its steps, in steps."""
    model = one_step()
    ways = {"asked for arrival at places": (_called, 10), "in a sweep with fields": (_swept, 20)}
    trials = {(way, change): ways[way][0](model, change) for way in ways for change in CHANGES}
    answers = race({"step": _step, **trials}, rounds=3)
    step = answers.pop("step")["seconds"]
    for (way, change), answer in answers.items():
        if ways[way][0] is _swept:
            last = model.replace(parameters=CHANGES[change](1.0))
            alone = dkfem.simulate(last, seed=1).dataset["density_mean"]
            same = (answer["value"]["density_mean"][-1] == alone).mean()
            require("The share of densities that equal a fresh run's", float(same), 1, 0)
        extra = answer["seconds"] - step
        detail = f"{duration(extra)} beside a step of {duration(step)}"
        yield Row(f"A new {change}, {way}", extra / step, detail, " steps", most=ways[way][1])


def sweep_memory() -> Iterator[Row]:
    """Peak memory of a sweep of 10,000 points on the demo mesh, against one of 1000."""
    peaks = []
    for count in 1000, 10_000:
        command = [sys.executable, "-c", _SWEEP_MEMORY, str(count)]
        peak, agents = map(float, subprocess.check_output(command, cwd=ROOT).split())
        require("The agents at all points", agents, 1e6 * count, 0)
        peaks.append(peak / 1e6)
    detail = f"{peaks[0]:.0f} and {peaks[1]:.0f} MB; new rate, σ and start at each; no fields"
    yield Row("10,000 points over 1000: peak memory", peaks[1] / peaks[0], detail, most=1.1)
