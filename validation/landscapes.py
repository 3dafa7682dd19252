"""Slow ground, drifts, absorbing walls, jumps and densities in rates: Markdown tables.

Name parts as arguments to run only those: forms, orders, islands, allee.
"""

import sys
import warnings
from pathlib import Path

from _tables import difference, header, mean_of, row, spread_of

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import closed_forms
import stepping
import voyages

from dkfem import DkfemWarning, methods
from dkfem.runs.advice import advise

# The agents, the step and the runs
EFFORT = {
    "hybrid": (10**5, 0.05, 20),
    "pde": (10**5, 0.05, 1),
    "particles": (10_000, 0.1, 10),
    "galerkin": (10**9, 0.001, 1),
}


def _error(form, d, method):
    count, step, runs = EFFORT[method]
    case = form(count, step, d)
    if methods.refusal(method, case.model):
        return None
    errors = case.measure(stepping.final(case.model, runs, method)) / case.exact - 1
    return mean_of(errors) if runs > 1 else (errors[0], 0.0)


def forms():
    """Each method's largest error over the dimensions, with its standard error."""
    header("Closed form", "Dimensions", *EFFORT)
    for form, dimensions in closed_forms.DIMENSIONS.items():
        cells = []
        for method in EFFORT:
            errors = [_error(form, d, method) for d in dimensions]
            if None in errors:
                cells.append("")
                continue
            error, unsure = max(errors, key=lambda each: abs(each[0]))
            cells.append(f"{error:+.1%}{f' ± {unsure:.1%}' * bool(unsure)}".replace("-", "−"))
        row(form.__name__, ", ".join(map(str, dimensions)), *cells)


def orders():
    """By how much the step's error falls when it is halved."""
    header("Closed form", "Steps", "hybrid", "pde")
    for form, step in closed_forms.STEPS.items():
        ratios = (closed_forms.fall(form, step, method) for method in ("hybrid", "pde"))
        row(form.__name__, f"{step:g}, {step / 2:g}", *(f"{ratio:.1f}" for ratio in ratios))


def _against_particles(title, model, runs, *target):
    ours, theirs = (
        voyages.first_times(model, *target, method=method, runs=count, seed=seed)
        for seed, (method, count) in enumerate(zip(("hybrid", "particles"), runs, strict=True))
    )
    gaps = (difference(each(ours), each(theirs)) for each in (mean_of, spread_of))
    truth = f"{theirs.mean():.2f} ± {theirs.std(ddof=1):.2f}"
    row(title, f"{runs[0]}, {runs[1]}", truth, *gaps, "Yes" if advise(model, "hybrid") else "No")


_COLUMNS = ("Runs", "particles", "Mean", "Spread", "Warning")


def islands():
    """The time of the first agent on an island."""
    header("Agents", *_COLUMNS)
    for title, model, runs in (
        ("10³", voyages.island(10**3), (6000, 6000)),
        ("10³, growing", voyages.island(10**3, grows=True), (4000, 4000)),
        ("10⁶, on a line", voyages.island(10**6, 1), (8000, 800)),
    ):
        _against_particles(title, model, runs, 1, "island")


def allee():
    """The time until a pushed front has filled half of the land."""
    header("Neighbours", *_COLUMNS)
    for neighbours, runs in (20, (600, 300)), (80, (400, 200)), (800, (150, 50)):
        count = 12 * neighbours
        _against_particles(neighbours, voyages.allee(count), runs, count / 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DkfemWarning)
    for part in forms, orders, islands, allee:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
            print()
