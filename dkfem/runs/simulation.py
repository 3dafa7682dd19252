"""One model, run once or many times."""

import os
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from dkfem.errors import DkfemError
from dkfem.model import Model, Time
from dkfem.parallel import together, warnings_once
from dkfem.results import Result
from dkfem.results.report import report_files, write_report
from dkfem.runs.folder import RESULT
from dkfem.runs.job import CHECKPOINT_EVERY, Job, communicator


def timed(model: Model, **changes: float | None) -> Model:
    """The model with these of end, step, start and save_every in place of its own."""
    if not isinstance(model, Model):
        raise DkfemError(
            f"The model is a {type(model).__name__}. Give a dkfem.Model; Model.from_file reads one."
        )
    given = {key: value for key, value in changes.items() if value is not None}
    if model.time is not None:
        if not given:
            return model
        keys = ("end", "step", "start", "save_every", "unit")
        given = {key: getattr(model.time, key) for key in keys} | given
    missing = " and ".join(key for key in ("end", "step") if key not in given)
    if missing:
        raise DkfemError(
            f"{model.path or 'The model'} does not say how long to run. Set {missing} under "
            "[time], or as arguments."
        )
    return model.replace(time=Time(**given))  # type: ignore[arg-type]


class _Single:
    """The product of `simulate`."""

    file = RESULT

    def __init__(self, model: Model, report: bool) -> None:
        self.description = model.description
        counted = model.observe.cluster_radius
        tables = dict(totals=True, places=model.places, regions=model.regions, clusters=counted)
        wanted = [name for name, asked in tables.items() if asked]
        self.report_files = report_files(model.names, wanted) if report else []

    def build(self, results: Sequence[Result | None]) -> Result:
        assert results[0] is not None
        return results[0]

    def save(self, value: Result, path: Path) -> None:
        value.save(path)

    def open(self, path: Path) -> Result:
        return Result.open(path)

    def report(self, value: Result, folder: Path) -> None:
        write_report(value.dataset, value.domain, folder)


def simulate(
    model: Model,
    *,
    end: float | None = None,
    step: float | None = None,
    start: float | None = None,
    save_every: float | None = None,
    method: str = "hybrid",
    runs: int = 1,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float = CHECKPOINT_EVERY,
    comm: MPI.Intracomm | None = None,
    split: int | None = None,
    progress: bool = False,
) -> Result:
    """Run a model. Under MPI, all ranks of `comm` call this, and all get the result.

    Args:
        end, step, start, save_every: in place of those of `model.time`.
        method: "hybrid", "galerkin", "particles" or "pde".
        runs: how many realisations.
        seed: drawn, and recorded in the result, if None.
        out: a folder for result.nc and checkpoints.
        report: also leave the standard pictures and tables in `out`.
        resume: carry on with the job in `out`, if there is one.
        overwrite: replace the job in `out`.
        checkpoint_every: seconds between checkpoints.
        comm: the ranks to use; all by default.
        split: ranks for each run. By default one run takes all ranks, and many are spread out.
        progress: show progress on standard error.

    Raises:
        DkfemError: if it comes in mid-run, its `result` holds what was computed until then.
    """
    comm = communicator(comm)
    with warnings_once(comm), together(comm):
        model = timed(model, end=end, step=step, start=start, save_every=save_every)
    job = Job(method, runs, seed, out, resume, overwrite, checkpoint_every, comm, split, progress)
    return job.run([model], _Single(model, report))
