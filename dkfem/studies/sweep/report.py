"""The table and the pictures that a sweep leaves in its folder."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dkfem.results.pictures  # noqa: F401  # isort: skip  (it loads matplotlib)

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from dkfem.results.labels import over_runs
from dkfem.results.pictures.figure import (
    SMALL,
    WIDTH,
    Picture,
    evenly,
    label_times,
    save_figure,
    shortened,
)
from dkfem.results.tables import write_csv

_MOST_PANELS, _MOST_CURVES = 6, 16


def _final_table(data: xr.Dataset, keys: Sequence[str]) -> pd.DataFrame:
    """Each type's total at the end, with its spread over runs."""
    final = data["final_totals"].to_series().groupby([*keys, "species"], sort=False)
    table = final.agg(["count", "mean", "std", "sem"])
    return table.rename(columns={"count": "runs", "sem": "standard_error"})


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else shortened(str(value))


def _curves(data: xr.Dataset, keys: Sequence[str]) -> list[tuple[dict[str, int], str, Any]]:
    """The index, label and colour of each combination of `keys`, or of an even choice of them."""
    indices = list(np.ndindex(*(data.sizes[key] for key in keys)))
    chosen = evenly(len(indices), _MOST_CURVES)
    curves = []
    for k, shade in zip(chosen, np.linspace(0, 0.9, len(chosen)), strict=True):
        at = dict(zip(keys, indices[k], strict=True))
        label = ", ".join(_label(data[key].values[i]) for key, i in at.items())
        curves.append((at, label, colormaps["viridis"](shade)))
    return curves


def _panels(data: xr.Dataset) -> tuple[Picture, list[Axes]]:
    """One panel for each type."""
    names = data["species"].values[:_MOST_PANELS]
    figure = Picture(WIDTH, max(3.8, 0.6 + 2 * len(names)))
    panels = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for axes, name in zip(panels, names, strict=True):
        axes.set_ylabel(f"{shortened(name)} (agents)")
        axes.spines[["top", "right"]].set_visible(False)
        axes.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 5))
    return figure, panels


def _legend(figure: Picture, lines: list[Any], data: xr.Dataset, keys: Sequence[str]) -> None:
    if keys:
        figure.legend(
            lines,
            [label for _, label, _ in _curves(data, keys)],
            title=",\n".join(map(shortened, keys)),
            loc="outside right upper",
            frameon=False,
            fontsize=SMALL,
            title_fontsize=SMALL + 1,
        )


def _plot_totals(data: xr.Dataset, keys: Sequence[str]) -> Picture:
    """Totals against time, with a curve for each point."""
    figure, panels = _panels(data)
    for s, axes in enumerate(panels):
        lines = []
        for at, _, colour in _curves(data, keys):
            mean = data["totals"].isel(at | {"species": s}).mean("run").dropna("time")
            lines += axes.plot(mean["time"], mean, color=colour, lw=1.2)
        axes.margins(x=0)
    label_times(panels[-1].xaxis, data)
    panels[0].set_title(f"Totals{over_runs(data)}", size=SMALL + 1, loc="right")
    _legend(figure, lines, data, keys)
    return figure


def _plot_final(data: xr.Dataset, keys: Sequence[str]) -> Picture:
    """Totals at the end against the first key, with a curve for each value of the others."""
    figure, panels = _panels(data)
    values, runs = data[keys[0]].values, data.sizes["run"]
    numeric = values.dtype.kind in "if"
    x = values if numeric else np.arange(len(values))
    order = np.argsort(x)
    for s, axes in enumerate(panels):
        lines = []
        for at, _, colour in _curves(data, keys[1:]):
            final = data["final_totals"].isel(at | {"species": s}).values[order]
            spread = final.std(axis=1, ddof=1) if runs > 1 else None
            style = "o-" if numeric else "o"
            bars = axes.errorbar(x[order], final.mean(axis=1), spread, fmt=style, c=colour, ms=4)
            lines.append(bars)
    if not numeric:
        panels[-1].set_xticks(x, map(_label, values), rotation=20, ha="right")
    elif x.min() > 0 and x.max() >= 50 * x.min():
        panels[-1].set_xscale("log")
    panels[-1].set_xlabel(shortened(keys[0]))
    title = f"Totals at the end{over_runs(data)}{' ± standard deviation' * (runs > 1)}"
    panels[0].set_title(title, size=SMALL + 1, loc="right")
    _legend(figure, lines, data, keys[1:])
    return figure


def write_report(data: xr.Dataset, table: Path, totals: Path, final: Path) -> None:
    """Write the table and the two pictures."""
    keys = json.loads(data.attrs["varied"])
    write_csv(_final_table(data, keys), table)
    save_figure(_plot_totals(data, keys), totals)
    save_figure(_plot_final(data, keys), final)
