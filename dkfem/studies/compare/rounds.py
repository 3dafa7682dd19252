"""The rounds of a comparison: more runs for the methods that still lack a verdict.

The first runs of particles, the pilot, choose the type and the snapshot. No round is begun that
would end after the time allowed. A method that fails is dropped, and the others carry on.
"""

import time
from collections.abc import Sequence
from contextlib import closing, suppress

import numpy as np
from mpi4py import MPI

from dkfem.methods import NAMES
from dkfem.model import Model
from dkfem.results.layout import time_of
from dkfem.runs.progress import Progress
from dkfem.studies.compare import checks
from dkfem.studies.compare.causes import MESH, STEP, Causes, finer_parts, in_continuous_time
from dkfem.studies.compare.findings import Entry, Findings
from dkfem.studies.compare.gaps import GROUPS
from dkfem.studies.compare.samples import Focus, Sample
from dkfem.support.errors import DkfemError
from dkfem.support.parallel import on_root
from dkfem.support.surroundings import petsc_options

PILOT = GROUPS
_FINER = "hybrid, shorter steps"
_ROUNDS = (PILOT, 60, 200, 400, 600, 900, 1400, 2000, 3000, 5000, 10_000)


def _own_seed(seed: int, method: str) -> int:
    """Methods that shared a seed would share random numbers, and so their errors."""
    sequence = np.random.SeedSequence([seed, [*NAMES, _FINER].index(method)])
    return int(sequence.generate_state(1, np.uint64)[0]) >> 16


class Contest:
    """Particles against each of `methods`. Collective over `comm`."""

    def __init__(
        self,
        model: Model,
        methods: Sequence[str],
        seed: int,
        standard: checks.Standard,
        comm: MPI.Intracomm,
        progress: bool,
    ) -> None:
        self._model, self._seed, self._standard = model, seed, standard
        self._comm, self._progress = comm, progress and comm.rank == 0
        self._open = {name: Sample(model, name, _own_seed(seed, name), comm) for name in methods}
        self._entries: dict[str, Entry] = dict.fromkeys(methods, Entry())
        exact, self._parts = in_continuous_time(model), finer_parts(model)
        self._particles = Sample(exact, "particles", _own_seed(seed, "particles"), comm)
        self._finer = Sample(exact, "hybrid", _own_seed(seed, _FINER), comm, self._parts)
        self._causes: Causes | None = None
        try:
            self._particles.prepare()
        except DkfemError as error:
            raise DkfemError(
                f"Cannot compare with particles. {error} To check it, compare the model with "
                "fewer agents and the rates of meetings raised in proportion."
            ) from error

    def run(self, runs: int | None, seconds: float) -> Findings:
        """Do `runs` runs of each method, or as many as it takes and `seconds` allow."""
        model, comm, particles = self._model, self._comm, self._particles
        deadline = time.process_time() + seconds
        self._extend(particles, min(PILOT, runs or PILOT), None)
        focus = on_root(comm, lambda: checks.choose_focus(model, particles))
        particles.settle(focus)
        for target in _ROUNDS if runs is None else (runs,):
            if runs is None and target > PILOT:
                each = sum(sample.seconds for sample in (particles, *self._open.values()))
                each += self._finer.seconds * ("hybrid" in self._open)
                wait = each * (target - particles.runs) / comm.size
                if not self._open or comm.bcast(time.process_time() + wait > deadline):
                    break
            self._round(target, focus)
        return on_root(comm, lambda: self._conclude(focus))

    def _extend(self, sample: Sample, runs: int, focus: Focus | None) -> None:
        name = _FINER if sample is self._finer else sample.method
        label = name if name == "pde" else f"{name}, {runs} runs"
        with closing(Progress(label, after=1.0)) as line:

            def show(done: float) -> None:
                if self._progress:
                    line.show(done)

            try:
                sample.extend(runs, focus, show)
            except DkfemError as error:
                if sample is self._particles:
                    raise DkfemError(f"Cannot compare, since particles failed. {error}") from error
                raise
            show(1.0)

    def _round(self, runs: int, focus: Focus) -> None:
        self._extend(self._particles, runs, focus)
        for name, sample in list(self._open.items()):
            try:
                self._extend(sample, runs, focus)
            except DkfemError as error:
                self._entries[name] = Entry(failure=str(error))
            else:
                self._entries[name] = self._judge(sample, focus)
                if name == "hybrid":
                    self._find_causes(sample, focus)
            if self._entries[name].verdict != checks.MORE:
                del self._open[name]

    def _judge(self, sample: Sample, focus: Focus) -> Entry:
        def judge() -> Entry:
            found = checks.check(self._model, sample, self._particles, focus, self._standard)
            return Entry.of(self._model, sample, focus, found)

        return on_root(self._comm, judge)

    def _find_causes(self, hybrid: Sample, focus: Focus) -> None:
        def find() -> Causes:
            pairs = {STEP: (hybrid, self._finer), MESH: (self._finer, self._particles)}
            setting = focus, self._standard
            found = {key: checks.check(self._model, *two, *setting) for key, two in pairs.items()}
            return Causes(time_of(self._model).dt / self._parts, found)

        self._causes = None
        with suppress(DkfemError):  # the verdict stands without them
            self._extend(self._finer, hybrid.runs, focus)
            self._causes = on_root(self._comm, find)

    def _conclude(self, focus: Focus) -> Findings:
        model, span = self._model, time_of(self._model)
        return Findings(
            model=model,
            seed=self._seed,
            standard=self._standard,
            species=model.names[focus.species],
            threshold=checks.threshold_name(model, focus.species),
            snapshot=float(span.times[span.snapshots[focus.snapshot]]),
            note=checks.threshold_note(model, self._particles, focus.species),
            particles=Entry.of(model, self._particles, focus, []),
            methods=self._entries,
            causes=self._causes,
            petsc_options=petsc_options(),
        )
