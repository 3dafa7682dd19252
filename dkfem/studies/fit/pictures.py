"""The pictures of a fit, from its record: the posterior, the `maps`, and each table's rows."""

from collections.abc import Iterator

import dkfem.results.pictures  # noqa: F401  # isort: skip  (it loads matplotlib)

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from dkfem.results.labels import is_calendar, with_unit
from dkfem.results.pictures.figure import (
    SMALL,
    WIDTH,
    Picture,
    RoundTimes,
    label_times,
    literal,
    shortened,
)
from dkfem.studies.fit import record as records
from dkfem.studies.fit.maps import maps
from dkfem.studies.fit.marks import (
    BLUE,
    ORANGE,
    by_marker,
    clipped,
    draw_marks,
    thinned,
    usual_range,
    with_values,
)
from dkfem.support.arrays import Array

_MOST_REGIONS = 6


def figures(record: xr.DataTree) -> Iterator[tuple[str, str, Picture]]:
    """Each figure with its name and its caption."""
    yield "posterior", "The posterior of each unknown, and of each pair.", _corner_plot(record)
    frame = records.rows_of(record).dropna(subset="modelled")
    if "map" in record.children:
        yield from maps(record, frame[frame["table"] == record["map"].attrs["table"]])
    for table, rows in frame.groupby("table"):
        caption, figure = _table(rows, record.dataset)
        yield f"table_{table}", f"Table {table}: {caption}", figure


def _ticks(axis: Axis, logarithmic: bool, ends: Array) -> None:
    decades = np.log10(ends[1] / ends[0]) if logarithmic else 0
    steps = (1.0,) if decades > 2 else (1.0, 3.0)
    axis.set_major_locator(LogLocator(subs=steps, numticks=4) if decades > 1 else MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.6g}".replace("-", "−")))
    axis.set_minor_locator(NullLocator())


def _corner_plot(record: xr.DataTree) -> Picture:
    names = records.unknown_names(record)
    side = min(max(1.9 * len(names), 3.0), WIDTH * 1.3)
    figure = Picture(side if len(names) > 3 else WIDTH, side)
    grid = figure.add_gridspec(len(names), len(names))
    draws = [np.ravel(record["posterior"].dataset[name]) for name in names]
    logs = [record["posterior"][name].attrs["prior"].startswith("log") for name in names]
    dates = records.date_names(record) if is_calendar(record.dataset) else set()
    ends = [np.quantile(each, [0.001, 0.999]) for each in draws]
    for row, column in np.transpose(np.tril_indices(len(names))).tolist():
        axes = figure.add_subplot(grid[row, column])
        axes.set(xscale="log" if logs[column] else "linear", xlim=ends[column], box_aspect=1)
        if row == column:
            bins = (np.geomspace if logs[row] else np.linspace)(ends[row][0], ends[row][1], 30)
            axes.hist(draws[row], bins.tolist(), color=BLUE)
            axes.set_yticks([])
        else:
            axes.set(yscale="log" if logs[row] else "linear", ylim=ends[row])
            axes.plot(draws[column][::2], draws[row][::2], ".", ms=2.2, mew=0, c=BLUE, alpha=0.6)
            _ticks(axes.yaxis, logs[row], ends[row])
        _ticks(axes.xaxis, logs[column], ends[column])
        for axis, name in (
            (axes.xaxis, names[column]),
            (axes.yaxis, names[row] if row > column else ""),
        ):
            if name in dates:
                label_times(axis, record.dataset)
                axis.set_major_locator(RoundTimes(2, record.dataset))
        is_last, is_first = row == len(names) - 1, column == 0 < row
        axes.tick_params(labelsize=SMALL - 1, labelbottom=is_last, labelleft=is_first)
        axes.tick_params("x", labelrotation=45 * (len(names) > 4 or bool(dates)))
        axes.set_xlabel(shortened(names[column]) if is_last else "", size=SMALL + 1)
        axes.set_ylabel(shortened(names[row]) if is_first else "", size=SMALL + 1)
    return figure


