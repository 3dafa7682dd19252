"""What a comparison keeps of its setting and of each method."""

from dataclasses import dataclass, field

import numpy as np

from dkfem.model import Model
from dkfem.studies.compare import checks
from dkfem.studies.compare.causes import Causes
from dkfem.studies.compare.checks import Check, Standard
from dkfem.studies.compare.samples import Focus, Sample
from dkfem.support.arrays import Floats


@dataclass(frozen=True)
class Curve:
    """The mean and the standard deviation over runs, against time."""

    times: Floats
    mean: Floats
    spread: Floats


@dataclass(frozen=True)
class Entry:
    """One method, as it stood when it got its verdict."""

    runs: int = 0
    seconds: float = 0.0
    checks: list[Check] = field(default_factory=list)
    durations: Floats = field(default_factory=lambda: np.zeros(0))
    curves: dict[str, Curve] = field(default_factory=dict)
    density: tuple[Floats, ...] = ()
    """The nodal mean and standard deviation."""
    failure: str = ""

    @classmethod
    def of(cls, model: Model, sample: Sample, focus: Focus, found: list[Check]) -> "Entry":
        """From a method's runs so far, and their checks."""
        curves = {
            name: Curve(times, values.mean(axis=0), values.std(axis=0, ddof=int(sample.runs > 1)))
            for name, (times, values) in checks.curves(model, sample).items()
        }
        durations, density = sample.series["durations"][:, focus.species], sample.density()
        fields = density.mean, density.spread
        return cls(sample.runs, sample.seconds, found, durations, curves, fields)

    @property
    def verdict(self) -> str:
        """One of "agree", "disagree", "need more runs" and "failed"."""
        return checks.FAILED if self.failure else checks.verdict_of(self.checks)

    @property
    def runs_needed(self) -> int | None:
        """About how many runs would give a verdict, if there is none yet."""
        if self.verdict != checks.MORE:
            return None
        undecided = [check for check in self.checks if check.verdict == checks.MORE]
        beyond = [c.runs_needed for c in undecided if abs(c.difference) - c.error > c.tolerance]
        return min(beyond) if beyond else max(check.runs_needed for check in undecided)


@dataclass(frozen=True)
class Findings:
    """A whole comparison."""

    model: Model
    seed: int
    standard: Standard
    species: str
    threshold: str
    snapshot: float
    """The time at which densities are compared."""
    note: str
    """Why no time to the threshold is compared, if none is."""
    particles: Entry
    methods: dict[str, Entry]
    causes: Causes | None
    """If `hybrid` was compared."""
    petsc_options: str

    @property
    def refine(self) -> list[str]:
        """Which of "step" and "mesh" are too coarse for `hybrid`."""
        return self.causes.to_refine(self.methods["hybrid"].checks) if self.causes else []

    @property
    def finished(self) -> dict[str, Entry]:
        """Particles, and then the methods that did not fail."""
        methods = {name: entry for name, entry in self.methods.items() if not entry.failure}
        return {"particles": self.particles} | methods
