"""The words and tables of a fit's report, from its record. `pictures` draws the rest."""

import json
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dkfem.results.labels import calendar_date, duration_unit, is_calendar
from dkfem.studies.fit import record as records
from dkfem.studies.fit import scores
from dkfem.studies.report import Report
from dkfem.support.errors import counted

_MEANINGS = {
    "lag": "is how much later than the arrival a site is dated, as a rule",
    "mean_delay": "is the mean time from the arrival to a site's start, which is never before it",
    "delay_shape": "is 1 if short delays are the most common, and more if delays are more alike",
    "duration": "is how far the several dates of one site lie from its start, as a rule",
    "scatter": "is the standard deviation of what neither the model nor a row's own error "
    "explains (for shares, in their logit)",
    "shared": "is the part of the scatter's variance that neighbours have in common",
    "correlation_length": "is the distance up to which sites are such neighbours",
    "outliers": "is the share of sites whose dates are taken to be unrelated to the arrival",
    "latest": "is the last date that could have entered the table",
    "overdispersion": "widens the errors of counts: one with the mean m has the variance "
    "m + overdispersion × m²",
}
_SCORES = (  # a heading, and the columns of `scores.errors` for the fit and for its baseline
    ("mean error", "predicted", "baseline"),
    ("simulation alone", "modelled", "line"),
    ("log score", "log_score", "baseline_log_score"),
    ("within 90%", "covered", "baseline_covered"),
)


def in_brief(record: xr.DataTree) -> Report:
    """For the terminal and for notebooks."""
    report = Report(f"{_title(record)}: {_size(record)}, seed {record.attrs['seed']}")
    _add_verdicts(report, record)
    report.paragraph("Scores, with the baseline's in brackets:")
    _add_scores(report, record)
    report.paragraph("Posterior:")
    _add_posterior(report, record)
    _add_spread(report, record)
    report.warnings(json.loads(record.attrs["warnings"]))
    return report


def in_full(record: xr.DataTree, pictures: Mapping[str, tuple[str, bytes]]) -> Report:
    """For fit.html. The `pictures` have a caption and a PNG file under each name."""
    report, attributes = Report(_title(record)), record.attrs

    def add_pictures(names: str) -> None:
        for name in filter(re.compile(names).fullmatch, pictures):
            report.picture(*pictures[name])

    _add_verdicts(report, record)
    report.paragraph(f"{_size(record)}.")

    report.heading("Can it be trusted?")
    report.warnings(warnings := json.loads(attributes["warnings"]))
    if not warnings:
        report.paragraph("No check raised a doubt.")
    _add_scores(report, record)
    report.paragraph(_scores_explained(record))

    if "map" in record.children:
        report.heading("The spread")
        add_pictures("map|uncertainty")
        _add_spread(report, record)
        _add_regions(report, record)
        add_pictures("origin")

    report.heading("Posterior")
    _add_posterior(report, record)
    report.paragraph(
        "A value lies between the 5% and the 95% column with a chance of 90%. R-hat should be near "
        "1, and the effective draws some hundreds or more, or the sampler has not settled."
    )
    report.paragraph(" ".join(_meanings(record)))
    add_pictures("posterior")

    report.heading("How well it matches")
    add_pictures(r"residuals|table_\d+")
    _add_worst_sites(report, record)
    if fitted := attributes.get("fitted_model"):
        report.model(
            json.loads(fitted), attributes.get("model_file"), "Settings at the best values"
        )
    else:
        summary = "Settings before the fit"
        report.model(json.loads(attributes["model"]), attributes.get("model_file"), summary)
    return report


def _number(value: float, spread: float = 0.0) -> str:
    """With three digits, or more if a `spread` needs them."""
    if np.isnan(value):
        return ""
    digits = 3 + max(0, int(np.log10(abs(value) / spread))) if spread > 0 and value else 3
    return f"{float(f'{value:.{min(digits, 10)}g}'):.10g}"


def _time(record: xr.DataTree, time: float, spread: float = 0.0) -> str:
    if is_calendar(record.dataset) and np.isfinite(time):
        return calendar_date(record.dataset, round(time))
    return _number(time, spread)


def _title(record: xr.DataTree) -> str:
    return f"Fit of {record.attrs['name']}" if "name" in record.attrs else "Fit"


def _size(record: xr.DataTree) -> str:
    rows = records.rows_of(record)
    kept = rows["modelled"].notna()
    given = kept & rows[["observed", "after", "before"]].notna().any(axis=1)
    skipped = f" ({(~kept).sum()} skipped)" * (not kept.all())
    runs = f"{record['runs'].sizes['run']} runs of {record.attrs['method']}"
    return f"{counted(given.sum(), 'observation')}{skipped}, {runs}"


