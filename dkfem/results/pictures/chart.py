"""A map for a paper: one field with its isochrones, places, scale and key."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from xarray import Dataset

from dkfem.results.pictures.figure import SMALL, WIDTH, Picture, shortened
from dkfem.results.pictures.graticule import draw_scale_bar
from dkfem.results.pictures.isochrones import draw_isochrones
from dkfem.results.pictures.lettering import Lettering
from dkfem.results.pictures.views import EMPTY, LEFT_OUT, MapView
from dkfem.support.arrays import Floats

_MOST_NAMED = 40
COLOURS = ListedColormap(colormaps["magma_r"](np.linspace(0.04, 0.92, 256)))
"""Of dates, from early to late."""


def dot_size(count: int) -> float:
    """In points, so that hundreds of sites hide neither each other nor the map."""
    return float(min(5.5, 22 / max(count, 1) ** 0.28))


class Chart:
    """A map of nodal `values`, with the `places` of a dataset that has any."""

    def __init__(
        self, view: MapView, values: Floats, scale: ScalarMappable, places: Dataset
    ) -> None:
        inches = min(WIDTH - 1.6, 6 / view.aspect)
        self.figure = Picture(max(inches + 1.6, 5), max(inches * view.aspect + 1.0, 2.4))
        self.axes = axes = self.figure.add_subplot()
        self._view, self._values, self._scale = view, values, scale
        view.draw(axes, view.paint(values, 1600, scale.cmap, scale.norm))
        view.draw_frame(axes)
        if view.graticule:
            draw_scale_bar(axes, view.domain)
        self.lettering = Lettering(axes)
        if "place_points" in places:
            xy, visible = view.flatten(places["place_points"].values)
            size = 0.65 * dot_size(visible.sum())
            axes.plot(*xy[visible].T, "s", ms=size, mfc="white", mec="k", mew=size / 5, zorder=7.7)
            self.lettering.marks = xy[visible]
            for k in np.flatnonzero(visible)[:_MOST_NAMED]:
                self.lettering.name(shortened(str(places["place"].values[k])), xy[k])

    def add_isochrones(self, times: Floats, dataset: Dataset) -> None:
        """Lines at these times, in the unit of a dataset."""
        view, values = self._view, self._values
        draw_isochrones(self.axes, view, values, times, dataset, self.lettering, self._scale)

    def add_bar(self, scale: ScalarMappable, extend: Any = "neither") -> Axis:
        """A colour bar, whose axis is for the caller to label."""
        side = "bottom" if self._view.aspect < 0.3 else "right"
        bar = self.figure.colorbar(
            scale, ax=self.axes, location=side, aspect=30, pad=0.02, extend=extend
        )
        bar.ax.tick_params(labelsize=SMALL)
        bar.long_axis.label.set_fontsize(SMALL + 1)
        return bar.long_axis

    def add_key(self, unreached: str) -> None:
        """Say what the land without a colour is."""
        kinds = (EMPTY, unreached, np.isnan(self._values).any())
        other = (LEFT_OUT, "land outside the model", self._view.other_land)
        keys = [Patch(fc=c, ec="0.4", lw=0.5, label=words) for c, words, on in (kinds, other) if on]
        if keys:
            where: dict[str, Any] = {"loc": "outside lower right", "ncols": 2}
            self.figure.legend(handles=keys, fontsize=SMALL, frameon=False, **where)
