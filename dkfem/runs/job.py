"""A job from start to end: the checks before the work, its folder, and what is kept of it."""

import json
import os
import secrets
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

from dkfem import __version__, launcher, methods
from dkfem.errors import DkfemError
from dkfem.limits import check_limit
from dkfem.model import Model
from dkfem.parallel import Interrupted, guard_script, on_root, together, warnings_once
from dkfem.results import Result, Statistics
from dkfem.runs.advice import warn_of_advice
from dkfem.runs.ensemble import Ensemble, Outcome
from dkfem.runs.folder import Folder
from dkfem.runs.layout import ranks_per_run, whole_number
from dkfem.runs.stopping import Signals, interruption
from dkfem.surroundings import petsc_options

CHECKPOINT_EVERY = 60.0


class Product[T](Protocol):
    """What a job makes of its results. Only rank 0 calls the methods."""

    file: str
    description: dict[str, Any]
    """All that a resumed job must share with the first, beyond its options."""
    report_files: list[str]
    """The names of the files that may go with it; none if no report is wanted."""

    def build(self, results: Sequence[Result | None]) -> T:
        """From the result of each model, or None where the job stopped before it."""

    def save(self, value: T, path: Path) -> None:
        """Write it atomically."""

    def open(self, path: Path) -> T:
        """Read it back."""

    def report(self, value: T, folder: Path) -> None:
        """Write those files into an empty folder."""


