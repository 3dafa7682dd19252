"""Meridians, parallels and a scale bar on a projected map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from dkfem.domain import Domain
from dkfem.results.pictures.figure import SMALL, literal
from dkfem.support.arrays import Floats


def _degrees(value: float, positive: str, negative: str) -> str:
    value = round((value + 180) % 360 - 180, 8)
    side = "" if abs(value) in (0, 180) else positive if value > 0 else negative
    return f"{abs(value):.10g}°{side}"


def _crossing(line: Floats, axis: int, low: Floats, high: Floats) -> float | None:
    """Where along `axis` a line crosses the lower or left side of the frame."""
    height = line[:, 1 - axis] - low[1 - axis]
    for k in np.flatnonzero((height[:-1] * height[1:] <= 0) & (height[:-1] != height[1:])):
        part = height[k] / (height[k] - height[k + 1])
        position = line[k, axis] + part * (line[k + 1, axis] - line[k, axis])
        if low[axis] <= position <= high[axis]:
            return float(position)
    return None


class Graticule:
    """Lines of longitude and latitude in the frame from `low` to `high`, and where they cut it."""

    def __init__(self, domain: Domain, low: Floats, high: Floats) -> None:
        from pyproj import CRS, Transformer

        self._lines: list[Floats] = []
        self._ticks: tuple[dict[float, str], dict[float, str]] = {}, {}
        crs = CRS(domain.crs)
        if crs.geodetic_crs is None:
            return
        # The frame may reach off the Earth, where pyproj gives infinities and Domain an error.
        transformer = Transformer.from_crs("OGC:CRS84", crs, always_xy=True)
        x, y = np.meshgrid(*np.linspace(low, high, 21).T)
        lon, lat = transformer.transform(x.ravel(), y.ravel(), direction="INVERSE")
        lon, lat = lon[np.isfinite(lon + lat)], lat[np.isfinite(lon + lat)]
        if not len(lon):
            return
        centre = np.angle(np.exp(1j * np.radians(lon)).sum(), deg=True)
        lon = centre + (lon - centre + 180) % 360 - 180
        spans = [(c.min() - 0.05 * np.ptp(c), c.max() + 0.05 * np.ptp(c)) for c in (lon, lat)]
        spans[1] = max(spans[1][0], -90), min(spans[1][1], 90)
        for axis, sides in enumerate(("EW", "NS")):
            steps = [1, 3, 6, 10] if np.ptp(spans[axis]) > 100 else [1, 2, 5, 10]
            along = np.linspace(*spans[1 - axis], 200)
            for value in MaxNLocator(7, steps=steps).tick_values(*spans[axis]):
                fixed = np.full_like(along, value)
                lonlat = (along, fixed) if axis else (fixed, along)
                line = np.column_stack(transformer.transform(*lonlat))
                line[~np.isfinite(line)] = np.nan
                jumps = np.abs(np.diff(line, axis=0)).max(axis=1) > (high - low).max() / 4
                line[1:][jumps] = np.nan
                self._lines.append(line)
                if (position := _crossing(line, axis, low, high)) is not None:
                    self._ticks[axis][position] = _degrees(float(value), *sides)

    def __bool__(self) -> bool:
        return bool(self._lines)

    def draw(self, axes: Axes) -> None:
        """Add the lines, and label them on the frame."""
        lines = LineCollection(self._lines, colors="0.55", linewidths=0.3, alpha=0.6, zorder=2)
        axes.add_collection(lines, autolim=False)
        for axis, ticks in zip((axes.xaxis, axes.yaxis), self._ticks, strict=True):
            axis.set_ticks(list(ticks), list(ticks.values()))


def draw_scale_bar(axes: Axes, domain: Domain) -> None:
    """Add a bar of a round length, in the corner that has least land."""
    unit, width = domain.unit, float(np.ptp(axes.get_xlim()))
    power = 10 ** np.floor(np.log10(width / 5))
    length = power * max(step for step in (1, 2, 5) if step * power <= width / 5 * (1 + 1e-9))
    text = f"{length / 1000:g} km" if unit == "m" and length >= 1000 else f"{length:g} {unit or ''}"
    part, nodes = length / width, axes.transLimits.transform(domain.points)
    corners = [(x, y) for y in (0.035, 0.93) for x in (0.03 + part / 2, 0.97 - part / 2)]
    x, y = min(corners, key=lambda at: (np.abs(nodes - at) < (0.1, 0.06)).all(axis=1).sum())
    axes.plot([x - part / 2, x + part / 2], [y, y], "k", lw=1.5, transform=axes.transAxes)
    axes.annotate(
        literal(text),
        (x, y),
        (0, 3),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="center",
        size=SMALL,
        bbox={"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1},
    )
