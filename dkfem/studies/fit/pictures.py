"""The figures of a fit, from its record."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dkfem.results.labels import duration_unit, with_unit
from dkfem.results.pictures.chart import COLOURS, Chart, dot_size
from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, label_times, literal, shortened
from dkfem.results.pictures.isochrones import round_times
from dkfem.results.pictures.views import MapView
from dkfem.studies.fit import tables
from dkfem.support.arrays import Array, Floats

_BLUE, _GREY = "#2b6cb0", "0.55"


def _ticks(axis: Axis, logarithmic: bool, ends: Array) -> None:
    decades = np.log10(ends[1] / ends[0]) if logarithmic else 0
    steps = (1.0,) if decades > 2 else (1.0, 3.0)
    axis.set_major_locator(LogLocator(subs=steps, numticks=4) if decades > 1 else MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.6g}".replace("-", "−")))
    axis.set_minor_formatter(NullFormatter())


def _posterior(record: xr.DataTree) -> Picture:
    names = tables.unknowns(record)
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
    for width, rim in (0.36, "0.1"), (0.16, "white"):  # one of them shows on any ground
        chart.axes.scatter(x, y, s=size**2, c=colours, ec=rim, lw=width * size, zorder=5)
    chart.lettering.marks = np.vstack([chart.lettering.marks, xy])


def _maps(record: xr.DataTree, rows: pd.DataFrame) -> tuple[Picture, Picture]:
    """The sites' dates on the fitted arrival; and by how much they differ from it."""
    mesh, data, view = record["map"].dataset, record.dataset, MapView(tables.domain_of(record))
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
    """The name and the caption of each."""
    yield "posterior", "The posterior of each unknown, and of each pair.", _posterior(record)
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
