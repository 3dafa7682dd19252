"""Flat views of a domain: the map of a 2D one, or a plane through a 3D one."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.image import AxesImage
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from dkfem.domain import Domain
from dkfem.domain.outline.backdrop import rings_of
from dkfem.results.fields import Sampler
from dkfem.results.labels import with_unit
from dkfem.results.pictures.figure import SMALL, literal
from dkfem.support.arrays import Array, Floats
from dkfem.support.errors import DkfemError

EMPTY, SEA, LEFT_OUT = "0.8", "#d5e7f4", "#f1eee6"
"""The colours of land that has no value, of water, and of land that is no part of the model."""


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


class _Graticule:
    """Lines of longitude and latitude in the frame from `low` to `high`, and where they cut it."""

    def __init__(self, domain: Domain, low: Floats, high: Floats) -> None:
        from pyproj import CRS, Transformer

        self.lines: list[Floats] = []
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
                self.lines.append(line)
                if (position := _crossing(line, axis, low, high)) is not None:
                    self._ticks[axis][position] = _degrees(float(value), *sides)

    def draw(self, axes: Axes) -> None:
        """Add the lines, and label them on the frame."""
        lines = LineCollection(self.lines, colors="0.55", linewidths=0.3, alpha=0.6, zorder=2)
        axes.add_collection(lines, autolim=False)
        for axis, ticks in zip((axes.xaxis, axes.yaxis), self._ticks, strict=True):
            axis.set_ticks(list(ticks), list(ticks.values()))


def _plane(domain: Domain, plane: Any) -> tuple[int, float, float]:
    """A plane's normal axis, its position, and a small shift. By default it is central."""
    axis, level = plane if isinstance(plane, tuple | list) and len(plane) == 2 else (plane, None)
    if axis not in (None, "x", "y", "z"):
        raise DkfemError(f"There is no plane {plane!r}. Give one like 'z' or ('z', 0.5).")
    extent = np.ptp(domain.points, axis=0) * [1.1, 1.05, 1]
    normal = int(extent.argmin()) if axis is None else "xyz".index(axis)
    corners = domain.points[domain.cells, normal]
    low, high = corners.min(axis=1), corners.max(axis=1)
    if level is None:
        level = (low.min() + high.max()) / 2
        if not ((low <= level) & (level < high)).any():
            level = corners.mean(axis=1)[np.abs(corners.mean(axis=1) - level).argmin()]
    if not (isinstance(level, Real) and ((low <= level) & (level <= high)).any()):
        raise DkfemError(
            f"The plane {axis} = {level!r} misses the domain. "
            f"Give a position in it, from {low.min():g} to {high.max():g}."
        )
    # Just off the plane, on a side that has cells, since facets that lie in it have no outline.
    nudge = 1e-5 * domain.size
    has_cells_above = ((low <= level) & (level + nudge < high)).any()
    return normal, float(level), nudge if has_cells_above else -nudge


def _section(triangles: Floats, normal: int, level: float) -> Floats:
    """The segments in which a plane cuts triangles (triangle, corner, axis)."""
    above = triangles[..., normal] > level
    triangle, corner = np.nonzero(above != np.roll(above, -1, axis=1))
    start, end = triangles[triangle, corner], triangles[triangle, (corner + 1) % 3]
    part = (level - start[:, normal]) / (end - start)[:, normal]
    return (start + part[:, None] * (end - start)).reshape(-1, 2, 3)


