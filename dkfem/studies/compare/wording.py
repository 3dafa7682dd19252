"""A comparison in plain words."""

import math

from dkfem.results.layout import time_of
from dkfem.studies.compare.causes import MESH, STEP, clearest
from dkfem.studies.compare.checks import AGREE, DISAGREE, FAILED, Check, verdict_of
from dkfem.studies.compare.findings import Entry, Findings

HEADINGS = ("quantity", "statistic", "value", "particles", "difference", "tolerance", "verdict")


def title(findings: Findings) -> str:
    """What was compared."""
    name = findings.model.name
    return f"Comparison with particles{f': {name}' if name else ''}"


def _percent(share: float, sign: str = "") -> str:
    return f"{100 * share:{sign}{'.1f' if abs(share) < 100 else '.2g'}}%"


def _difference(check: Check) -> str:
    if math.isnan(check.difference):
        return "unknown"
    signed = "+" if math.isnan(check.raw) else ""
    return f"{_percent(check.difference, signed)} ± {_percent(check.error)}"


def cells(check: Check) -> tuple[str, ...]:
    """A check's row under the `HEADINGS`."""
    values = (
        "" if math.isnan(x) else f"{x:.1%}" if check.statistic == "chance" else f"{x:.4g}"
        for x in (check.value, check.particles)
    )
    tolerance = f"{100 * check.tolerance:.3g}%"
    return check.quantity, check.statistic, *values, _difference(check), tolerance, check.verdict


def _subject(check: Check) -> str:
    if check.statistic.startswith("E_"):
        return f"{check.statistic} of the {check.quantity}"
    article = "" if check.statistic == "chance" else "the "
    quantity = "number of clusters" if check.quantity == "clusters" else check.quantity
    return f"the {check.statistic} of {article}{quantity}"


def reason(entry: Entry) -> str:
    """Why a method has its verdict."""
    if entry.verdict == FAILED:
        return entry.failure
    total = len(entry.checks)
    if entry.verdict == AGREE:
        return f"All {total} checks are within tolerance, sampling error included."
    same = [check for check in entry.checks if check.verdict == entry.verdict]
    if entry.verdict == DISAGREE:
        return (
            f"{len(same)} of {total} checks {'is' if len(same) == 1 else 'are'} beyond tolerance: "
            f"{_subject(same[0])} is off by {_difference(same[0])}."
        )
    slowest = next(check for check in same if check.runs_needed == entry.runs_needed)
    return (
        f"About {entry.runs_needed:,} should settle it. {total - len(same)} of {total} checks are "
        f"within tolerance; for {_subject(slowest)} the difference is {_difference(slowest)}."
    )


def cost(entry: Entry, particles: Entry) -> str:
    """A method's runs, and the processor time of one."""
    text = f"{entry.runs:,} run{'s' * (entry.runs > 1)}, {entry.seconds:.2g} s a run"
    if entry is particles or not min(entry.seconds, particles.seconds) > 0:
        return text
    ratio = particles.seconds / entry.seconds
    word = "faster" if ratio >= 1 else "slower"
    return f"{text}, {max(ratio, 1 / ratio):.1f} times {word} than particles"


def advice(findings: Findings) -> list[str]:
    """What the step and the mesh each do to `hybrid`, and which to refine."""
    if (causes := findings.causes) is None:
        return []
    time = time_of(findings.model)
    what = {
        STEP: f"hybrid at a step of {time.dt:g}, against one of {causes.shorter:g}",
        MESH: "hybrid at that shorter step, against particles",
    }
    lines = []
    for cause, checks in causes.checks.items():
        check = clearest(checks)
        lines.append(
            f"The {cause} ({what[cause]}): {verdict_of(checks)}. The clearest difference is "
            f"{_difference(check)}, in {_subject(check)}."
        )
    order = "remove order = 1, or " * (time.order == 1)
    remedies = {
        STEP: f"Refine the step: {order}try a step of {causes.shorter:.3g}.",
        MESH: f"Refine the mesh: try a size of {findings.model.domain.size / 2:.2g}.",
    }
    neither = "Neither the step nor the mesh was found too coarse."
    return [*lines, " ".join(remedies[cause] for cause in findings.refine) or neither]


def notes(findings: Findings) -> list[str]:
    """How to read the table."""
    time = time_of(findings.model)
    origin = f" Times count from the start, {time.times[0]:g}." if time.times[0] else ""
    papers = "Particles ran in continuous time, so the error of the paper's step counts."
    return [
        *filter(None, [findings.note, papers * (time.order == 1)]),
        f"Differences are relative to particles, ± one standard error.{origin}",
        f"Curves over time, any arrivals, and the density at time {findings.snapshot:g} are "
        "compared in the l2 norm, less what sampling alone gives.",
        "Each method is judged against as many runs of particles as had been done at its verdict.",
    ]


def as_text(findings: Findings) -> str:
    """The checks and then the verdicts, for a terminal."""
    particles = findings.particles
    lines = [f"{title(findings)}, seed {findings.seed}", f"particles: {cost(particles, particles)}"]
    rows = [HEADINGS, *(cells(c) for entry in findings.methods.values() for c in entry.checks)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, entry in findings.methods.items():
        if entry.checks:
            lines += ["", f"{name}: {cost(entry, particles)}"]
            for row in (HEADINGS, *map(cells, entry.checks)):
                padded = (f"{x:{a}{w}}" for x, a, w in zip(row, "<<>>>><", widths, strict=True))
                lines.append(f"  {'  '.join(padded)}".rstrip())
    verdicts = [f"{name}: {e.verdict}. {reason(e)}" for name, e in findings.methods.items()]
    return "\n".join([*lines, "", *notes(findings), "", *verdicts, *advice(findings)])
