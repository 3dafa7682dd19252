"""A fit in words, as text and as a page."""

import io
import json
from html import escape

import numpy as np
import xarray as xr

from dkfem.results.labels import calendar_date, duration_unit, is_calendar
from dkfem.studies import pages
from dkfem.studies.fit import tables

_CHECKS = {
    "fitted": "the rows that were fitted",
    "random": "left out at random",
    "blocks": "left out in blocks",
}
_POSTERIOR = ("parameter", "median", "5%", "95%", "best", "prior")
_ERRORS = ("table", "rows", "simulation", "with neighbours", "straight line", "within 90%")


def _number(value: float, spread: float = 0.0) -> str:
    """With three digits, or more if a `spread` needs them."""
    if np.isnan(value):
        return ""
    digits = 3 + max(0, int(np.log10(abs(value) / spread))) if spread and value else 3
    return f"{float(f'{value:.{min(digits, 10)}g}'):.10g}"


def title(record: xr.DataTree) -> str:
    return f"Fit of {record.attrs['name']}" if "name" in record.attrs else "Fit"


def _opening(record: xr.DataTree) -> str:
    fitted = int(tables.errors(record).xs("fitted", level="check")["rows"].sum())
    runs = record["runs"].sizes["run"]
    skipped = int(record["rows"].dataset["modelled"].isnull().sum())
    left_out = f" ({skipped} skipped)" * bool(skipped)
    return f"{fitted} observations{left_out}, {runs} runs of {record.attrs['method']}"


def _posterior(record: xr.DataTree) -> list[tuple[str, ...]]:
    rows = []
    for name, row in tables.summary(record).iterrows():
        numbers = row[["median", "low", "high", "best"]]
        rows.append((name, *(_number(x, row["high"] - row["low"]) for x in numbers), row["prior"]))
    return rows


def _errors(record: xr.DataTree) -> list[tuple[str, ...]]:
    return [
        (
            str(table),
            _CHECKS[check],
            *map(_number, row[["modelled", "predicted", "line"]]),
            f"{row['covered']:.0%}" * bool(row["rows"]),
        )
        for (table, check), row in tables.errors(record).iterrows()
    ]


def _aligned(*rows: tuple[str, ...]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(f"  {line}" for line in lines)


def as_text(record: xr.DataTree) -> str:
    count = len(json.loads(record.attrs["warnings"]))
    return (
        f"{title(record)}: {_opening(record)}, seed {record.attrs['seed']}\n"
        f"{_aligned(_POSTERIOR, *_posterior(record))}\n"
        f"Mean absolute errors:\n{_aligned(_ERRORS, *_errors(record))}"
    ) + f"\nIt has {count} warning{'s' * (count > 1)}." * bool(count)


def for_notebook(record: xr.DataTree) -> str:
    return (
        f"<div><b>{escape(title(record))}</b>{pages.warnings(json.loads(record.attrs['warnings']))}"
        f"{pages.table(_POSTERIOR, _posterior(record), range(1, 5))}"
        f"<p>Mean absolute errors:</p>{pages.table(_ERRORS, _errors(record), range(2, 6))}</div>"
    )


def _worst(record: xr.DataTree) -> str:
    rows = tables.predictions(record).dropna(subset=["observed", "modelled"])
    rows = rows[rows["kind"] == "arrival"]
    rows = rows.loc[(rows["observed"] - rows["modelled"]).abs().nlargest(10).index]
    columns = "observed", "modelled", "low", "high"

    def shown(time: float, spread: float) -> str:
        return calendar_date(round(time)) if is_calendar(record.dataset) else _number(time, spread)

    lines = [
        (row["name"], *(shown(row[key], row["high"] - row["low"]) for key in columns))
        for _, row in rows.iterrows()
    ]
    table = pages.table(("site", *columns), lines, range(1, 5))
    return f"<h2>The sites that fit worst</h2>\n{table}" * bool(lines)


def as_page(record: xr.DataTree) -> str:
    from dkfem.studies.fit.pictures import figures

    pictures, attributes = {}, record.attrs
    for name, caption, figure in figures(record):
        figure.savefig(content := io.BytesIO(), format="png", dpi=150)
        pictures[name] = {caption: content.getvalue()}
    doubts = pages.warnings(json.loads(attributes["warnings"])) or "<p>No check raised a doubt.</p>"
    unit = escape(f" Errors of dates are in {u}." if (u := duration_unit(record.dataset)) else "")
    folds = (
        f" Each of {attributes['folds']} folds was left out in turn, and the others fitted again "
        "on the same runs. Blocks are groups of near sites, or of near times."
    )
    body = f"""<p>{escape(_opening(record))}.</p>
<h2>Can it be trusted?</h2>
{doubts}
<h2>Posterior</h2>
{pages.table(_POSTERIOR, _posterior(record), range(1, 5))}
<p>The rows without a prior describe the errors. A site is younger than the arrival by the
<i>lag</i>, give or take its dating error and the <i>scatter</i>. Neighbours have the part
<i>shared</i> of that variance in common, up to about the <i>correlation_length</i>. A count with
the mean m has the variance m + <i>overdispersion</i> × m².</p>
{pages.figures(pictures.pop("posterior"))}
<h2>How well it matches</h2>
{pages.table(_ERRORS, _errors(record), range(2, 6))}
<p>These are mean absolute errors: of the simulation alone, with dates shifted as on the map; of
that corrected by the other rows' residuals; and of a straight line in the distance from the origin.
The last column should be near 90%.{unit}{folds * bool(attributes["folds"])}</p>
{"".join(map(pages.figures, pictures.values()))}
{_worst(record)}
{pages.model(json.loads(attributes["model"]), attributes.get("model_file"))}"""
    return pages.page(title(record), body, int(attributes["seed"]))