def _verdict(rows: pd.DataFrame, where: str) -> tuple[bool, str]:
    """Whether the fit loses any contest with the baseline on these rows, and a sentence or none."""
    lost, won = list[str](), list[str]()
    for what, own, naive in scores.contests(rows):
        if len(gaps := (own - naive).dropna()):
            means = own[gaps.index].mean(), naive[gaps.index].mean()
            numbers = " against ".join(_number(mean, 10 * abs(gaps.mean())) for mean in means)
            doubt = " (within a standard error)" * bool(abs(gaps.mean()) < gaps.sem())
            (lost if gaps.mean() > 0 else won).append(f"{what} is {numbers}{doubt}")
    baseline = f"a naive baseline, {scores.BASELINES[rows['kind'].iloc[0]]}"
    if not lost:
        return False, f"On {where}, the fit beats {baseline}: {'; '.join(won)}." * bool(won)
    text = f"On {where}, the fit loses to {baseline}: {'; '.join(lost)}."
    return True, text + f" Otherwise it wins: {'; '.join(won)}." * bool(won)


def _add_verdicts(report: Report, record: xr.DataTree) -> None:
    """How each table does against its baseline, on held-out rows if any. Losses come first."""
    checks = [*scores.checks_of(record["rows"].to_dataset())]
    tested = {table for table, check, _ in checks if check != "fitted"}
    tables = {table for table, _, _ in checks}
    verdicts = [
        _verdict(rows, scores.CHECKS[check] + f" in table {table}" * (len(tables) > 1))
        for table, check, rows in checks
        if check != "fitted" or table not in tested
    ]
    for loses, text in sorted(verdicts, key=lambda verdict: not verdict[0]):
        if text:
            report.paragraph(text, is_warning=loses)
    if not tested:
        report.paragraph(
            "No rows were held out, so the scores are of fitted rows, which flatters the fit. For "
            "a fair test use --folds 5, or --until T to predict what came after the time T."
        )
    if record.attrs["format_version"] == 1:
        report.paragraph(
            "This fit is by an earlier dkfem, which kept fewer scores, and whose folds were too "
            "kind. Repeat its command with --resume to redo the analysis."
        )
    if (until := record.attrs.get("until")) is not None:
        when = _time(record, until) if is_calendar(record.dataset) else f"the time {until:.8g}"
        later = counted(int(records.rows_of(record)["later"].sum()), "later row")
        report.paragraph(f"The fit used only what was known until {when}, and held out {later}.")


def _add_scores(report: Report, record: xr.DataTree) -> None:
    errors, rows = scores.errors(record["rows"].to_dataset()), []
    columns = [column for column in _SCORES if errors[column[1]].notna().any()]
    for (table, check), row in errors.iterrows():
        cells = []
        for _, *names in columns:
            shown = {"covered": "{:.0%}".format, "log_score": "{:.2f}".format}.get(
                names[0], _number
            )
            own, naive = ("" if np.isnan(row[name]) else shown(row[name]) for name in names)
            cells.append(f"{own} ({naive})" if naive else own)
        rows.append((str(table), scores.CHECKS[check], *cells))
    report.table(("table", "rows", *(column[0] for column in columns)), rows, range(2, 6))


def _scores_explained(record: xr.DataTree) -> str:
    text = (
        "The baseline's scores are in brackets, and lower is better. The mean error is that of the "
        "prediction, which corrects the simulation by how it misses the other rows. The simulation "
        "alone has no such help, but its dates are shifted so that half of the sites are older."
    )
    if (unit := duration_unit(record.dataset)) and "map" in record.children:
        text += f" Errors of dates are in {unit}."
    folds = record.attrs["folds"]
    if record.attrs["format_version"] == 1:
        return text
    text += (
        " The log score is the mean of −ln p for a site or a row, which punishes a fit that is "
        "too sure or too vague. About nine in ten held-out rows should lie within their 90% bounds."
    )
    return text + bool(folds) * (
        f" Each of {folds} folds was left out in turn, and predicted by a whole fit of its own to "
        "the others. Blocks are groups of near sites, or of near times."
    )


