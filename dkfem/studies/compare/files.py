"""The folder of a comparison."""

import json
import math
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dkfem import __version__
from dkfem.results.files import FORMAT_VERSION, replacing
from dkfem.results.output import COMPARISON, Output
from dkfem.studies.compare import page, wording
from dkfem.studies.compare.checks import Check
from dkfem.studies.compare.findings import Entry, Findings

if TYPE_CHECKING:
    from pandas import DataFrame

_FILES = (
    *(f"comparison.{suffix}" for suffix in ("html", "json", "csv")),
    *(f"comparison_{name}.png" for name in ("threshold", "totals", "density")),
)


def claim(output: Output, overwrite: bool) -> None:
    """Lock the folder, and see that nothing in it stands in the way."""
    output.claim("a comparison", COMPARISON, list(_FILES), overwrite)


def table(findings: Findings) -> "DataFrame":
    """Every check, by method, quantity and statistic."""
    from pandas import DataFrame

    rows = [{"method": m} | asdict(c) for m, e in findings.methods.items() for c in e.checks]
    columns = ["method", *(field.name for field in fields(Check))]
    return DataFrame(rows, columns=columns).set_index(columns[:3])


def _plain(check: Check) -> dict[str, Any]:
    """JSON has no NaN."""
    items = asdict(check).items()
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in items}


def _method(entry: Entry) -> dict[str, Any]:
    return {
        "verdict": entry.verdict,
        "reason": wording.reason(entry),
        "runs": entry.runs,
        "runs_needed": entry.runs_needed,
        "seconds_per_run": entry.seconds,
        "checks": [_plain(check) for check in entry.checks],
    }


def _summary(findings: Findings) -> dict[str, Any]:
    particles, causes = findings.particles, findings.causes.checks if findings.causes else {}
    return {
        "format_version": FORMAT_VERSION,
        "dkfem": __version__,
        "seed": findings.seed,
        "petsc_options": findings.petsc_options,
        "verdicts": {name: entry.verdict for name, entry in findings.methods.items()},
        "tolerances": {"mean": findings.standard.mean, "spread": findings.standard.spread},
        "species": findings.species,
        "share": findings.model.recording.share,
        "snapshot": findings.snapshot,
        "note": findings.note,
        "particles": {"runs": particles.runs, "seconds_per_run": particles.seconds},
        "methods": {name: _method(entry) for name, entry in findings.methods.items()},
        "refine": findings.refine,
        "causes": {cause: [*map(_plain, checks)] for cause, checks in causes.items()},
        "model": findings.model.description,
    }


def _write(findings: Findings, folder: Path) -> None:
    from dkfem.results.pictures.figure import save_figure
    from dkfem.results.tables import write_csv
    from dkfem.studies.compare.pictures import figures

    with replacing(folder / "comparison.json") as scratch:
        scratch.write_text(json.dumps(_summary(findings), indent=1), "utf-8")
    write_csv(table(findings), folder / "comparison.csv")
    pictures = {}
    for name, caption, figure in figures(findings):
        path = folder / f"comparison_{name}.png"
        save_figure(figure, path)
        pictures[caption] = path.read_bytes()
    with replacing(folder / "comparison.html") as scratch:
        scratch.write_text(page.as_page(findings, pictures), "utf-8", "backslashreplace")


def write(findings: Findings, output: Output) -> None:
    """Put the numbers, the figures and the report into a folder that has been claimed."""
    output.publish(COMPARISON, lambda draft: _write(findings, draft))
