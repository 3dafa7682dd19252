"""Nodal values from a raster: averaged where it is finer than the mesh, else interpolated."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from dkfem.arrays import Array, Floats, Ints
from dkfem.domain.geo.grids import Grid, open_grid
from dkfem.domain.geo.projection import LONLAT, read_crs, transform
from dkfem.errors import DkfemError, blaming, warn

RASTER_SUFFIXES = (".tif", ".tiff", ".geotiff", ".nc", ".nc4", ".netcdf", ".cdf")
RASTER_OPTIONS = ("variable", "band", "nodata", "fill")

_ACROSS = 12  # blocks of pixels across a cell that are enough to average over it
_CHUNK = 2**20  # pixels or samples in memory at a time
_MAX_BLOCKS = 2**24
_USUAL_MARKERS = (-9999, -32768, -99999)


def _block_sums(values: Floats, factor: Ints) -> Floats:
    """Sums over blocks of the first two axes."""
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], factor[axis]), axis)
    return values


@dataclass(frozen=True)
class _Blocks:
    """A window of a raster, in blocks of pixels."""

    sums: Floats  # (rows, columns, 2): value and 1, summed over the pixels that have data
    start: Ints  # the window's first pixel
    stop: Ints
    factor: Ints  # rows and columns of pixels in a block
    wraps: bool  # whether the last column is next to the first

    def coarsened(self, factor: int) -> Self:
        sums = _block_sums(self.sums, np.full(2, factor))
        return replace(self, sums=sums, factor=self.factor * factor)

    def covers(self, pixels: Floats) -> Array:
        within = (pixels >= self.start - 1e-6) & (pixels <= self.stop + 1e-6)
        return np.asarray(within[..., 0] & within[..., 1])

    def _sums_at(self, blocks: Floats) -> Floats:
        rows, columns = np.moveaxis(np.nan_to_num(blocks).astype(int), -1, 0)
        height, width = self.sums.shape[:2]
        columns = columns % width if self.wraps else columns.clip(0, width - 1)
        return np.asarray(self.sums[rows.clip(0, height - 1), columns])

    def under(self, pixels: Floats) -> Floats:
        """The sums of the block under each point."""
        return self._sums_at((pixels - self.start) / self.factor) * self.covers(pixels)[..., None]

    def interpolated(self, pixels: Floats) -> Floats:
        """The sums at each point, bilinear between the centres of blocks."""
        blocks = np.nan_to_num((pixels - self.start) / self.factor - 0.5)
        low = np.floor(blocks)
        return self.covers(pixels)[:, None] * sum(
            self._sums_at(low + corner) * (1 - abs(blocks - low - corner)).prod(axis=1)[:, None]
            for corner in np.ndindex(2, 2)
        )


def _in_degrees(grid: Grid) -> bool:
    return grid.crs is not None and read_crs(grid.crs).is_geographic


def _read_blocks(
    grid: Grid, pixels: Floats, factor: int, nodata: float | None, name: str
) -> _Blocks:
    """Read the part of the raster round these pixels, a strip at a time."""
    start = np.clip(np.floor(np.nanmin(pixels, axis=0)) - 2 * factor, 0, grid.shape).astype(int)
    stop = np.clip(np.ceil(np.nanmax(pixels, axis=0)) + 2 * factor, 0, grid.shape).astype(int)
    wraps = _in_degrees(grid) and math.isclose(np.ptp(grid.bounds[:, 0]), 360, abs_tol=0.01)
    if wraps := wraps and bool(start[1] == 0 or stop[1] == grid.shape[1]):
        start[1], stop[1] = 0, grid.shape[1]
    factor = max(factor, math.ceil(math.sqrt(np.prod(stop - start) / _MAX_BLOCKS)))
    factors, strips, suspects = np.full(2, factor), [], set()
    height = factor * max(1, _CHUNK // (factor * (stop[1] - start[1])))
    for top in range(start[0], stop[0], height):
        values = grid.read(slice(top, min(top + height, stop[0])), slice(start[1], stop[1]))
        valid = np.abs(values) < 1e30  # the largest floats mark gaps, whether declared or not
        if nodata is not None:
            valid &= ~np.isclose(values, nodata, rtol=1e-7, atol=0)
        suspects |= {values.min(where=valid, initial=0)} & set(_USUAL_MARKERS)
        values = np.where(valid, values, 0) * grid.scale + valid * grid.offset
        strips.append(_block_sums(np.stack([values, valid], axis=-1), factors))
    for marker in suspects:
        warn(f"{name} holds the value {marker:g}. If that marks a gap, set nodata = {marker:g}.")
    return _Blocks(np.concatenate(strips), start, stop, factors, wraps)


def _with_crs(grid: Grid, crs: str | None, name: str) -> Grid:
    """The grid, with a guess at its coordinate system if only the mesh has one."""
    if crs is None or grid.crs is not None:
        return grid
    in_degrees = (np.abs(grid.bounds) <= (361, 91)).all()
    taken = "longitude and latitude" if in_degrees else "the mesh's coordinates"
    warn(f"{name} names no coordinate system, and was taken to be in {taken}.")
    return replace(grid, crs=LONLAT if in_degrees else crs)


def _pixel_map(grid: Grid, crs: str | None) -> Callable[[Floats], Floats]:
    """The map from mesh coordinates (..., 2) to fractional pixels, NaN where there is none."""
    wraps = crs is not None and _in_degrees(grid)

    def to_pixels(points: Floats) -> Floats:
        xy = points.reshape(-1, 2)
        xy = xy if crs is None or grid.crs is None else transform(crs, grid.crs, xy)
        xy = np.where(np.isfinite(xy), xy, np.nan)
        if wraps:
            xy[:, 0] -= 360 * np.round((xy[:, 0] - grid.bounds[:, 0].mean()) / 360)
        return grid.to_pixels(xy).reshape(points.shape)

    return to_pixels


def _region_rule(count: int) -> tuple[Floats, Floats]:
    """Barycentric points (3, count², 3) in each corner's third of a cell, and their weights."""
    s, t = (np.indices((count, count)).reshape(2, -1) + 0.5) / count
    second, third = s * (3 - t) / 6, t * (3 - s) / 6
    points = np.column_stack([1 - second - third, second, third])
    return np.stack([np.roll(points, corner, axis=1) for corner in range(3)]), 3 - s - t


