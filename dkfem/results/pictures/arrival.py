"""The picture of when a species arrives."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox
from xarray import Dataset

from dkfem.results.fields import nodal_field
from dkfem.results.labels import duration_unit, moment, over_runs, with_unit
from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, label_times, literal, shortened
from dkfem.results.pictures.graticule import draw_scale_bar
from dkfem.results.pictures.series import band_caption, draw_profile
from dkfem.results.pictures.views import EMPTY, MapView
from dkfem.results.selection import names

_MOST_NAMED = 40


def _draw_places(axes: Axes, dataset: Dataset, view: MapView, inches: float) -> None:
    """Mark the places, and name those whose name finds room on a map that is `inches` wide."""
    if "place_points" not in dataset:
        return
    xy, visible = view.flatten(dataset["place_points"].values)
    xy, places = xy[visible], np.array(names(dataset, "place"))[visible]
    size = min(4, 40 / max(len(xy), 1) ** 0.4)  # so that thousands of them do not hide the map
    axes.plot(*xy.T, "o", ms=size, mfc="white", mec="black", mew=size / 5, zorder=5)
    frame = Bbox.from_bounds(0, 0, 72 * inches, 72 * inches * view.aspect)
    spots = axes.transLimits.transform(xy)[:_MOST_NAMED] * frame.size
    taken = [Bbox.from_bounds(x - 2, y - 2, 4, 4) for x, y in spots]
    for place, point, (x, y) in zip(places, xy, spots, strict=False):
        text = shortened(str(place))
        width, height = 0.58 * SMALL * len(text), SMALL + 1
        sides = (4, -height / 2), (-4 - width, -height / 2), (-width / 2, 3), (-width / 2, -13)
        for dx, dy in sides:
            box = Bbox.from_bounds(x + dx, y + dy, width, height)
            if frame.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box)
                align = "left" if dx > 0 else "right" if dx < -width else "center"
                shift = {"left": 4, "right": -4, "center": 0}[align], dy + height / 2
                label = axes.annotate(text, point, shift, textcoords="offset points", zorder=6)
                label.set(ha=align, va="center", size=SMALL, in_layout=False)
                label.set_path_effects([withStroke(linewidth=2, foreground="white")])
                break


def plot_arrival(
    dataset: Dataset, view: MapView | None, species: int, quantity: str = "arrival"
) -> Picture:
    """A map of one statistic of the arrival time, or on a line its profile."""
    values = nodal_field(dataset, quantity, species)
    inches = min(WIDTH - 1.6, 6 / view.aspect) if view else WIDTH
    figure = Picture(WIDTH, max(inches * view.aspect + 1.0, 2.4) if view else 3.8)
    axes, name = figure.add_subplot(), shortened(names(dataset, "species")[species])
    title, end = f"Arrival of {name}", literal(moment(dataset, float(dataset["time"][-1])))
    if share := dataset.attrs.get("arrival_share"):
        title += f" (a share of {100 * share:g}%)"
    scale: Axis
    if view is None:
        spread = nodal_field(dataset, "arrival_std", species) if quantity == "arrival" else None
        draw_profile(axes, dataset, species, values, spread)
        scale, caption = axes.yaxis, band_caption(dataset) * (quantity == "arrival")
        title += f", {caption}" * bool(caption)
    else:
        known = values[np.isfinite(values)]
        low, high = dataset["time"].values[[0, -1]] if quantity == "arrival" else (0, 1)
        if quantity == "arrival_std" or (quantity == "arrival" and len(known) == len(values)):
            high = known.max(initial=low)
        norm = Normalize(low, high if high > low else low + 1)
        colours = colormaps["magma_r" if quantity == "arrival" else "viridis"]
        colours = ListedColormap(colours(np.linspace(0.04, 0.92, 256)))
        view.draw(axes, view.paint(values, 1200, colours, norm))
        view.draw_frame(axes)
        _draw_places(axes, dataset, view, inches)
        if view.graticule:
            draw_scale_bar(axes, view.domain.unit)
        flat = view.aspect < 0.3
        bar = figure.colorbar(
            ScalarMappable(norm, colours),
            ax=axes,
            location="bottom" if flat else "right",
            aspect=30,
            pad=0.02,
        )
        scale = bar.long_axis
        bar.ax.tick_params(labelsize=SMALL)
        title += over_runs(dataset) * (quantity == "arrival")
        title += f", at {literal(view.caption)}" * bool(view.caption)
        if len(known) < len(values):
            key = Patch(facecolor=EMPTY, edgecolor="0.15", lw=0.5, label=f"not by {end}")
            figure.legend(handles=[key], fontsize=SMALL, frameon=False, loc="outside lower right")
    if quantity == "arrival":
        label_times(scale, dataset, "arrival time")
        reached = nodal_field(dataset, "arrival_reached", species)
        if np.any((reached > 0) & (reached < 1)):
            title += "\nleaving out, at each point, the runs that never arrive"
    elif quantity == "arrival_std":
        scale.set_label_text(literal(with_unit("standard deviation", duration_unit(dataset))))
    else:
        scale.set_label_text(f"share of runs reached by {end}")
    axes.set_title(title, size=SMALL + 2, loc="left")
    return figure