def _table(rows: pd.DataFrame, data: xr.Dataset) -> tuple[str, Picture]:
    """A caption, and two panels: observed against modelled, and both against distance or time."""
    kind, species = rows["kind"].iloc[0], rows["species"].iloc[0]
    noun, draw = {
        "arrival": ("time", _by_distance),
        "total": ("count", _by_region),
        "share": ("share", _by_time),
    }[kind]
    marks, note = thinned(with_values(rows))
    usual = [*usual_range(marks["value"]), *usual_range(rows["modelled"])]
    if kind != "arrival":  # a peak is no outlier
        peak = rows["modelled"].max()
        usual += [0, peak, min(marks["value"].max(), 2 * peak)]
    marks = clipped(marks, ends := (min(usual), max(usual)))

    figure = Picture(WIDTH, 3.7)
    left, right = figure.subplots(1, 2, sharey=True)
    draw_marks(left, marks, "modelled")
    left.plot(ends, ends, color="0.2", lw=0.8)
    caption = f"observed against modelled {noun}s of {species}. {draw(right, rows, marks, data)}"
    left.set(xlabel=f"modelled {noun}", ylabel=f"observed {noun}")
    if kind == "arrival":
        label_times(left.xaxis, data, "modelled time")
        label_times(left.yaxis, data, "observed time")
    margin = np.multiply((-0.05, 0.05), ends[1] - ends[0])
    left.set(xlim=ends + margin, ylim=ends + margin)
    keys = {line.get_label(): line for line in (*left.lines, *right.lines)}
    keys = {label: line for label, line in keys.items() if not label.startswith("_")}
    figure.legend(
        keys.values(), keys, loc="outside lower center", ncols=4, fontsize=SMALL, frameon=False
    )
    for axes in left, right:
        axes.tick_params(labelsize=SMALL)
        axes.tick_params("x", labelrotation=20 * is_calendar(data))
    return caption + note, figure


def _by_distance(axes: Axes, rows: pd.DataFrame, marks: pd.DataFrame, data: xr.Dataset) -> str:
    draw_marks(axes, marks, "distance")
    marks = marks.sort_values("distance")
    axes.plot(marks["distance"], marks["modelled"], ".", c=BLUE, ms=4, mew=0, label="modelled")
    axes.plot(marks["distance"], marks["line"], color="0.2", lw=0.8, ls="--", label="straight line")
    axes.set_xlabel(literal(with_unit("distance from the origin", data.attrs.get("length_unit"))))
    return "Modelled times are the arrival, shifted so that half of the dates are older."


def _by_time(axes: Axes, rows: pd.DataFrame, marks: pd.DataFrame, data: xr.Dataset) -> str:
    axes.vlines(marks["time"], marks["low"], marks["high"], BLUE, lw=1, alpha=0.25)
    draw_marks(axes, marks, "time")
    axes.plot(marks["time"], marks["modelled"], ".", c=BLUE, ms=4, mew=0, label="modelled")
    label_times(axes.xaxis, data)
    return "The bars are the 90% bounds of each row's prediction."


def _by_region(axes: Axes, rows: pd.DataFrame, marks: pd.DataFrame, data: xr.Dataset) -> str:
    regions = rows.groupby("name")["observed"].sum().nlargest(_MOST_REGIONS).index
    for region in regions:
        part, own = rows[rows["name"] == region].sort_values("time"), marks[marks["name"] == region]
        label = f" {shortened(region or 'all')}" if len(regions) > 1 else "modelled"
        colour = axes.plot(part["time"], part["modelled"], lw=1, label=label)[0].get_color()
        axes.fill_between(part["time"], part["low"], part["high"], color=colour, alpha=0.2, lw=0)
        for marker, _, each in by_marker(own[~own["is_off"]]):
            axes.plot(each["time"], each["value"], marker, ms=3, mew=0, color=colour)
    if "until" in data.attrs:
        axes.axvline(data.attrs["until"], color=ORANGE, lw=0.8, ls=":", label="until")
    label_times(axes.xaxis, data)
    caption = "The band has the 90% bounds of each row's prediction."
    if rows["name"].nunique() > len(regions):
        caption += f" It is drawn for the {len(regions)} regions with the highest counts."
    return caption