def communicator(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The ranks of a job, once it is clear that the launcher really joined them."""
    launcher.check()
    guard_script()
    if comm is not None and not (isinstance(comm, MPI.Intracomm) and comm):
        raise DkfemError(f"comm is {comm!r}. Give an mpi4py communicator, like MPI.COMM_SELF.")
    return MPI.COMM_WORLD if comm is None else comm


def check_output(model: Model, runs: int, points: int) -> None:
    """Refuse results that would be too large, if there were `points` of this model's size."""
    size = points * Statistics.output_bytes(model, runs)
    check_limit(
        "output_bytes",
        size,
        f"The results would take {size:.3g} bytes",
        f"Use fewer runs{', fewer values' * (points > 1)}, fewer steps or a larger save_every",
    )


@dataclass
class Job:
    """The options that `simulate` and `sweep` share."""

    method: str
    runs: int
    seed: int | None
    out: str | os.PathLike[str] | None
    resume: bool
    overwrite: bool
    checkpoint_every: float
    comm: MPI.Intracomm
    split: int | None
    progress: bool

    def run[T](self, models: Sequence[Model], product: Product[T], labels: Sequence[str] = ()) -> T:
        """Do the job. Collective; every rank gets the product."""
        comm = self.comm
        with ExitStack() as stack:
            stack.enter_context(warnings_once(comm))
            with together(comm):
                runs, split = self._check(models)
            job = self._identity(product, split)
            folder, record = None, None
            if self.out is not None:
                inputs = frozenset().union(*(model.inputs for model in models))
                folder = claimed = Folder(self.out, inputs)
                stack.callback(folder.release)
                options = job, self.resume, self.overwrite, product.report_files
                record = on_root(comm, lambda: claimed.claim(*options))
                folder.work = comm.bcast(folder.work)
            if record is not None:
                job = record["job"] | {"ranks": comm.size, "split": split}
            elif job["seed"] is None:
                job["seed"] = comm.bcast(secrets.randbits(48))
            if folder is None:
                return self._compute(models, product, labels, runs, job, None)
            folder.job = job
            path = folder.path / product.file
            if record and record.get("finished") and on_root(comm, path.exists):
                value = on_root(comm, lambda: product.open(path))
            else:
                on_root(comm, folder.begin)
                value = self._compute(models, product, labels, runs, job, folder)
            if product.report_files:
                on_root(comm, lambda: claimed.report(partial(product.report, value)))
            return value

    def _compute[T](
        self,
        models: Sequence[Model],
        product: Product[T],
        labels: Sequence[str],
        runs: int,
        job: dict[str, Any],
        folder: Folder | None,
    ) -> T:
        """Do the runs. A signal takes effect only when their state or their product is saved."""
        comm, seed = self.comm, job["seed"]
        on_root(comm, lambda: warn_of_advice(models, [self.method], labels))
        label = self.method if self.progress else None
        with Signals(folder is not None or comm.size > 1) as signals:
            with Ensemble(models, self.method, seed, comm, job["split"], labels) as ensemble:
                outcome = ensemble.run(range(runs), label, folder, self.checkpoint_every, signals)
            value = self._conclude(outcome, product, seed, folder)
        if number := comm.allreduce(signals.number, MPI.MAX):
            raise interruption(number, folder)
        return value

    def _check(self, models: Sequence[Model]) -> tuple[int, int]:
        """The runs that need computing, and the ranks for each."""
        kind = methods.stepper(self.method)
        self.runs = whole_number("runs", self.runs, 1)
        if self.seed is not None:
            self.seed = whole_number("seed", self.seed, 0)
        if self.resume and self.overwrite:
            raise DkfemError("Both resume and overwrite are set. Choose one of them.")
        if self.resume and self.out is None:
            raise DkfemError("resume is set, but out is not. Name the folder to resume in.")
        if not (isinstance(self.checkpoint_every, Real) and self.checkpoint_every >= 0):
            raise DkfemError(
                f"checkpoint_every is {self.checkpoint_every!r}. Give a number of seconds, like 60."
            )
        check_output(models[0], self.runs, len(models))
        runs = self.runs if kind.stochastic else 1
        cells = min(len(model.domain.cells) for model in models)
        tasks = runs * len(models)
        return runs, ranks_per_run(self.split, self.comm.size, tasks, cells, kind.splits)

    def _identity(self, product: Product[Any], split: int) -> dict[str, Any]:
        """What decides the results, as it reads back from a file. All ranks must agree on it."""
        job = {
            "dkfem": __version__,
            "output": product.file,
            "method": self.method,
            "runs": self.runs,
            "seed": self.seed,
            "ranks": self.comm.size,
            "split": split,
        }
        text = json.dumps(job | {"model": product.description})
        mine, first = json.loads(text), json.loads(self.comm.bcast(text))
        with together(self.comm):
            for ours, theirs in ((mine["model"], first["model"]), (mine, first)):
                for key in ours | theirs:
                    if json.dumps(ours.get(key)) != json.dumps(theirs.get(key)):
                        raise DkfemError(
                            f"The ranks were given different jobs: {key} is {theirs.get(key)} on "
                            f"rank 0 and {ours.get(key)} on rank {self.comm.rank}. Give all the "
                            "same, or pass comm=MPI.COMM_SELF for a separate job on each."
                        )
        return mine

    def _result(self, statistics: Statistics, **attributes: Any) -> Result | None:
        if not statistics.runs:
            return None
        result = statistics.result(method=self.method, **attributes)
        if options := petsc_options():
            result.dataset.attrs["petsc_options"] = options
        if methods.stepper(self.method).stochastic or self.runs == 1:
            return result
        copies = result.dataset.isel(run=[0] * self.runs)
        result.dataset = copies.assign_coords(run=range(self.runs))
        return result

    def _conclude[T](
        self, outcome: Outcome, product: Product[T], seed: int, folder: Folder | None
    ) -> T:
        """Build and save the product. After a failure it is attached to the error."""
        error = outcome.error
        if isinstance(error, Interrupted):
            raise error
        stopped = None if error is None else str(error)

        def build() -> T | None:
            results = [
                self._result(statistics, seed=seed, seconds=seconds, stopped=stopped)
                for statistics, seconds in zip(outcome.statistics, outcome.seconds, strict=True)
            ]
            return product.build(results) if any(r is not None for r in results) else None

        import_module("xarray")  # on all ranks at once, not first on rank 0 and then on the rest
        value = on_root(self.comm, build)
        if value is None:
            assert error is not None
            raise error
        if folder is not None:
            try:
                on_root(self.comm, lambda: _keep(product, value, folder, error is None))
            except DkfemError as unsaved:
                error = error or unsaved
            else:
                if error is not None:
                    error.args = (
                        f"{error} The results so far are in '{folder.work / product.file}'.",
                    )
        if error is not None:
            error.result = value
            raise error
        return value


def _keep[T](product: Product[T], value: T, folder: Folder, complete: bool) -> None:
    product.save(value, folder.work / product.file)
    if complete:
        folder.finish()
