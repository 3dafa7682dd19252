"""The public interface of fitting: `fit`, and the `Fit` that it returns."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr
from mpi4py import MPI
from pandas import DataFrame

from dkfem.io.tables.units import is_calendar_unit
from dkfem.model import Model
from dkfem.model.observations import digest_of
from dkfem.results.files import PathLike, inputs_of, write_csv, write_netcdf
from dkfem.results.output import FIT, Output
from dkfem.runs.job import CHECKPOINT_EVERY, JobOptions, communicator, whole_number
from dkfem.runs.ledger import StudyLedger, users_changes
from dkfem.studies.batches import Batches, run_batches
from dkfem.studies.fit import record as records
from dkfem.studies.fit import scores
from dkfem.studies.fit.calibration import calibrate, runs_wanted
from dkfem.studies.fit.observations import Runner, Wave
from dkfem.studies.fit.report import in_brief, in_full
from dkfem.studies.fit.settings import problem_of
from dkfem.studies.sweep import run_points
from dkfem.studies.unknowns import model_of
from dkfem.support.errors import DkfemError, some_of, warn
from dkfem.support.parallel import together, warnings_once
from dkfem.support.text import files_read

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit(
    model: Model | PathLike,
    *,
    runs: int | None = None,
    folds: int | None = None,
    until: float | None = None,
    fix: str | Iterable[str] | Mapping[str, float | None] = (),
    cal_bp: bool = False,
    method: str = "hybrid",
    seed: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> "Fit":
    """Find the values of the parameters with a prior that match the model's `observations`.

    Args:
        model: a `Model`, or the path of a model file.
        runs: the budget of simulations; by default 100, and 50 more for each unknown.
        folds: also predict each of so many parts of the data from a fit to the others, which
            makes further runs where it needs them.
        until: use only what was known at this time. A later arrival counts as "not yet", and the
            later rows are predicted and scored.
        fix: the names of parameters to hold at their values, or a value for each name. It may also
            give a value to `lag`, `scatter` and the like.
        cal_bp: show dates in calibrated years before 1950, for a model in calendar years. It
            changes only the report and its pictures.
        out: a folder for fit.nc, predictions.csv, fit.html, its pictures and the runs so far.
        method: "hybrid", "particles", "galerkin" or "pde".
        seed: a whole number that makes it repeatable. If there is none, one is drawn and recorded.
        resume: carry on with the work in `out`, if there is any.
        overwrite: replace the results in `out`.
        comm: the MPI ranks to use, all of which make this call; by default, all.
        executor: a `concurrent.futures.ProcessPoolExecutor` to do the runs, for use without
            mpirun. The results are the same.
        progress: show how far the work has come.

    Returns:
        A `Fit`, which is the same on any number of ranks. Each reason not to trust it is also a
        `DkfemWarning`.

    Examples:
        >>> import dkfem
        >>> import pandas as pd
        >>> dates = {"x": [2, 4, 5, 7, 8, 10], "time": [0.9, 1.2, 2.9, 3.2, 4.9, 5.4]}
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
        >>> 0.5 < fit.best["growth"] < 1.5
        True
    """
    comm = communicator(comm)
    with warnings_once(comm):
        with together(comm), files_read() as tables:
            model = model_of(model, method)
            if cal_bp:
                _check_calendar(model.time.unit if model.time else None)
            problem = problem_of(model, method, until, fix)
            budget = problem.usual_budget if runs is None else runs
            budget = whole_number("runs", budget, problem.least_budget)
            folder = out, resume, overwrite, CHECKPOINT_EVERY
            options = JobOptions(method, budget, seed, *folder, comm, 1, progress, executor)
            model, known = problem.model, problem.observations.known.sum()
            if folds is not None and (folds := whole_number("folds", folds, 2)) > known:
                raise DkfemError(
                    f"folds is {folds}, but there are only {known} observations. Use 5."
                )
        job = problem.unknowns.job_of(model)
        for k, source in enumerate(problem.observations.sources):
            job[f"observations.{k}"] = digest_of(*source)
        job |= {f"the fixed {name}": value for name, value in problem.fixed.items()}
        if until is not None:
            job["until"] = problem.observations.until
        files = _file_names([settings.kind for settings, _ in problem.observations.sources])
        ledger = StudyLedger("fit", options, job, model.inputs | tables, FIT, files)
        runner = Runner(problem)

        def study(batches: Batches) -> xr.DataTree:
            def run_wave(number: int, design: Callable[[], Wave], size: int, mapped: bool) -> Wave:
                return batches.run(number, design, runner.width(mapped), mapped, size)

            return calibrate(problem, budget, folds, batches.seed, run_wave)

        total = runs_wanted(budget, len(problem.unknowns), folds)
        write = partial(_write_files, cal_bp=cal_bp)
        found = Fit(run_batches(options, ledger, runner, study, write, total), model, cal_bp)
        for text in found.warnings:
            warn(text)
        return found


def _check_calendar(unit: str | None) -> None:
    if not is_calendar_unit(unit):
        own = f"are in {unit!r}" if unit else "have no unit"
        raise DkfemError(
            f"Dates cannot be shown as cal BP, since the model's times {own}. Leave out --cal-bp "
            '(cal_bp=True), or if they are years BC and AD, write unit = "calendar year" in [time].'
        )


def _shown(record: xr.DataTree, cal_bp: bool) -> xr.DataTree:
    """A copy for the report, whose labels look for the attribute `cal_bp`."""
    if cal_bp:
        _check_calendar(record.attrs.get("time_unit"))
    shown = record.copy()
    shown.attrs = record.attrs | {"cal_bp": cal_bp}
    return shown


def _file_names(kinds: Sequence[str]) -> list[str]:
    """All that a fit may write, if its tables are of these kinds."""
    pictures = ["posterior", *(f"table_{k}" for k in range(len(kinds)))]
    pictures += ["map", "uncertainty", "residuals", "origin"] * ("arrival" in kinds)
    return [records.FILE, "predictions.csv", "fit.html", *(f"fit_{name}.png" for name in pictures)]


def _write_files(record: xr.DataTree, folder: Path, cal_bp: bool) -> None:
    """Fill an empty folder."""
    from dkfem.studies.fit.pictures import figures

    shown, pictures = _shown(record, cal_bp), {}
    write_netcdf(record, folder / records.FILE)
    write_csv(records.predictions(record), folder / "predictions.csv")
    for name, caption, figure in figures(shown):
        figure.save(path := folder / f"fit_{name}.png")
        pictures[name] = caption, path.read_bytes()
    in_full(shown, pictures).write_page(folder / "fit.html", int(record.attrs["seed"]))


class Fit:
    """A posterior, and how well it matches the data. `dkfem.fit` makes one, `Fit.open` reads one.

    Examples:
        The examples here use `fit` and `model` from the example of `dkfem.fit`.

        >>> list(fit.summary.index)
        ['growth', 'lag', 'scatter', 'shared', 'correlation_length', 'speed']
    """

    def __init__(
        self, record: xr.DataTree, model: Model | None = None, cal_bp: bool = False
    ) -> None:
        self._record, self._model, self._folders = record, model, list[Path]()
        self._cal_bp = cal_bp

    @classmethod
    def open(cls, path: PathLike, model: Model | None = None) -> Self:
        """Read a fit that was saved.

        Args:
            path: a fit.nc, or the folder that holds it.
            model: the one that was fitted. It is needed only for `model` and `ensemble`, and only
                if it was built in Python or its file has gone.

        Examples:
            >>> fit.save("saved")
            >>> dkfem.Fit.open("saved", model).best == fit.best
            True
        """
        record, path = records.read(path)
        opened = cls(record, model)
        opened._folders = [*path.resolve().parents[:2]]
        return opened

    def __repr__(self) -> str:
        return in_brief(_shown(self._record, self._cal_bp)).as_text()

    def _repr_html_(self) -> str:
        return in_brief(_shown(self._record, self._cal_bp)).as_html()

    @property
    def posterior(self) -> xr.Dataset:
        """Each unknown, and each hyperparameter of the noise model, by (chain, draw)."""
        return self._record["posterior"].to_dataset()

    @property
    def summary(self) -> DataFrame:
        """For each of those: the `median`, and 90% of the draws from `low` to `high`."""
        return records.summary(self._record)

    @property
    def best(self) -> dict[str, float]:
        """The unknowns where the posterior is highest."""
        names = records.unknown_names(self._record)
        return {name: float(self.posterior[name].attrs["best"]) for name in names}

    @property
    def predictions(self) -> DataFrame:
        """For each row of the tables: `observed`, `modelled`, `predicted`, `low` and `high`."""
        return records.predictions(self._record)

    @property
    def errors(self) -> DataFrame:
        """By table and check: mean absolute errors and log scores, beside the baseline's.

        For held-out rows it also has the share that the 90% bounds have `covered`.
        """
        return scores.errors(self._record["rows"].to_dataset())

    @property
    def warnings(self) -> list[str]:
        """The reasons not to trust the fit."""
        return list(json.loads(self._record.attrs["warnings"]))

    @property
    def model(self) -> Model:
        """The model at the `best` values."""
        attributes, best = self._record.attrs, self.best
        remedy = "Give the model that was fitted: Fit.open(path, model)."
        if self._model is None:
            if "model_path" not in attributes:
                raise DkfemError(f"The model of this fit was built in Python. {remedy}")
            first = Path(attributes["model_path"])
            paths = [first, *(folder / first.name for folder in self._folders)]
            if not (found := [path for path in paths if path.is_file()]):
                raise DkfemError(f"The model of this fit is no longer in '{first}'. {remedy}")
            self._model = Model.from_file(found[0], json.loads(attributes["overrides"]))
        before = json.loads(attributes["model"])
        fixed = json.loads(attributes.get("fixed", "{}"))
        best |= {name: fixed[name] for name in fixed if f"parameters.{name}" in before}
        known = best.keys() & self._model.parameters.keys()
        now = self._model.replace(parameters={n: before[f"parameters.{n}"] for n in known})
        if now.has_free_step:  # another version may choose another
            before["time.step"] = now.description["time.step"]
        version = json.loads(attributes["versions"])["dkfem"]
        if changed := users_changes(before, now.description, version):
            raise DkfemError(f"The model differs from the fit's in {some_of(changed, 5)}. {remedy}")
        return self._model.replace(parameters=best)

    def ensemble(
        self,
        runs: int = 100,
        *,
        seed: int | None = None,
        fields: bool = True,
        comm: MPI.Intracomm | None = None,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Simulate histories that the data allow, each at its own draw from the posterior.

        Args:
            runs: how many.
            seed: a whole number that makes them repeatable.
            fields: keep densities and maps of arrival.
            comm: the MPI ranks to use, all of which make this call; by default, all.
            executor: a `concurrent.futures.ProcessPoolExecutor` to do the runs.
            progress: show how far the work has come.

        Returns:
            The dataset of a `sweep`, with the histories along "point". Their times have no lag.

        Examples:
            >>> fit.ensemble(5, seed=1).sizes["point"]
            5
        """
        comm, method = communicator(comm), str(self._record.attrs["method"])
        options = JobOptions(
            method, 1, seed, None, False, False, CHECKPOINT_EVERY, comm, 1, progress, executor
        )
        draws = self.posterior[list(self.best)].to_dataframe().add_prefix("parameters.")
        rng = np.random.default_rng(comm.bcast(np.random.SeedSequence(options.seed)))
        chosen = draws.iloc[rng.integers(len(draws), size=whole_number("runs", runs, 1))]
        return run_points(self.model, chosen, options, bool(fields), report=False, apart=True)

    def figures(self, *, cal_bp: bool | None = None) -> "dict[str, Figure]":
        """The report's pictures, as matplotlib figures by name.

        Args:
            cal_bp: show dates in calibrated years before 1950. By default, as `dkfem.fit` was told.

        Returns:
            "posterior", and "table_0" and so on with modelled against observed. Dated sites add
            "map", which is the first arrival. In 2D or 3D they also add its "uncertainty", the
            sites' "residuals", and the "origin" if its place was unknown.

        Examples:
            >>> fit.figures()["posterior"].savefig("posterior.pdf")
        """
        from dkfem.studies.fit.pictures import figures

        shown = _shown(self._record, self._cal_bp if cal_bp is None else cal_bp)
        return {name: figure for name, _, figure in figures(shown)}

    def save(
        self, folder: PathLike, *, overwrite: bool = False, cal_bp: bool | None = None
    ) -> None:
        """Write fit.nc, predictions.csv, the report fit.html, and each picture as fit_NAME.png.

        Args:
            folder: where to put them.
            overwrite: replace the fit in that folder.
            cal_bp: as for `figures`.

        Examples:
            >>> fit.save("saved", overwrite=True)
        """
        cal_bp = self._cal_bp if cal_bp is None else cal_bp
        if cal_bp:
            _check_calendar(self._record.attrs.get("time_unit"))
        kinds = self._record["rows"].to_dataset().to_dataframe().groupby("table")["kind"].first()
        inputs = dict.fromkeys(self._model.inputs if self._model else (), "")
        inputs |= inputs_of(self._record.attrs, self._folders)
        with closing(Output(folder, inputs)) as output:
            output.claim("a fit", FIT, _file_names([*kinds]), overwrite)
            output.publish(FIT, lambda draft: _write_files(self._record, draft, cal_bp))
