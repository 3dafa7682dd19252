"""Single runs at points that a study chooses as it goes, one batch after another.

A run's seed comes from its batch and its place in it, so neither the number of ranks nor a restart
changes its outcome.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from dkfem.model import Model
from dkfem.results import Layout, Recorder
from dkfem.runs.checkpoint import State
from dkfem.runs.job import JobOptions
from dkfem.runs.ledger import StudyLedger
from dkfem.runs.observables import Observable, are_known
from dkfem.runs.scheduler import Scheduler, run_job
from dkfem.runs.timing import stepped
from dkfem.runs.worker import Plan, Reply, Unit, Work
from dkfem.studies.unknowns import Unknowns
from dkfem.support.arrays import Floats
from dkfem.support.display import Progress

_REMEDY = "Use fewer runs, priors that leave out extreme rates"


class PointRunner(Work):
    """Runs a model at a point of its `unknowns`, until some observables are known.

    The outcome has their values in a row, with infinity for a time that never comes and for a
    share of no agents.
    """

    explores = True

    def __init__(self, model: Model, method: str, unknowns: Unknowns) -> None:
        self._model, self._method, self._unknowns = model, method, unknowns

    @abstractmethod
    def observables(self, layout: Layout, option: Any, /) -> Sequence[Observable]:
        """Those of a run with this layout, in a batch with this `option`."""

    def outcome(self, observables: Sequence[Observable], recorder: Recorder) -> Floats:
        values = np.hstack([each.value(recorder)[0] for each in observables], dtype=float)
        return np.where(np.isnan(values), np.inf, values)

    def plan(self, point: tuple[int, Floats, Any], group: MPI.Intracomm) -> Plan:
        _, coordinates, option = point
        # Each model comes from the last, with which it shares the most set-up.
        self._model = self._model.replace(parameters=self._unknowns.named(coordinates))
        model = stepped(self._model, self._method)
        wanted = self.observables(layout := Layout.of(model, fields=False), option)
        return Plan(
            model,
            layout,
            self._method,
            until=lambda stepper, recorder: are_known(wanted, recorder),
            read=lambda recorder: {"outcome": self.outcome(wanted, recorder)},
            observables=wanted,
        )


class Batches:
    """On rank 0, the runs of one study."""

    waiting_bytes = 0

    def __init__(self, scheduler: Scheduler, ledger: StudyLedger, progress: Progress) -> None:
        self._scheduler, self._ledger, self._progress = scheduler, ledger, progress
        self.seed = ledger.seed

    def run(
        self, number: int, design: Callable[[], State], width: int, option: Any, worth: int = 0
    ) -> State:
        """A batch: its `design`, which has "points", and so many "outcomes" for each.

        A run that fails has NaN for those, and its message among the "failures". The progress
        counts the batch as `worth` so many runs, if it has fewer.
        """
        parts = self._ledger.parts
        if str(number) not in parts:
            batch = design()
            count = len(batch["points"])
            batch["outcomes"], batch["ran"] = np.full((count, width), np.nan), np.zeros(count, bool)
            parts[str(number)] = batch | {"failures": np.full(count, "")}
        self._batch = batch = parts[str(number)]
        self._progress.done += int(batch["ran"].sum()) + max(worth - len(batch["ran"]), 0)
        seeds = np.random.SeedSequence([self.seed, number, 1]).generate_state(len(batch["ran"]))
        name, points = f"{self._ledger.name}-{number}", batch["points"]
        units = [
            Unit(f"{name}-{k}", (k, points[k], option), int(seeds[k]), range(1))
            for k in np.flatnonzero(~batch["ran"]).tolist()
        ]
        self._scheduler.run(units, self, self._progress, save_at_end=True)
        return batch

    def add(self, reply: Reply) -> None:
        batch, k = self._batch, reply.unit.point[0]
        batch["ran"][k] = True
        if "failure" in reply.output:
            is_this_run = np.arange(len(batch["ran"])) == k
            batch["failures"] = np.where(is_this_run, reply.output["failure"], batch["failures"])
        else:
            batch["outcomes"][k] = reply.output["outcome"]

    def save(self) -> None:
        self._ledger.save()


def failures_in(batches: Sequence[State]) -> list[str]:
    """The message of each run that failed."""
    return [text for batch in batches for text in batch["failures"].tolist() if text]


def run_batches[T](
    options: JobOptions,
    ledger: StudyLedger,
    runner: PointRunner,
    study: Callable[[Batches], T],
    write: Callable[[T, Path], object],
    total: int | None = None,
) -> T:
    """Rank 0 leads the `study`, and has `write` put its result in the folder. All ranks get it.

    The progress goes up to a `total` of runs, or else to those of the options.
    """

    def lead(scheduler: Scheduler) -> T:
        progress = Progress(ledger.name, total or options.runs, options.progress, remedy=_REMEDY)
        with closing(progress):
            result = study(Batches(scheduler, ledger, progress))
        ledger.publish(partial(write, result))
        return result

    return run_job(options, ledger, runner, lead)
