"""The report of a fit, from its record: words, tables and figures."""

import io
import json
from collections.abc import Iterator

import dkfem.results.pictures  # noqa: F401  # isort: skip  (it loads matplotlib)

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dkfem.results.labels import calendar_date, duration_unit, is_calendar, with_unit
from dkfem.results.pictures.arrival import COLOURS, Chart, dot_size, round_times
from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, label_times, literal, shortened
from dkfem.results.pictures.views import MapView
from dkfem.studies.fit import record as records
from dkfem.studies.fit import scores
from dkfem.studies.report import Report
from dkfem.support.arrays import Array, Floats

_BLUE, _GREY = "#2b6cb0", "0.55"


def in_brief(record: xr.DataTree) -> Report:
    """For the terminal and for notebooks."""
    report = Report(f"{_title(record)}: {_opening(record)}, seed {record.attrs['seed']}")
    _add_posterior(report, record)
    report.paragraph("Mean absolute errors:")
    _add_errors(report, record)
    report.warnings(json.loads(record.attrs["warnings"]))
    return report


def in_full(record: xr.DataTree) -> Report:
    """For fit.html."""
    report, attributes, pictures = Report(_title(record)), record.attrs, []
    for _, caption, figure in figures(record):
        figure.savefig(content := io.BytesIO(), format="png", dpi=150)
        pictures.append((caption, content.getvalue()))
    report.paragraph(f"{_opening(record)}.")

    report.heading("Can it be trusted?")
    report.warnings(warnings := json.loads(attributes["warnings"]))
    if not warnings:
        report.paragraph("No check raised a doubt.")

    report.heading("Posterior")
    _add_posterior(report, record)
    report.paragraph(
        "The rows without a prior describe the errors. A site is younger than the arrival by the "
        "`lag`, give or take its dating error and the `scatter`. Neighbours have the part `shared` "
        "of that variance in common, up to about the `correlation_length`. A count with the mean m "
        "has the variance m + `overdispersion` × m²."
    )
    report.picture(*pictures[0])

    report.heading("How well it matches")
    _add_errors(report, record)
    note = (
        "These are mean absolute errors: of the simulation alone, with dates shifted as on the "
        "map; of that corrected by the other rows' residuals; and of a straight line in the "
        "distance from the origin. The last column should be near 90%."
    )
    if unit := duration_unit(record.dataset):
        note += f" Errors of dates are in {unit}."
    if folds := attributes["folds"]:
        note += (
            f" Each of {folds} folds was left out in turn, and the others fitted again on the same "
            "runs. Blocks are groups of near sites, or of near times."
        )
    report.paragraph(note)
    for picture in pictures[1:]:
        report.picture(*picture)
    _add_worst_sites(report, record)
    report.model(json.loads(attributes["model"]), attributes.get("model_file"))
    return report


def _number(value: float, spread: float = 0.0) -> str:
    """With three digits, or more if a `spread` needs them."""
    if np.isnan(value):
        return ""
    digits = 3 + max(0, int(np.log10(abs(value) / spread))) if spread and value else 3
    return f"{float(f'{value:.{min(digits, 10)}g}'):.10g}"


def _title(record: xr.DataTree) -> str:
    return f"Fit of {record.attrs['name']}" if "name" in record.attrs else "Fit"


def _opening(record: xr.DataTree) -> str:
    fitted = int(
        scores.errors(record["rows"].to_dataset()).xs("fitted", level="check")["rows"].sum()
    )
    runs = record["runs"].sizes["run"]
    skipped = int(record["rows"].dataset["modelled"].isnull().sum())
    left_out = f" ({skipped} skipped)" * bool(skipped)
    return f"{fitted} observations{left_out}, {runs} runs of {record.attrs['method']}"


def _add_posterior(report: Report, record: xr.DataTree) -> None:
    rows = []
    for name, row in records.summary(record).iterrows():
        numbers = row[["median", "low", "high", "best"]]
        rows.append((name, *(_number(x, row["high"] - row["low"]) for x in numbers), row["prior"]))
    report.table(("parameter", "median", "5%", "95%", "best", "prior"), rows, range(1, 5))


def _add_errors(report: Report, record: xr.DataTree) -> None:
    rows = []
    for (table, check), row in scores.errors(record["rows"].to_dataset()).iterrows():
        errors = map(_number, row[["modelled", "predicted", "line"]])
        covered = f"{row['covered']:.0%}" if row["rows"] else ""
        rows.append((str(table), scores.CHECKS[check], *errors, covered))
    headings = "table", "rows", "simulation", "with neighbours", "straight line", "within 90%"
    report.table(headings, rows, range(2, 6))


