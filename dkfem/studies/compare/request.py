"""`compare`: its arguments, and the checks that come before the work."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from dkfem.methods import DENSITY_METHODS, check_suits, refusal
from dkfem.model import Model
from dkfem.results import Layout
from dkfem.results.layout import time_of
from dkfem.results.output import Output
from dkfem.results.selection import checked_choice
from dkfem.runs.advice import warn_of_advice
from dkfem.runs.identity import seed_or_new
from dkfem.runs.job import check_output, communicator
from dkfem.runs.progress import duration
from dkfem.runs.sharing import whole_number
from dkfem.runs.simulator import one_thread
from dkfem.runs.timing import step_note, timed
from dkfem.support.display import say
from dkfem.support.errors import DkfemError, suggest, warn
from dkfem.support.parallel import on_root, together, warnings_once

if TYPE_CHECKING:
    from dkfem.studies.compare.result import Comparison

_SNAPSHOTS = 20
_AGENT_STEP = 6e-8  # seconds, roughly
_LONG_WAIT = 1800.0


def _chosen(methods: str | Sequence[str], model: Model) -> list[str]:
    if isinstance(methods, str) or not np.iterable(methods):
        methods = str(methods).replace(",", " ").split()
    names = [name for name in dict.fromkeys(map(str, methods)) if name != "particles"]
    for name in names:
        if name not in DENSITY_METHODS:
            raise DkfemError(f"There is no method '{name}'. {suggest(name, DENSITY_METHODS)}")
        if len(names) == 1:
            check_suits(name, model)
        elif why := refusal(name, model):
            warn(f"{why} It is left out.")
    names = [name for name in names if not refusal(name, model)]
    if not names:
        raise DkfemError(
            f"methods names nothing to compare with particles. {suggest('', DENSITY_METHODS)}"
        )
    return names


def _share(name: str, value: Any, usual: float) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise DkfemError(
        f"{name} is {value!r}. Give a number between 0 and 1, like {usual} for {usual:.0%}."
    )


def _observed(model: Model, species: str | None, share: float | None) -> Model:
    """The model with the threshold asked for, and with snapshots that suit a comparison."""
    time, observe = time_of(model), replace(model.recording, positions=False)
    if species is not None:
        checked_choice("type", species, model.names)
        observe = replace(observe, species=species)
    if share is not None:
        observe = replace(observe, share=1.0 if share == 1 else _share("share", share, 0.75))
    if not _SNAPSHOTS / 2 < len(time.snapshots) <= 2 * _SNAPSHOTS + 1:
        model = timed(model, step=time.dt, save_every=time.dt * max(time.steps // _SNAPSHOTS, 1))
    return model if observe == model.recording else model.replace(observe=observe)


def _warn_of_wait(model: Model, runs: int, ranks: int) -> None:
    agents = model.population + model.introduced
    seconds = _AGENT_STEP * agents * time_of(model).steps * -(-runs // ranks)
    if seconds > _LONG_WAIT:
        warn(
            f"{runs} runs of {agents:,} particles will take about {duration(seconds)}. Use more "
            "MPI ranks, or fewer agents with the rates of meetings raised in proportion."
        )


def compare(
    model: Model,
    *,
    methods: str | Sequence[str] = DENSITY_METHODS,
    runs: int | None = None,
    seed: int | None = None,
    species: str | None = None,
    share: float | None = None,
    mean_tolerance: float = 0.05,
    spread_tolerance: float = 0.15,
    minutes: float = 5.0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> "Comparison":
    """Check whether the quick density methods give the same statistics as the agent model.

    Each method is run many times beside `"particles"`, which follows every agent. Their means and
    spreads are compared for the time that a type takes to reach a share of the population, for the
    totals over time, and for that type's density. Particles cost time for each agent, so for a
    large population compare a smaller one, with the rates of meetings raised in proportion.

    Args:
        model: The `Model`, which must have a `time`.
        methods: The methods to test, from `"hybrid"`, `"galerkin"` and `"pde"`.
        runs: The number of runs of each method. By default runs are added, up to 10,000, until
            every method has a verdict. To disagree takes at least 10, and to agree at least 40
            and often hundreds.
        seed: A whole number that makes the comparison repeatable. By default one is drawn, and
            shown in the summary. Each method gets its own from it.
        species: The name of the type to time. By default it is the one in the model's `observe`,
            or else the type that gains most agents.
        share: The share of all agents, from 0 to 1, that this type is to reach. By default it is
            the one in the model's `observe`, or else 0.75.
        mean_tolerance: The relative difference in a mean, and the plain difference in a chance,
            that still counts as agreement. 0.05 is 5%.
        spread_tolerance: The relative difference in a standard deviation that still counts as
            agreement.
        minutes: Without `runs`, the processor time on each rank beyond which no runs are added.
        out: A folder for the report, the figures and the tables. By default nothing is written.
        overwrite: Whether to replace a comparison that is already in `out`.
        comm: The MPI communicator whose ranks share the runs; by default all ranks. Each of them
            must make this call.
        progress: Whether to show progress on standard error.

    Returns:
        A `Comparison`, with the `verdicts` by method, the `table` of the checks behind them, and
        what to `refine`. Print it for a summary.

    Examples:
        `"pde"` leaves out chance, so its runs lack the spread that those of agents have.

        >>> import dkfem
        >>> line = dkfem.Domain.interval(0, 1, size=0.25)
        >>> deer, time = {"deer": dkfem.Species(100)}, dkfem.Time(end=1, step=0.1)
        >>> model = dkfem.Model(line, sigma=0.3, species=deer, time=time)
        >>> comparison = dkfem.compare(model, methods=["pde"], runs=100, seed=1)
        >>> comparison.verdicts
        {'pde': 'disagree'}
    """
    from dkfem.studies.compare import checks, files, result, rounds

    comm = communicator(comm)
    with warnings_once(comm), one_thread(), ExitStack() as stack:
        with together(comm):
            chosen = timed(model).has_free_step
            names, model = _chosen(methods, model), _observed(model, species, share)
            standard = checks.Standard(
                _share("mean_tolerance", mean_tolerance, 0.05),
                _share("spread_tolerance", spread_tolerance, 0.15),
                0.025 if runs is None else 0.05,  # looking after every round has its price
            )
            runs = None if runs is None else whole_number("runs", runs, 2)
            seed = seed_or_new(seed)
            if not (isinstance(minutes, Real) and minutes > 0):
                raise DkfemError(f"minutes is {minutes!r}. Give a positive number, like 5.")
            check_output(model, Layout.of(model), 1 + (runs or 0) // rounds.PILOT, 5)
        contest = rounds.Contest(model, names, comm.bcast(seed), standard, comm, progress)
        if out is not None:
            output = stack.enter_context(closing(Output(out, model.inputs)))
            on_root(comm, lambda: files.claim(output, overwrite))
        if progress and comm.rank == 0 and chosen:
            say(f"note: {step_note(model)}")
        on_root(comm, lambda: warn_of_advice({0: model}, ["particles", *names]))
        _warn_of_wait(model, runs or rounds.PILOT, comm.size)
        findings = contest.run(runs, 60 * minutes)
        if out is not None:
            on_root(comm, lambda: files.write(findings, output))
    return result.Comparison(findings)