def _areas(corners: Floats) -> Floats:
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


def _region_sums(
    blocks: _Blocks,
    to_pixels: Callable[[Floats], Floats],
    corners: Floats,
    pixels: Floats,
    spans: Floats,
) -> Floats:
    """Integrals (cell, corner, 2) of the blocks' sums over each corner's third of its cell."""
    # Across a seam or near a pole, pixels are far from linear in position.
    bend = np.abs(to_pixels(corners.mean(axis=1)) - pixels.mean(axis=1)).max(axis=1)
    bent = ~(bend < 0.01 * spans)
    spans = np.where(bent, np.minimum(spans, np.median(spans) * 4), spans) / blocks.factor[0]
    levels = np.floor(np.log2(np.maximum(spans / _ACROSS, 1))).astype(int)
    counts = np.ceil(spans / 2**levels).astype(int) + 1
    sums = np.empty((len(corners), 3, 2))
    for level in np.unique(levels):
        coarse = blocks.coarsened(2**level)
        for count in np.unique(counts[levels == level]):
            rule, weights = _region_rule(count)
            chosen = np.flatnonzero((levels == level) & (counts == count))
            for some in np.array_split(chosen, 1 + len(chosen) * rule.size // _CHUNK):
                samples = rule @ pixels[some, None]
                samples[bent[some]] = to_pixels(rule @ corners[some[bent[some]], None])
                sums[some] = weights / weights.sum() / 4**level @ coarse.under(samples)
    return sums * _areas(corners)[:, None, None]


def _sample(
    grid: Grid, points: Floats, cells: Ints, crs: str | None, nodata: float | None, name: str
) -> tuple[Floats, Array]:
    """Nodal values, NaN where there are no data, and which nodes are off the raster."""
    to_pixels = _pixel_map(grid, crs)
    pixels = to_pixels(points)
    placed = pixels[np.isfinite(pixels).all(axis=1)]
    if not len(placed) or ((placed.max(axis=0) <= 0) | (placed.min(axis=0) >= grid.shape)).any():
        return np.full(len(points), np.nan), np.ones(len(points), bool)
    corners = pixels[cells]
    shapes = np.nan_to_num(corners - corners[:, :1])
    if _in_degrees(grid):  # a cell astride the seam doesn't reach round the world
        turn = grid.shape[1] * 360 / np.ptp(grid.bounds[:, 0])
        shapes[..., 1] -= turn * np.round(shapes[..., 1] / turn)
    spans = np.ptp(shapes, axis=1).max(axis=1)
    factor = max(1, int(np.quantile(spans, 0.02) / _ACROSS))
    blocks = _read_blocks(grid, pixels, factor, nodata, name)

    sums = blocks.interpolated(pixels)
    pixels_held = np.bincount(cells.ravel(), np.repeat(_areas(shapes) / 3, 3))
    finer = pixels_held > blocks.factor.prod()
    if finer.any():
        used = finer[cells].any(axis=1)
        thirds = _region_sums(blocks, to_pixels, points[cells[used]], corners[used], spans[used])
        means = np.zeros_like(sums)
        np.add.at(means, cells[used], thirds)
        sums = np.where((finer & (means[:, 1] > 0))[:, None], means, sums)
    known = sums[:, 1] > 0
    return sums[:, 0] / np.where(known, sums[:, 1], np.nan), ~known & ~blocks.covers(pixels)


def _missed(grid: Grid, points: Floats, crs: str | None) -> DkfemError:
    def span(xy: Floats) -> str:
        (west, south), (east, north) = xy.min(axis=0), xy.max(axis=0)
        return f"({west:.6g}, {south:.6g}) to ({east:.6g}, {north:.6g})"

    there = points if crs is None or grid.crs is None else transform(crs, grid.crs, points)
    remedy = "Use a raster that covers the domain"
    if crs is None and grid.crs is not None:
        remedy += ", or say where on Earth the domain is with its crs"
    return DkfemError(
        f"the raster misses the domain: it spans {span(grid.bounds)}, "
        f"and the domain {span(there)}. {remedy}."
    )


def _filled(values: Floats, outside: Array, points: Floats, fill: Any, name: str) -> Floats:
    gaps = np.isnan(values)
    if isinstance(fill, Real):
        return np.where(gaps, float(fill), values)
    if gaps.all():
        raise DkfemError("the raster has only no-data cells over the domain. Use another one.")
    if gaps.any():
        from scipy.spatial import KDTree

        remedy = 'set fill = "nearest" or a number to say what the gaps should hold'
        lacks = f"has no data for {gaps.sum()} of the {len(gaps)} nodes"
        if fill is None and (outside.mean() > 0.05 or gaps.mean() > 0.5):
            cause = "covers only part of the domain, and " if outside.any() else ""
            raise DkfemError(f"the raster {cause}{lacks}. Use one that covers it all, or {remedy}.")
        if fill is None:
            warn(f"{name} {lacks}, which took the nearest value. To choose, {remedy}.")
        values[gaps] = values[~gaps][KDTree(points[~gaps]).query(points[gaps])[1]]
    return values


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def sample_raster(
    path: str | Path,
    points: Floats,
    cells: Ints,
    crs: str | None,
    *,
    variable: str | None = None,
    band: int | None = None,
    nodata: float | None = None,
    fill: Any = None,
) -> Floats:
    """A raster's value at each node. With no `crs`, the raster is in mesh coordinates.

    `nodata` is a stored value that marks gaps, beyond any that the file declares.
    Nodes without data get `fill`: a number, or "nearest".
    """
    with blaming(path):
        if points.shape[1] != 2:
            raise DkfemError(f"a raster is 2D and the domain {points.shape[1]}D. Give a formula.")
        if nodata is not None and not _is_number(nodata):
            raise DkfemError(f"nodata is {nodata!r}. Give the number that marks gaps, like -9999.")
        if fill not in (None, "nearest") and not (_is_number(fill) and math.isfinite(fill)):
            raise DkfemError(f'fill is {fill!r}. Give "nearest" or a number.')
        with open_grid(path, variable, band) as opened:
            grid = _with_crs(opened, crs, str(path))
            values, outside = _sample(grid, points, cells, crs, nodata, str(path))
            if outside.all():
                raise _missed(grid, points, crs)
        return _filled(values, outside, points, fill, str(path))
