"""The public `sensitivity`: from its arguments to the runs, and to the files that it leaves."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import pandas as pd
from mpi4py import MPI

from dkfem import methods
from dkfem.model import Model
from dkfem.results import Layout
from dkfem.results.files import PathLike, write_csv
from dkfem.results.layout import time_of
from dkfem.results.output import SENSITIVITY
from dkfem.runs import observables
from dkfem.runs.advice import warn_of_advice
from dkfem.runs.job import CHECKPOINT_EVERY, JobOptions, check_output, communicator, whole_number
from dkfem.runs.ledger import StudyLedger
from dkfem.runs.steppers import StepperCache
from dkfem.runs.timing import stepped
from dkfem.studies.batches import Batches, PointRunner, failures_in, run_batches
from dkfem.studies.sensitivity.indices import table_of
from dkfem.studies.unknowns import Unknowns, model_of
from dkfem.support.errors import DkfemError
from dkfem.support.parallel import together, warnings_once

_FILES = ["sensitivity.csv", "sensitivity.png"]
_MOST_POINTS = 1024  # a larger budget goes to replicates


def sensitivity(
    model: Model | PathLike,
    of: str | Sequence[str],
    *,
    runs: int | None = None,
    method: str = "hybrid",
    seed: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Share out the variance of an outcome among the parameters that have a prior, and chance.

    Args:
        model: a `Model`, or the path of a model file.
        of: "total:TYPE", "arrival:TYPE:PLACE" or "time:TYPE:SHARE", or a list of them.
        runs: the budget of simulations; by default 200, and 200 more for each unknown.
        out: a folder for sensitivity.csv, sensitivity.png and the runs so far.
        method: "hybrid", "particles", "galerkin" or "pde".
        seed: a whole number that makes it repeatable. If there is none, one is drawn and recorded.
        resume: carry on with the work in `out`, if there is any.
        overwrite: replace the results in `out`.
        comm: the MPI ranks to use, all of which make this call; by default, all.
        executor: a `concurrent.futures.ProcessPoolExecutor` to do the runs, for use without
            mpirun. The results are the same.
        progress: show how far the work has come.

    Returns:
        By observable and parameter: Sobol's `first` and `total` index, their standard errors
        `first_error` and `total_error`, and the share that is the model's own `noise`.

    Examples:
        >>> import dkfem
        >>> model = dkfem.Model(
        ...     dkfem.Domain.interval(0, 10, size=0.25),
        ...     parameters={"growth": {"prior": "uniform(0.5, 2)"}},
        ...     sigma=1,
        ...     species={"farmer": dkfem.Species(100, near=[0])},
        ...     rules=[dkfem.Rule("farmer -> 2 farmer", "growth")],
        ...     places={"ford": [8]},
        ...     time=dkfem.Time(end=10, step=0.1),
        ... )
        >>> table = dkfem.sensitivity(model, "arrival:farmer:ford", runs=60, seed=1)
        >>> table["first"].item() > table["noise"].item()
        True
    """
    comm = communicator(comm)
    with warnings_once(comm):
        with together(comm):
            model = model_of(model, method)
            unknowns, names = Unknowns.of(model), _single_numbers(of, model)
            budget = 200 * (1 + len(unknowns)) if runs is None else runs
            budget = whole_number("runs", budget, 20 * (1 + len(unknowns)))
            replicates = 1
            if methods.stepper(method).stochastic:
                replicates = max(2, math.ceil(budget / _MOST_POINTS))
            count = min(budget // replicates, 2 * _MOST_POINTS)
            folder = out, resume, overwrite, CHECKPOINT_EVERY
            total = count * replicates
            options = JobOptions(method, total, seed, *folder, comm, 1, progress, executor)
            example = stepped(model, method)
            check_output(example, Layout.of(example, fields=False), 1)
            StepperCache(method).get(example, 0)  # for the set-up's errors and warnings
            warn_of_advice({0: example}, [method])
        job = unknowns.job_of(model) | {"of": names}
        ledger = StudyLedger("sensitivity", options, job, model.inputs, SENSITIVITY, _FILES)

        def study(batches: Batches) -> pd.DataFrame:
            points = unknowns.sobol_points(count, np.random.default_rng([batches.seed, 0]))
            design = {"points": points}
            done = [batches.run(k, design.copy, len(names), names) for k in range(replicates)]
            outcomes = np.array([batch["outcomes"] for batch in done])
            runs_done = done[0]["points"], outcomes, failures_in(done)
            return table_of(unknowns, names, *runs_done, time_of(model).end, batches.seed)

        return run_batches(options, ledger, _Runner(model, method, unknowns), study, _write)


class _Runner(PointRunner):
    def observables(self, layout: Layout, names: list[str]) -> list[observables.Observable]:
        return [observables.parse(name, layout) for name in names]


def _single_numbers(of: str | Sequence[str], model: Model) -> list[str]:
    names = list(dict.fromkeys(of if np.iterable(of) and not isinstance(of, str) else [of]))
    for name in names or [""]:
        if not observables.parse(name, Layout.of(model)).is_scalar:
            raise DkfemError(
                f"'{name}' is not one number. "
                "Give total:TYPE, arrival:TYPE:PLACE or time:TYPE:SHARE."
            )
    return [str(name) for name in names]


def _write(table: pd.DataFrame, folder: Path) -> None:
    """The table, and a figure with a panel for each observable."""
    from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, literal, shortened

    write_csv(table, folder / _FILES[0])
    groups = table.groupby("observable", sort=False)
    figure = Picture(WIDTH, 0.7 + len(groups) * (0.9 + 0.32 * len(table) / len(groups)))
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for axes, (observable, rows) in zip(panels, groups, strict=True):
        at, bars = np.arange(len(rows)), {"height": 0.38, "error_kw": {"lw": 0.8}}
        kinds = ("first", -0.19, "#2b6cb0", "alone"), ("total", 0.19, "#9ecae1", "with the others")
        for key, shift, colour, words in kinds:
            errors, label = rows[f"{key}_error"], f"{words} ({key})"
            axes.barh(at + shift, rows[key], xerr=errors, color=colour, label=label, **bars)
        axes.barh(len(rows), rows["noise"].iloc[0], 0.38, color="0.55")
        names = map(shortened, rows.index.get_level_values("parameter"))
        axes.set_yticks([*at, len(rows)], [*names, "(the model's noise)"], size=SMALL + 1)
        axes.set(xlim=(0, 1.02), ylim=(len(rows) + 0.6, -0.6))
        axes.set_title(literal(observable), size=SMALL + 2, loc="left")
    panels[-1].set_xlabel("share of the variance, ± one standard error")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper right", ncols=2, fontsize=SMALL, frameon=False)
    figure.save(folder / _FILES[1])
