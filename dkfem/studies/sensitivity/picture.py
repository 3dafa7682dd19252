"""The figure of a sensitivity study."""

import numpy as np
from pandas import DataFrame

from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, literal, shortened


def figure_of(table: DataFrame) -> Picture:
    """A panel for each observable."""
    groups = table.groupby("observable", sort=False)
    figure = Picture(WIDTH, 0.7 + len(groups) * (0.9 + 0.32 * len(table) / len(groups)))
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for axes, (observable, rows) in zip(panels, groups, strict=True):
        at, bars = np.arange(len(rows)), {"height": 0.38, "error_kw": {"lw": 0.8}}
        kinds = ("first", -0.19, "#2b6cb0", "alone"), ("total", 0.19, "#9ecae1", "with the others")
        for key, shift, colour, words in kinds:
            errors, label = rows[f"{key}_error"], f"{words} ({key})"
            axes.barh(at + shift, rows[key], xerr=errors, color=colour, label=label, **bars)
        axes.barh(len(rows), rows["noise"].iloc[0], 0.38, color="0.55")
        names = map(shortened, rows.index.get_level_values("parameter"))
        axes.set_yticks([*at, len(rows)], [*names, "(the model's noise)"], size=SMALL + 1)
        axes.set(xlim=(0, 1.02), ylim=(len(rows) + 0.6, -0.6))
        axes.set_title(literal(observable), size=SMALL + 2, loc="left")
    panels[-1].set_xlabel("share of the variance, ± one standard error")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper right", ncols=2, fontsize=SMALL, frameon=False)
    return figure
