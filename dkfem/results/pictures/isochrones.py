"""Labelled lines of equal arrival time."""

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from scipy import sparse
from xarray import Dataset

from dkfem.domain import Domain
from dkfem.results.labels import calendar_date, is_calendar
from dkfem.results.pictures.lettering import Lettering
from dkfem.results.pictures.views import MapView
from dkfem.support.arrays import Floats

_PIXELS = 600
_BLUR, _SHORTEST = 0.01, 0.03  # of the map's longer side
_MOST_PASSES, _LABELLED = 60, 3  # of smoothing; and the pieces of a line that get a label


def _smoothed(domain: Domain, values: Floats, length: float) -> Floats:
    """Averaged over about this length, along the mesh, so that nothing leaks across water."""
    cells, known = domain.cells, np.isfinite(values)
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    corners = sparse.csr_array((np.ones(cells.size), (rows, cells.ravel())))
    weights, smooth = corners.T @ (corners @ known), np.where(known, values, 0.0)
    for _ in range(min(1 + int(3 * (length / domain.size) ** 2), _MOST_PASSES)):
        smooth = corners.T @ (corners @ smooth) * known / weights.clip(1)
    return np.where(known, smooth, np.nan)


def round_times(low: float, high: float) -> Floats:
    """Those from `low` to `high` that get a line, and a tick on the colour bar."""
    times = np.asarray(MaxNLocator(8, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    return times[(times >= low) & (times <= high)]


def draw_isochrones(
    axes: Axes,
    view: MapView,
    values: Floats,
    times: Floats,
    dataset: Dataset,
    lettering: Lettering,
    ground: ScalarMappable,
) -> None:
    """Lines that stand out from the colours of the `ground`. One run's speckles are left out."""
    side, (x, y) = float(view.extent.max()), view.pixel_centres(_PIXELS)
    if min(len(x), len(y)) < 2:
        return
    image = view.sample(_smoothed(view.domain, values, _BLUR * side), _PIXELS)
    contours = contour_generator(x, y, np.ma.masked_invalid(image))
    least = min(_SHORTEST * side, view.extent.min() / 4)
    known = values[np.isfinite(values)]
    for time in times[(times > known.min(initial=np.inf)) & (times < known.max(initial=-np.inf))]:
        pieces = [
            piece
            for piece in map(np.asarray, contours.lines(time))
            if np.ptp(piece, axis=0).max() > least
        ]
        under = np.asarray(ground.to_rgba(time))
        ink = "0.1" if under[:3] @ (0.3, 0.59, 0.11) > 0.45 else "white"
        lines = LineCollection(pieces, colors=ink, linewidths=0.6, zorder=2.5, label="isochrone")
        axes.add_collection(lines, autolim=False)
        words = calendar_date(time) if is_calendar(dataset) else f"{time + 0.0:.8g}"
        longest = max(map(len, pieces), default=0)
        for piece in sorted(pieces, key=len, reverse=True)[:_LABELLED]:
            if len(piece) >= longest / 3:
                lettering.label(words.replace("-", "−"), piece, ink, tuple(under))
