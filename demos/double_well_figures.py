"""The figures of double_well.py, each drawn from the tables that it saves."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter
from pandas import DataFrame

type Tables = tuple[DataFrame, DataFrame | None]  # a study's numbers, and its densities if any

METHODS = {"particles": "black", "galerkin": "#D55E00", "hybrid": "#0072B2"}
MARKERS = {"particles": "o", "galerkin": "s", "hybrid": "^"}
DASHES = {"naive": "-", "adopter": "--"}


def panels(rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    """A grid of axes as wide as a page."""
    figure = Figure(figsize=(8, height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def points(method: str) -> dict[str, Any]:
    return {"color": METHODS[method], "marker": MARKERS[method], "ms": 4, "lw": 1, "label": method}


def against_n(axes: Axes, ticks: Any) -> None:
    axes.set(xscale="log", xlabel="agents $N$")
    axes.set_xticks(sorted(set(ticks)), [f"{n}" for n in sorted(set(ticks))])
    axes.xaxis.set_minor_formatter(NullFormatter())


def legend_above(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)


def landscape(numbers: DataFrame, fields: DataFrame) -> Figure:
    figure, ((left, right),) = panels(1, 2, 3)
    left.plot(fields.x, fields.V, color="black")
    left.set(xlabel="$x$", ylabel="landscape $V$", xlim=(0, 1))
    middle, inset = fields[fields.x.between(0.25, 0.75)], left.inset_axes((0.36, 0.5, 0.42, 0.4))
    inset.plot(middle.x, middle.V, color="black", lw=1)
    inset.set_title(f"barrier: {numbers.barrier_over_D.iloc[0]:.2g} $D$", fontsize="small")
    inset.tick_params(labelsize="x-small")
    right.plot(fields.x, fields.equilibrium, color="0.8", lw=5, label=r"$\exp(-V/D)\,/\,Z$")
    for method, colour in METHODS.items():
        right.plot(fields.x, fields[method], color=colour, lw=0.8, label=method)
    right.set(xlabel="$x$", ylabel="equilibrium density of one agent", xlim=(0, 1), ylim=0)
    right.legend(frameon=False, loc="lower center")
    return figure


def snapshots(numbers: DataFrame, fields: DataFrame) -> Figure:
    figure, grid = panels(fields.time.nunique(), len(METHODS), 7, sharex=True, sharey=True)
    for row, (time, now) in zip(grid, fields.groupby("time"), strict=True):
        for axes, method in zip(row, METHODS, strict=True):
            step = None if method == "galerkin" else "mid"
            for species, colour in ("naive", "#4477AA"), ("adopter", "#CC3311"):
                one = now[(now.method == method) & (now.species == species)]
                style = {"color": colour, "alpha": 0.55, "lw": 0, "label": species}
                axes.fill_between(one.x, one.density, step=step, **style)
        row[0].set_ylabel(f"$t$ = {time:g}")
    for top, bottom, method in zip(grid[0], grid[-1], METHODS, strict=True):
        top.set_title(method)
        bottom.set(xlabel="$x$", xlim=(0, 1), xticks=(0, 0.5, 1))
    figure.supylabel("agents per unit length", fontsize="medium")
    legend_above(figure, grid[0, 0])
    return figure


def consistency(numbers: DataFrame, fields: DataFrame) -> Figure:
    figure, grid = panels(2, 3, 5.2, sharey=True)
    names = {
        "step": lambda step: rf"$\Delta t$ = {step:g}",
        "size": lambda size: f"$h$ = 1/{1 / size:.0f}",
        "modes": lambda modes: f"$M$ = {modes:.0f}",
    }
    particles = fields[fields.method == "particles"]
    for row, method in zip(grid, ("galerkin", "hybrid"), strict=True):
        for axes, (varied, name) in zip(row, names.items(), strict=True):
            chosen = fields[(fields.method == method) & (fields.varied == varied)]
            if chosen.empty:
                axes.set_axis_off()
                continue
            for _, one in particles.groupby("species"):
                axes.plot(one.x, one["mean"], color="0.82", lw=4)
            values = chosen.value.unique()[::-1]  # the finest is noisiest, so it goes underneath
            colours = colormaps["viridis"](np.linspace(0.8, 0, len(values)))
            for colour, value in zip(colours, values, strict=True):
                for species, one in chosen[chosen.value == value].groupby("species"):
                    label = name(value) if species == "naive" else None
                    axes.plot(one.x, one["mean"], DASHES[species], c=colour, lw=0.9, label=label)
            axes.set(xlabel="$x$", xlim=(0, 1), xticks=(0, 0.5, 1))
            axes.legend(frameon=False, fontsize="x-small", ncols=2, loc="upper center")
        row[0].set_ylabel(f"{method}\nmean agents per unit length")
    grid[0, 0].set_ylim(0, 1.35 * particles["mean"].max())
    key = [Line2D([], [], color="black", lw=0.9, ls=ls, label=name) for name, ls in DASHES.items()]
    key.append(Line2D([], [], color="0.82", lw=4, label="particles"))
    grid[1, 2].legend(handles=key, title="$N$ = 1000, $t$ = 1.5", frameon=False, loc="center")
    return figure


def cost(numbers: DataFrame, fields: None) -> Figure:
    figure, ((axes,),) = panels(1, 1, 3.2)
    figure.set_figwidth(5)
    for method in METHODS:
        axes.loglog(numbers.N, numbers[f"{method}_us"], **points(method))
    axes.set(xlabel="agents $N$", ylabel="processor time for a step (µs)")
    axes.legend(frameon=False)
    return figure


def times(numbers: DataFrame, fields: None) -> Figure:
    figure, ((left, right),) = panels(1, 2, 3.2)
    particles = numbers[numbers.method == "particles"]
    tau = particles["mean"].to_numpy()
    band = 200 * particles.error / tau
    right.fill_between(particles.N, -band, band, color="0.88", lw=0, label="particles")
    right.axhline(0, color="black", lw=1)
    for method in METHODS:
        one = numbers[numbers.method == method]
        left.errorbar(one.N, one["mean"], one["std"], capsize=2, **points(method))
        if method != "particles":
            gap, error = 100 * (one["mean"] / tau - 1), 200 * one.error / tau
            right.errorbar(one.N, gap, error, capsize=2, **points(method))
    left.set(yscale="log", ylabel="time to 75% adopters")
    left.set_title("mean ± standard deviation", fontsize="medium")
    right.set(ylabel="difference from particles (%)")
    right.set_title("mean ± 2 standard errors", fontsize="medium")
    for axes in left, right:
        against_n(axes, numbers.N)
    left.legend(frameon=False)
    right.legend(frameon=False, loc="lower right")
    return figure


def errors(numbers: DataFrame, fields: None) -> Figure:
    figure, grid = panels(2, 2, 4.8, sharex=True, sharey="row")
    for row, moment in zip(grid, ("mean", "std"), strict=True):
        for axes, species in zip(row, DASHES, strict=True):
            one = numbers[numbers.species == species]
            floor = one[f"E_{moment}_floor"]
            axes.fill_between(one.N, floor, color="0.88", lw=0, label="sampling floor")
            for method in "galerkin", "hybrid":
                axes.plot(one.N, one[f"E_{moment}_{method}"], **points(method))
            against_n(axes, one.N)
            axes.set_xticks(one.N, one.N.astype(str) + "\n" + one.runs.astype(str), size="small")
            axes.set_xlabel("agents $N$, and runs")
            axes.set_title(species if moment == "mean" else "", fontsize="medium")
            axes.set_ylabel(rf"$E_\mathrm{{{moment}}}$ at $\tau_N$")
            axes.label_outer()
        row[0].set_ylim(bottom=0)
    legend_above(figure, grid[0, 0])
    return figure


def profiles(numbers: DataFrame, fields: DataFrame) -> Figure:
    sizes = fields.N.unique()
    sizes = np.unique(sizes[[0, len(sizes) // 2, -1]])
    figure, grid = panels(4, len(sizes), 7, sharex=True)
    rows = [(species, moment) for species in DASHES for moment in ("mean", "std")]
    for column, agents in zip(grid.T, sizes, strict=True):
        now = fields[agents == fields.N]
        # A small ensemble leaves few agents at a node. Average over enough nodes to hold 250.
        nodes = 1 + 2 * min(7, int(125 * now.x.nunique() / (agents * now.runs.iloc[0])))
        for axes, (species, moment) in zip(column, rows, strict=True):
            for method, colour in METHODS.items():
                one = now[(now.method == method) & (now.species == species)]
                power = 1 if moment == "mean" else 2
                smooth = (one[moment] ** power).rolling(nodes, center=True, min_periods=1).mean()
                axes.plot(one.x, smooth ** (1 / power), color=colour, lw=0.9, label=method)
            axes.set_ylim(bottom=0)
        title = rf"$N$ = {agents}, $\tau_N$ = {now.tau.iloc[0]:.3g}" + f"\n{now.runs.iloc[0]} runs"
        column[0].set_title(title + f", mean of {nodes} nodes" * (nodes > 1), fontsize="medium")
        column[-1].set(xlabel="$x$", xlim=(0, 1), xticks=(0, 0.5, 1))
    for axes, (species, moment) in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(f"{species}, {'mean' if moment == 'mean' else 'spread'}")
    figure.supylabel("agents per unit length", fontsize="medium")
    legend_above(figure, grid[0, 0])
    return figure


FIGURES = {
    draw.__name__: draw
    for draw in (landscape, snapshots, consistency, cost, times, errors, profiles)
}