class MapView:
    """Draws nodal values as an image, so that the cost does not grow with the mesh.

    It shows the whole domain, or the box around the points of a `window`.
    """

    def __init__(self, domain: Domain, plane: Any = None, window: Floats | None = None) -> None:
        self.domain, self._shown, self.caption = domain, [0, 1], ""
        self._plane: tuple[int, float] | None = None
        coast = domain.points[domain.boundary_facets]
        if domain.dimension == 3:
            normal, level, nudge = _plane(domain, plane)
            self._plane = normal, level + nudge
            self._shown = [axis for axis in range(3) if axis != normal]
            self.caption = f"{'xyz'[normal]} = {level:.4g} {domain.unit or ''}".strip()
            coast = _section(coast, *self._plane)
        self._coast = coast[..., self._shown]
        self._clip, self.other_land = rings_of(domain.backdrop)
        if self._clip is not None:  # where it cuts the land, there is no coast
            rim, middles = shapely.LinearRing(self._clip), shapely.points(self._coast.mean(axis=1))
            self._coast = self._coast[~shapely.dwithin(rim, middles, 0.05 * domain.size)]
        points = (domain.points if window is None else window)[:, self._shown]
        margin = 0.015 * np.ptp(points, axis=0).max()
        self._low, self._high = points.min(axis=0) - margin, points.max(axis=0) + margin
        self.extent = self._high - self._low
        self.aspect = float(self.extent[1] / self.extent[0])
        self._samplers: dict[int, Sampler] = {}

    @cached_property
    def graticule(self) -> _Graticule | None:
        """Meridians and parallels, if the domain is on Earth."""
        if self._plane or self.domain.crs is None:
            return None
        graticule = _Graticule(self.domain, self._low, self._high)
        return graticule if graticule.lines else None

    def pixel_centres(self, pixels: int) -> list[Floats]:
        """Their coordinates along each axis, in an image with `pixels` on its longer side."""
        counts = np.ceil(pixels * self.extent / self.extent.max()).astype(int)
        sides = zip(self._low, self.extent, counts, strict=True)
        return [low + extent * (np.arange(n) + 0.5) / n for low, extent, n in sides]

    def sample(self, values: Floats, pixels: int) -> Floats:
        """Nodal `values` at the `pixel_centres`, with the lowest row first."""
        if pixels not in self._samplers:
            points = np.stack(np.meshgrid(*self.pixel_centres(pixels)), axis=-1)
            if self._plane:
                points = np.insert(points, *self._plane, axis=-1)
            self._samplers[pixels] = Sampler(self.domain, points)
        return self._samplers[pixels](values)

    def flatten(self, points: Floats) -> tuple[Floats, Array]:
        """Where `points` appear, and which are in view: in 3D, within a cell of the plane."""
        visible = np.ones(len(points), bool)
        if self._plane:
            visible = np.abs(points[:, self._plane[0]] - self._plane[1]) <= self.domain.size
        return points[:, self._shown], visible

    def draw_frame(self, axes: Axes) -> None:
        """Add sea and coast, and axes at true aspect: in degrees on Earth, else in mesh units."""
        if self._clip is not None:
            axes.add_artist(Polygon(self._clip, fc=SEA, lw=0, zorder=-2))
            axes.add_artist(Polygon(self._clip, fill=False, ec="0.5", lw=0.5, zorder=3))
        if self.other_land:
            land = Path.make_compound_path(*(Path(ring, closed=True) for ring in self.other_land))
            axes.add_artist(PathPatch(land, fc=LEFT_OUT, ec="0.6", lw=0.3, zorder=-1))
        coast = np.pad(self._coast, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        lines = LineCollection([coast.reshape(-1, 2)], colors="0.15", linewidths=0.5, zorder=3)
        lines.set_capstyle("round")
        axes.add_collection(lines, autolim=False)
        if self.graticule:
            self.graticule.draw(axes)
        else:
            for axis, shown in zip((axes.xaxis, axes.yaxis), self._shown, strict=True):
                label = literal(with_unit("xyz"[shown], self.domain.unit))
                axis.set_label_text(label, size=SMALL + 1)
                axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=1))
        axes.set(xlim=(self._low[0], self._high[0]), ylim=(self._low[1], self._high[1]))
        axes.set_aspect("equal")
        axes.grid(False)
        axes.tick_params(labelsize=SMALL, length=2)

    def draw_scale_bar(self, axes: Axes) -> None:
        """On Earth, add a bar of a round length, in the corner that has least land."""
        if not self.graticule:
            return
        unit, width = self.domain.unit, float(np.ptp(axes.get_xlim()))
        power = 10 ** np.floor(np.log10(width / 5))
        length = power * max(step for step in (1, 2, 5) if step * power <= width / 5 * (1 + 1e-9))
        in_km = unit == "m" and length >= 1000
        text = f"{length / 1000:g} km" if in_km else f"{length:g} {unit or ''}"
        part, nodes = length / width, axes.transLimits.transform(self.domain.points)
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

    def draw(self, axes: Axes, values: Floats, pixels: int, scale: ScalarMappable) -> AxesImage:
        """Add `values` as an image: clear outside the domain, and grey where they are NaN."""
        samples = np.ma.masked_invalid(self.sample(values, pixels))
        image = np.asarray(scale.cmap.with_extremes(bad=EMPTY)(scale.norm(samples), bytes=True))
        image[..., 3] = 255 * self._samplers[pixels].inside
        extent = self._low[0], self._high[0], self._low[1], self._high[1]
        return axes.imshow(image, origin="lower", extent=extent, interpolation="nearest")


def view_of(domain: Domain, plane: Any) -> MapView | None:
    """The view in which fields are drawn as maps, or None on a line, where they are curves."""
    if plane is not None and domain.dimension < 3:
        raise DkfemError(f"The domain is {domain.dimension}D, so leave out plane={plane!r}.")
    return MapView(domain, plane) if domain.dimension > 1 else None
