"""The figures of a fit, from its record."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dkfem.results.labels import duration_unit, with_unit
from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, label_times, literal, shortened
from dkfem.results.pictures.views import MapView
from dkfem.studies.fit import tables
from dkfem.support.arrays import Array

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
            axes.plot(draws[column][::2], draws[row][::2], ".", ms=1.5, mew=0, c=_BLUE, alpha=0.4)
            _ticks(axes.yaxis, logs[row], ends[row])
        _ticks(axes.xaxis, logs[column], ends[column])
        is_last, is_first = row == len(names) - 1, column == 0 < row
        axes.tick_params(labelsize=SMALL - 1, labelbottom=is_last, labelleft=is_first)
        axes.tick_params("x", labelrotation=45 * (len(names) > 4))
        axes.set_xlabel(shortened(names[column]) * is_last, size=SMALL + 1)
        axes.set_ylabel(shortened(names[row]) * is_first, size=SMALL + 1)
    return figure


def _map(record: xr.DataTree, rows: pd.DataFrame) -> Picture:
    domain, arrival, data = (
        tables.domain_of(record),
        record["map"].dataset["arrival"].values,
        record.dataset,
    )
    view, rows = MapView(domain), rows.dropna(subset=["observed", "modelled"])
    figure = Picture(WIDTH, min(5.6 * view.aspect, 6) + 1.5)
    axes = figure.add_subplot()
    norm = Normalize(*np.nanquantile(np.append(arrival, rows["modelled"]), [0.005, 0.995]))
    colours = ListedColormap(colormaps["cividis"](np.linspace(0.15, 1, 256)))
    view.draw(axes, view.paint(arrival, 1200, colours, norm))
    view.draw_frame(axes)
    residuals = (rows["observed"] - rows["modelled"]).to_numpy()
    xy, visible = view.flatten(rows[list("xyz"[: domain.dimension])].to_numpy())
    most, size = np.quantile(np.abs(residuals), 0.95) or 1, min(40, 4000 / len(rows) ** 0.85)
    dots = axes.scatter(
        xy[visible, 0], xy[visible, 1], size, residuals[visible], cmap="RdBu_r", zorder=5
    )
    dots.set(clim=(-most, most), edgecolor="0.15", linewidth=0.3)
    bar = figure.colorbar(
        ScalarMappable(norm, colours), ax=axes, aspect=30, pad=0.02, extend="both"
    )
    label_times(bar.long_axis, data, "modelled arrival time")
    key = figure.colorbar(dots, ax=axes, location="bottom", shrink=0.6, aspect=30, extend="both")
    key.set_label(literal(with_unit("site is later than modelled by", duration_unit(data))))
    for each in bar, key:
        each.ax.tick_params(labelsize=SMALL)
    return figure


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
        caption = (
            f"The fitted arrival of {rows['species'].iloc[0]}: the median of runs over the "
            "posterior, with the lag. Red sites are younger than that, and blue ones older. Land "
            "that most runs do not reach is light grey."
        )
        yield "map", caption, _map(record, rows)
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