def _meanings(record: xr.DataTree) -> Iterator[str]:
    """A sentence for each hyperparameter that this fit has."""
    settings = json.loads(record.attrs["model"])
    names = [*record["posterior"], *json.loads(record.attrs.get("fixed", "{}"))]
    own = [str(name) for name in names if f"parameters.{name}" not in settings]
    keys = {re.sub(r"(_\d+)?_*$", "", name) for name in own}
    yield from (f"`{key}` {meaning}." for key, meaning in _MEANINGS.items() if key in keys)
    if any(re.search(r"_\d+_*$", name) for name in own):
        yield "A number after one of these names is that of its table."


def _add_posterior(report: Report, record: xr.DataTree) -> None:
    dates, rows = records.date_names(record), []
    for name, row in records.summary(record).iterrows():
        spread, values = row["high"] - row["low"], row[["median", "low", "high", "best"]]
        numbers = (
            _time(record, x, spread) if name in dates else _number(x, spread) for x in values
        )
        mixing = (f"{row[key]:{form}}" for key, form in (("r_hat", ".3f"), ("ess", ".0f")))
        unit = record["posterior"][name].attrs.get("units")
        prior = f"(derived, in {unit})" if unit else row["prior"]
        rows.append((name, *numbers, *(text.replace("nan", "") for text in mixing), prior))
    for name, value in json.loads(record.attrs.get("fixed", "{}")).items():
        is_date = name in dates and is_calendar(record.dataset)
        rows.append((name, _time(record, value) if is_date else f"{value:.8g}", *[""] * 5, "fixed"))
    headings = "parameter", "median", "5%", "95%", "best", "R-hat", "effective draws", "prior"
    report.table(headings, rows, range(1, 7))


def _add_spread(report: Report, record: xr.DataTree) -> None:
    """The overall speed, and the place of an unknown origin."""
    for name, row in records.summary(record).iterrows():
        if unit := record["posterior"][name].attrs.get("units"):
            spread = row["high"] - row["low"]
            median, low, high = (_number(x, spread) for x in row[["median", "low", "high"]])
            which = "".join(f" for table {table}" for table in re.findall(r"\d+", str(name)))
            report.paragraph(f"The overall speed{which} is {median} {unit} (90%: {low} to {high}).")
    if "origin" in record.children:
        points = record["origin"].dataset["points"].values
        centre = np.median(points, axis=0)
        radius = float(np.quantile(np.linalg.norm(points - centre, axis=1), 0.9))
        if record.attrs.get("crs") and len(centre) == 2:
            lon, lat = records.domain_of(record).unproject(centre)[0]
            place = f"{abs(lat):.2f}°{'NS'[int(lat < 0)]}, {abs(lon):.2f}°{'EW'[int(lon < 0)]}"
        else:
            place = ", ".join(f"{'xyz'[k]} = {_number(x, radius)}" for k, x in enumerate(centre))
        reach = f"{_number(radius)} {record.attrs.get('length_unit', '')}".strip()
        report.paragraph(f"The origin's median position is {place} (90%: within {reach} of it).")


def _add_regions(report: Report, record: xr.DataTree) -> None:
    if record.attrs["format_version"] == 1:
        return
    text = (
        "A speed comes from a straight line through the simulation's arrival times against the "
        "distance from the origin: overall at the sites, and for a region over its area. "
    )
    if "speeds" in record.children:
        speeds, rows = record["speeds"].to_dataset(), []
        for name, row in speeds.to_dataframe().iterrows():
            numbers = (_number(x, row["high"] - row["low"]) for x in row[["median", "low", "high"]])
            rows.append((str(name), *(number or "no limit" for number in numbers)))
        report.paragraph(
            text + "It says little where the front does not move away from the origin."
        )
        report.table(("region", f"speed ({speeds.attrs['units']})", "5%", "95%"), rows, range(1, 4))
    elif any(key.startswith("regions.") for key in json.loads(record.attrs["model"])):
        report.paragraph(text + "No region has one, as the runs reach too little of each.")
    else:
        report.paragraph(text + "Add [regions] to the model to get the speed in each.")


def _add_worst_sites(report: Report, record: xr.DataTree) -> None:
    rows = records.rows_of(record).dropna(subset=["observed", "modelled"])
    rows = rows[rows["kind"] == "arrival"]
    worst = (rows["observed"] - rows["modelled"]).abs().sort_values(ascending=False)
    columns = "observed", "modelled", "low", "high"
    lines = [
        (row["name"], *(_time(record, row[key], row["high"] - row["low"]) for key in columns))
        for _, row in rows.loc[worst.index].drop_duplicates("name").head(10).iterrows()
    ]
    if lines:
        report.heading("The sites that fit worst")
        report.table(("site", "observed", "modelled", "predicted 5%", "95%"), lines, range(1, 5))
