"""Pictures of arrival times: maps with isochrones, places, a scale and a key, or curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.patches import Patch
from scipy import sparse
from xarray import Dataset

from dkfem.domain import Domain
from dkfem.results.fields import nodal_field
from dkfem.results.labels import (
    calendar_date,
    duration_unit,
    is_calendar,
    moment,
    over_runs,
    with_unit,
)
from dkfem.results.pictures.figure import (
    SMALL,
    WIDTH,
    Picture,
    RoundTimes,
    label_times,
    literal,
    shortened,
)
from dkfem.results.pictures.lettering import Lettering
from dkfem.results.pictures.series import band_caption, draw_profile
from dkfem.results.pictures.views import EMPTY, LEFT_OUT, MapView
from dkfem.results.selection import names
from dkfem.support.arrays import Floats

_MOST_NAMED = 40  # places
_PIXELS = 600  # of the image in which isochrones are traced
_BLUR, _SHORTEST = 0.01, 0.03  # of an isochrone, as shares of the map's longer side
_MOST_PASSES = 60  # of smoothing
_LABELLED = 3  # pieces of each isochrone
COLOURS = ListedColormap(colormaps["magma_r"](np.linspace(0.04, 0.92, 256)))
"""Of dates, from early to late."""


def dot_size(count: int) -> float:
    """In points, so that hundreds of sites hide neither each other nor the map."""
    return float(min(5.5, 22 / max(count, 1) ** 0.28))


def _smoothed(domain: Domain, values: Floats, length: float) -> Floats:
    """Averaged over about this length, along the mesh, so that nothing leaks across water."""
    cells, known = domain.cells, np.isfinite(values)
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    corners = sparse.csr_array((np.ones(cells.size), (rows, cells.ravel())))
    weights, smooth = corners.T @ (corners @ known), np.where(known, values, 0.0)
    for _ in range(min(1 + int(3 * (length / domain.size) ** 2), _MOST_PASSES)):
        smooth = corners.T @ (corners @ smooth) * known / weights.clip(1)
    return np.where(known, smooth, np.nan)


def round_times(low: float, high: float, dataset: Dataset) -> Floats:
    """The round times from `low` to `high` that get an isochrone, and a tick on the colour bar."""
    times = np.asarray(RoundTimes(8, dataset).tick_values(low, high))
    return times[(times >= low) & (times <= high)]


class Chart:
    """A map of nodal `values`, with the `places` of a dataset that has any."""

    def __init__(
        self, view: MapView, values: Floats, scale: ScalarMappable, places: Dataset
    ) -> None:
        inches = min(WIDTH - 1.6, 6 / view.aspect)
        self.figure = Picture(max(inches + 1.6, 5), max(inches * view.aspect + 1.0, 2.4))
        self.axes = axes = self.figure.add_subplot()
        self._view, self._values, self._scale = view, values, scale
        view.draw(axes, values, 1600, scale)
        view.draw_frame(axes)
        view.draw_scale_bar(axes)
        self.lettering = Lettering(axes)
        if "place_points" in places:
            xy, visible = view.flatten(places["place_points"].values)
            size = 0.65 * dot_size(visible.sum())
            axes.plot(*xy[visible].T, "s", ms=size, mfc="white", mec="k", mew=size / 5, zorder=7.7)
            self.lettering.marks = xy[visible]
            for k in np.flatnonzero(visible)[:_MOST_NAMED]:
                self.lettering.name(shortened(str(places["place"].values[k])), xy[k])

    def add_isochrones(self, times: Floats, dataset: Dataset) -> None:
        """Lines at these times, smoothed, and without the small islands that noise makes."""
        view, values = self._view, self._values
        side, (x, y) = float(view.extent.max()), view.pixel_centres(_PIXELS)
        if min(len(x), len(y)) < 2:
            return
        image = view.sample(_smoothed(view.domain, values, _BLUR * side), _PIXELS)
        contours = contour_generator(x, y, np.ma.masked_invalid(image))
        least = min(_SHORTEST * side, view.extent.min() / 4)
        known = values[np.isfinite(values)]
        earliest, latest = known.min(initial=np.inf), known.max(initial=-np.inf)
        for time in times[(times > earliest) & (times < latest)]:
            pieces = [np.asarray(piece) for piece in contours.lines(time)]
            pieces = [piece for piece in pieces if np.ptp(piece, axis=0).max() > least]
            under = np.asarray(self._scale.to_rgba(time))
            luminance = under[:3] @ (0.3, 0.59, 0.11)
            ink = "0.1" if luminance > 0.45 else "white"
            lines = LineCollection(pieces, colors=ink, lw=0.6, zorder=2.5, label="isochrone")
            self.axes.add_collection(lines, autolim=False)
            words = calendar_date(dataset, time) if is_calendar(dataset) else f"{time + 0.0:.8g}"
            longest = max(map(len, pieces), default=0)
            for piece in sorted(pieces, key=len, reverse=True)[:_LABELLED]:
                if len(piece) >= longest / 3:
                    self.lettering.label(words.replace("-", "−"), piece, ink, tuple(under))

    def add_bar(self, scale: ScalarMappable, extend: Any = "neither") -> Axis:
        """A colour bar, whose axis is for the caller to label."""
        side = "bottom" if self._view.aspect < 0.3 else "right"
        bar = self.figure.colorbar(
            scale, ax=self.axes, location=side, aspect=30, pad=0.02, extend=extend
        )
        bar.ax.tick_params(labelsize=SMALL)
        bar.long_axis.label.set_fontsize(SMALL + 1)
        return bar.long_axis

    def add_key(self, unreached: str, more: Sequence[Artist] = ()) -> None:
        """Say what the land without a colour is, after the labels of any `more` artists."""
        kinds = {EMPTY: unreached} if np.isnan(self._values).any() else {}
        if self._view.other_land:
            kinds[LEFT_OUT] = "land outside the model"
        keys = [Patch(fc=colour, ec="0.4", lw=0.5, label=words) for colour, words in kinds.items()]
        if handles := [*more, *keys]:
            where: dict[str, Any] = {"loc": "outside lower right", "ncols": 3}
            self.figure.legend(handles=handles, fontsize=SMALL, frameon=False, **where)


def plot_arrival(
    dataset: Dataset, view: MapView | None, species: int, quantity: str = "arrival"
) -> Picture:
    """A map of one statistic of the arrival time, or on a line its profile."""
    values = nodal_field(dataset, quantity, species)
    name = shortened(names(dataset, "species")[species])
    title, end = f"Arrival of {name}", literal(moment(dataset, float(dataset["time"][-1])))
    if share := dataset.attrs.get("arrival_share"):
        title += f" (a share of {100 * share:g}%)"
    if density := dataset.attrs.get("arrival_density"):
        title += f" (a density of {density:g})"
    scale: Axis
    if view is None:
        axes = (figure := Picture(WIDTH, 3.8)).add_subplot()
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
        colours = ScalarMappable(norm, COLOURS if quantity == "arrival" else "viridis")
        chart, times = Chart(view, values, colours, dataset), round_times(low, high, dataset)
        if quantity == "arrival":
            chart.add_isochrones(times, dataset)
        chart.add_key(f"not by {end}")
        figure, axes, scale = chart.figure, chart.axes, chart.add_bar(colours)
        title += over_runs(dataset) * (quantity == "arrival")
        title += f", at {literal(view.caption)}" * bool(view.caption)
    if quantity == "arrival":
        label_times(scale, dataset, "arrival time")
        if view is not None:
            scale.set_ticks(times)
        reached = nodal_field(dataset, "arrival_reached", species)
        if np.any((reached > 0) & (reached < 1)):
            title += "\nleaving out, at each point, the runs that never arrive"
    elif quantity == "arrival_std":
        scale.set_label_text(literal(with_unit("standard deviation", duration_unit(dataset))))
    else:
        scale.set_label_text(f"share of runs reached by {end}")
    axes.set_title(title, size=SMALL + 2, loc="left")
    return figure
