"""From the arguments of `fit` to its result."""

from mpi4py import MPI

from dkfem.model import Model
from dkfem.model.observations import observations_of
from dkfem.results.files import PathLike
from dkfem.results.output import FIT
from dkfem.runs.job import JobOptions, communicator
from dkfem.runs.sharing import whole_number
from dkfem.studies.batches import Batches
from dkfem.studies.fit.evidence import Evidence, Runner
from dkfem.studies.fit.record import record_of
from dkfem.studies.fit.result import FILES, Fit, write_files
from dkfem.studies.fit.waves import Waves, least_budget, usual_budget
from dkfem.studies.unknowns import Unknowns, model_of
from dkfem.support.errors import DkfemError, warn
from dkfem.support.limits import check_limit
from dkfem.support.parallel import together, warnings_once
from dkfem.support.text import files_read


def _checked_folds(folds: int | None, evidence: Evidence) -> int | None:
    if folds is not None and (folds := whole_number("folds", folds, 2)) > evidence.known.sum():
        raise DkfemError(
            f"folds is {folds}, but there are only {evidence.known.sum()} observations. Use 5."
        )
    return folds


def fit(
    model: Model | PathLike,
    *,
    runs: int | None = None,
    folds: int | None = None,
    method: str = "hybrid",
    seed: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Fit:
    """Find the values of the parameters with a prior that match the model's `observations`.

    Args:
        model: a `Model`, or the path of a model file.
        runs: the budget of simulations; by default 100, and 50 more for each unknown.
        folds: also predict each of so many parts of the data from the others. It takes no runs.
        out: a folder for fit.nc, predictions.csv, fit.html and the runs so far.
        method: "hybrid", "particles", "galerkin" or "pde".
        seed: a whole number that makes it repeatable. If there is none, one is drawn and recorded.
        resume: carry on with the work in `out`, if there is any.
        overwrite: replace the results in `out`.
        comm: the MPI ranks to use, all of which make this call; by default, all.
        progress: show how far the work has come.

    Returns:
        A `Fit`, which is the same on any number of ranks. Each reason not to trust it is also a
        `DkfemWarning`.

    Examples:
        >>> import dkfem
        >>> import pandas as pd
        >>> dates = {"x": [2, 4, 5, 7, 8, 10], "time": [0.5, 1.8, 2.7, 3.9, 4.8, 6.1]}
        >>> pd.DataFrame(dates).to_csv("sites.csv", index=False)
        >>> model = dkfem.Model(
        ...     dkfem.Domain.interval(0, 10, size=0.25),
        ...     parameters={"growth": {"prior": "loguniform(0.3, 3)"}},
        ...     sigma=1,
        ...     species={"farmer": dkfem.Species(100, near=[0])},
        ...     rules=[dkfem.Rule("farmer -> 2 farmer", "growth")],
        ...     time=dkfem.Time(end=9, step=0.1),
        ...     observations=[{"arrival": "farmer", "file": "sites.csv"}],
        ... )
        >>> fit = dkfem.fit(model, runs=80, seed=1)
        >>> 0.8 < fit.best["growth"] < 1.8
        True
    """
    comm = communicator(comm)
    with warnings_once(comm):
        with together(comm), files_read() as tables:
            model = model_of(model, method)
            unknowns, evidence = Unknowns(model), Evidence(observations_of(model))
            rows = f"The tables have {len(evidence)} rows, and a fit's time grows as their cube"
            check_limit("fit_rows", len(evidence), rows, "Keep the oldest date of each district")
            budget = usual_budget(len(unknowns)) if runs is None else runs
            budget = whole_number("runs", budget, least_budget(len(unknowns)))
            options = JobOptions(method, budget, seed, out, resume, overwrite, 0, comm, 1, progress)
            folds = _checked_folds(folds, evidence)
            runner = Runner(model, method, unknowns, evidence)
        job = unknowns.job_of(model)
        job |= {f"observations.{k}": part.table.digest for k, part in enumerate(evidence.parts)}
        with Batches("fit", options, job, model.inputs | tables, (FIT, FILES)) as batches:
            waves = Waves(unknowns, evidence, batches, budget)
            waves.run(runner)
            record = batches.conclude(lambda: record_of(waves, model, method, folds), write_files)
        found = Fit(record, model)
        for doubt in found.warnings:
            warn(doubt)
        return found
