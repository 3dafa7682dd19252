"""A comparison as HTML that needs no other file."""

from base64 import b64encode
from collections.abc import Iterable, Mapping
from html import escape

from dkfem import __version__
from dkfem.results.layout import time_of
from dkfem.studies.compare import wording
from dkfem.studies.compare.checks import AGREE, DISAGREE, FAILED, MORE
from dkfem.studies.compare.findings import Findings

_COLOURS = {AGREE: "#1a7f37", DISAGREE: "#cf222e", MORE: "#9a6700", FAILED: "#cf222e"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em;
       color: #1f2328; background: white }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; border-bottom: 1px solid #d8dee4; vertical-align: top }
figure { margin: 2em 0 } img { width: 100% } figcaption, footer { color: #59636e }
pre { background: #f6f8fa; padding: 1em; overflow-x: auto }
"""


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]], numbers: range) -> str:
    def line(tag: str, row: Iterable[str]) -> str:
        parts = []
        for heading, (column, text) in zip(headings, enumerate(row), strict=True):
            style = f"text-align:{'right' if column in numbers else 'left'}"
            if heading == "verdict" and text in _COLOURS:
                style += f";color:{_COLOURS[text]};font-weight:600;white-space:nowrap"
            parts.append(f'<{tag} style="{style}">{escape(text)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>\n"

    return f"<table>\n{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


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
    model, standard, title = findings.model, findings.standard, escape(wording.title(findings))
    time = time_of(model)
    figures = "\n".join(
        f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,'
        f'{b64encode(content).decode()}"><figcaption>{escape(caption)}</figcaption></figure>'
        for caption, content in pictures.items()
    )
    source = f"<pre>{escape(model.source)}</pre>" if model.source else ""
    settings = [(key, str(value)) for key, value in model.description.items()]
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>
<p>{model.population:,} agents at the start,
{len(model.domain.points):,} nodes, {time.steps:,} steps of {time.dt:g}.</p>
{_verdicts(findings)}
<p>A method agrees when every difference is shown to be within its tolerance:
{100 * standard.mean:.3g}% for means and chances, {100 * standard.spread:.3g}% for spreads. It
disagrees when any is shown to be beyond it. Otherwise more runs are needed.</p>
<h2>Figures</h2>
{figures}
<h2>Checks</h2>
{_checks(findings, "<h3>{}</h3>", "")}
<h2>Model</h2>
<details><summary>Settings as run</summary>{_table(("key", "value"), settings, range(0))}</details>
{source}
<footer>dkfem {__version__}, seed {findings.seed}</footer>
</body></html>
"""
