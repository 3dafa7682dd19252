"""A comparison as HTML that needs no other file."""

from collections.abc import Mapping
from functools import partial
from html import escape

from dkfem.results.layout import time_of
from dkfem.studies import pages
from dkfem.studies.compare import wording
from dkfem.studies.compare.checks import AGREE, DISAGREE, FAILED, MORE
from dkfem.studies.compare.findings import Findings

_COLOURS = {AGREE: "#1a7f37", DISAGREE: "#cf222e", MORE: "#9a6700", FAILED: "#cf222e"}
_table = partial(pages.table, verdicts=_COLOURS)


def _verdicts(findings: Findings) -> str:
    particles = findings.particles
    rows = [
        (name, e.verdict, wording.reason(e), "" if e.failure else wording.cost(e, particles))
        for name, e in findings.methods.items()
    ]
    rows.append(("particles", "", "The reference.", wording.cost(particles, particles)))
    advice = "".join(f"<p>{escape(line)}</p>" for line in wording.advice(findings))
    return _table(("method", "verdict", "why", "cost"), rows, range(0)) + advice


def _checks(findings: Findings, opening: str, closing: str) -> str:
    """A table for each method, between `opening`, which takes its name, and `closing`."""
    tables = [
        opening.format(name)
        + _table(wording.HEADINGS, map(wording.cells, entry.checks), range(2, 6))
        + closing
        for name, entry in findings.methods.items()
        if entry.checks
    ]
    return "\n".join([*tables, f"<p>{escape(' '.join(wording.notes(findings)))}</p>"])


def for_notebook(findings: Findings) -> str:
    """The verdicts, with the checks folded away."""
    checks = _checks(findings, "<details><summary>Checks of {}</summary>", "</details>")
    return f"<div><b>{escape(wording.title(findings))}</b>{_verdicts(findings)}{checks}</div>"


def as_page(findings: Findings, pictures: Mapping[str, bytes]) -> str:
    """The whole report, with PNG `pictures` by their captions."""
    model, standard, time = findings.model, findings.standard, time_of(findings.model)
    body = f"""<p>{model.population:,} agents at the start,
{len(model.domain.points):,} nodes, {time.steps:,} steps of {time.dt:g}.</p>
{_verdicts(findings)}
<p>A method agrees when every difference is shown to be within its tolerance:
{100 * standard.mean:.3g}% for means and chances, {100 * standard.spread:.3g}% for spreads. It
disagrees when any is shown to be beyond it. Otherwise more runs are needed.</p>
<h2>Figures</h2>
{pages.figures(pictures)}
<h2>Checks</h2>
{_checks(findings, "<h3>{}</h3>", "")}
{pages.model(model.description, model.source)}"""
    return pages.page(wording.title(findings), body, findings.seed)