def _add_worst_sites(report: Report, record: xr.DataTree) -> None:
    rows = records.predictions(record).dropna(subset=["observed", "modelled"])
    rows = rows[rows["kind"] == "arrival"]
    rows = rows.loc[(rows["observed"] - rows["modelled"]).abs().nlargest(10).index]
    columns = "observed", "modelled", "low", "high"

    def shown(time: float, spread: float) -> str:
        return calendar_date(round(time)) if is_calendar(record.dataset) else _number(time, spread)

    lines = [
        (row["name"], *(shown(row[key], row["high"] - row["low"]) for key in columns))
        for _, row in rows.iterrows()
    ]
    if lines:
        report.heading("The sites that fit worst")
        report.table(("site", *columns), lines, range(1, 5))


def _ticks(axis: Axis, logarithmic: bool, ends: Array) -> None:
    decades = np.log10(ends[1] / ends[0]) if logarithmic else 0
    steps = (1.0,) if decades > 2 else (1.0, 3.0)
    axis.set_major_locator(LogLocator(subs=steps, numticks=4) if decades > 1 else MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.6g}".replace("-", "−")))
    axis.set_minor_formatter(NullFormatter())


def _corner_plot(record: xr.DataTree) -> Picture:
    names = records.unknown_names(record)
    side = min(max(1.9 * len(names), 3.0), WIDTH * 1.3)
    figure = Picture(side if len(names) > 3 else WIDTH, side)
    grid = figure.subplots(len(names), len(names), squeeze=False)
    draws = [np.ravel(record["posterior"].dataset[name]) for name in names]
    logs = [record["posterior"][name].attrs["prior"].startswith("log") for name in names]
    ends = [np.quantile(each, [0.001, 0.999]) for each in draws]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        axes.set(xscale="log" if logs[column] else "linear", xlim=ends[column], box_aspect=1)
        if row == column:
            bins = (np.geomspace if logs[row] else np.linspace)(ends[row][0], ends[row][1], 30)
            axes.hist(draws[row], bins, color=_BLUE)
            axes.set_yticks([])
        else:
            axes.set(yscale="log" if logs[row] else "linear", ylim=ends[row])
            axes.plot(draws[column][::2], draws[row][::2], ".", ms=2.2, mew=0, c=_BLUE, alpha=0.6)
            _ticks(axes.yaxis, logs[row], ends[row])
        _ticks(axes.xaxis, logs[column], ends[column])
        is_last, is_first = row == len(names) - 1, column == 0 < row
        axes.tick_params(labelsize=SMALL - 1, labelbottom=is_last, labelleft=is_first)
        axes.tick_params("x", labelrotation=45 * (len(names) > 4))
        axes.set_xlabel(shortened(names[column]) * is_last, size=SMALL + 1)
        axes.set_ylabel(shortened(names[row]) * is_first, size=SMALL + 1)
    return figure


def _draw_sites(
    chart: Chart, xy: Floats, values: Floats, order: Floats, scale: ScalarMappable
) -> None:
    """Dots in the colours of their `values`, with the greatest in `order` on top."""
    xy, colours = xy[np.argsort(order)], scale.to_rgba(values[np.argsort(order)])
    (x, y), size = xy.T, dot_size(len(xy))
    for width, rim in (0.36, "0.1"), (0.16, "white"):  # dark and light, to show on any colour
        chart.axes.scatter(x, y, s=size**2, c=colours, ec=rim, lw=width * size, zorder=5)
    chart.lettering.marks = np.vstack([chart.lettering.marks, xy])


def _maps(record: xr.DataTree, rows: pd.DataFrame) -> tuple[Picture, Picture]:
    """The sites' dates on the fitted arrival; and by how much they differ from it."""
    mesh, data, view = record["map"].dataset, record.dataset, MapView(records.domain_of(record))
    arrival, rows = mesh["arrival"].values, rows.dropna(subset=["observed", "modelled"])
    xy, visible = view.flatten(rows[list("xyz"[: view.domain.dimension])].to_numpy())
    observed, late = rows["observed"].to_numpy(), (rows["observed"] - rows["modelled"]).to_numpy()
    ends = [
        np.nanquantile(np.append(each, rows["modelled"]), [0.01, 0.99])
        for each in (arrival, observed)
    ]
    low, high = np.min(ends), np.max(ends)
    dates = ScalarMappable(Normalize(low, high if high > low else low + 1), COLOURS)
    most = np.quantile(np.abs(late), 0.95) or 1
    gaps = ScalarMappable(Normalize(-most, most), "RdBu_r")
    plain = ScalarMappable(dates.norm, ListedColormap(["#e4dfd0"]))
    first, second = Chart(view, arrival, dates, mesh), Chart(view, arrival, plain, mesh)
    times = round_times(low, high)
    for chart in first, second:
        chart.add_isochrones(times, data)
        chart.add_key("not reached in most runs")
    _draw_sites(first, xy[visible], observed[visible], -observed[visible], dates)
    _draw_sites(second, xy[visible], late[visible], np.abs(late[visible]), gaps)
    label_times(bar := first.add_bar(dates, "both"), data, "time: fitted on land, observed in dots")
    bar.set_ticks(times)
    words = with_unit("site is later than fitted by", duration_unit(data))
    second.add_bar(gaps, "both").set_label_text(literal(words))
    return first.figure, second.figure


def _draw_dates(axes: tuple[Axes, Axes], rows: pd.DataFrame, data: xr.Dataset) -> None:
    left, right = axes
    dots = {"marker": "o", "ls": "", "ms": min(4, 30 / len(rows) ** 0.4), "mew": 0, "alpha": 0.7}
    left.plot(rows["modelled"], rows["observed"], color=_BLUE, **dots)
    left.axline((rows["modelled"].median(),) * 2, slope=1, color="0.2", lw=0.8)
    label_times(left.xaxis, data, "modelled time")
    rows = rows.sort_values("distance")
    right.plot(rows["distance"], rows["observed"], color=_GREY, label="observed", **dots)
    right.plot(rows["distance"], rows["modelled"], color=_BLUE, label="modelled", **dots)
    right.plot(rows["distance"], rows["line"], color="0.2", lw=0.8, label="straight line")
    right.set_xlabel(literal(with_unit("distance from the origin", data.attrs.get("length_unit"))))
    right.legend(fontsize=SMALL, frameon=False)
    label_times(left.yaxis, data, "observed time")


def _draw_counts(axes: tuple[Axes, Axes], rows: pd.DataFrame, data: xr.Dataset) -> None:
    left, right = axes
    left.plot(rows["modelled"], rows["observed"], "o", ms=3, mew=0, color=_BLUE)
    left.axline((0, 0), slope=1, color="0.2", lw=0.8)
    left.set(xlabel="modelled count", ylabel="observed count")
    for region, part in rows.sort_values("time").groupby("name"):
        (line,) = right.plot(part["time"], part["modelled"], lw=1, label=shortened(region or "all"))
        colour = line.get_color()
        right.fill_between(part["time"], part["low"], part["high"], color=colour, alpha=0.2, lw=0)
        right.plot(part["time"], part["observed"], "o", ms=3, mew=0, color=colour)
    if 1 < rows["name"].nunique() <= 10:
        right.legend(fontsize=SMALL, frameon=False)
    label_times(right.xaxis, data)


def figures(record: xr.DataTree) -> Iterator[tuple[str, str, Picture]]:
    """Each figure with its name and its caption, the posterior first."""
    yield "posterior", "The posterior of each unknown, and of each pair.", _corner_plot(record)
    frame = record["rows"].to_dataset().to_dataframe().dropna(subset="modelled")
    if "map" in record.children and record["map"].sizes["axis"] > 1:
        rows = frame[frame["table"] == record["map"].attrs["table"]]
        dates, residuals = _maps(record, rows)
        caption = (
            f"The fitted arrival of {rows['species'].iloc[0]}: the median of runs over the "
            "posterior, shifted in time so that half of the sites are older. Each site has the "
            "colour of its own date, the oldest on top."
        )
        yield "map", caption, dates
        yield "residuals", "Red sites are younger than the fit, and blue ones older.", residuals
    for table, rows in frame.groupby("table"):
        figure, dated = Picture(WIDTH, 3.4), rows["kind"].iloc[0] == "arrival"
        pair = figure.subplots(1, 2, sharey=True)
        (_draw_dates if dated else _draw_counts)(pair, rows, record.dataset)
        for axes in pair:
            axes.tick_params(labelsize=SMALL)
        caption = f"Modelled against observed {'arrivals' if dated else 'counts'} of "
        caption += f"{rows['species'].iloc[0]}, from table {table}."
        caption += " Nine counts in ten should lie in the band." * (not dated)
        yield f"table_{table}", caption, figure
