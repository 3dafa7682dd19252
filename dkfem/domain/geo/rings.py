"""A coast as arrays, whose vertices can be moved without changing what is joined to what."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from dkfem.support.arrays import Array, Floats, Ints


def cross(a: Floats, b: Floats) -> Floats:
    """Twice the signed area between plane vectors."""
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def norm(a: Floats) -> Floats:
    """The lengths of plane vectors."""
    return np.hypot(a[:, 0], a[:, 1])


@dataclass(frozen=True)
class Rings:
    """Closed lines with the land on their left. Edge i runs from vertex i to the next."""

    xy: Floats
    ring: Ints  # of each vertex, ascending
    fixed: Array  # whether each vertex must stay where it is
    part: Ints  # of each ring; a part's first ring is its shell

    @classmethod
    def of(cls, land: shapely.MultiPolygon) -> Self:
        """The boundary of some land."""
        land = shapely.orient_polygons(shapely.remove_repeated_points(land))
        rings, part = shapely.get_rings(shapely.get_parts(land), return_index=True)
        xy, ring = shapely.get_coordinates(rings, return_index=True)
        keep = np.r_[ring[1:] == ring[:-1], False]
        return cls(xy[keep], ring[keep], np.zeros(keep.sum(), bool), part)

    def land(self) -> shapely.MultiPolygon:
        """The land that the rings bound."""
        rings = shapely.linearrings(self.xy, indices=self.ring)
        return shapely.multipolygons(shapely.polygons(rings, indices=self.part))

    @cached_property
    def first(self) -> Ints:
        """Each ring's first vertex."""
        return np.flatnonzero(np.r_[True, self.ring[1:] != self.ring[:-1]])

    @cached_property
    def after(self) -> Ints:
        """Each vertex's successor."""
        after = np.arange(1, len(self.xy) + 1)
        after[np.r_[self.first[1:], len(after)] - 1] = self.first
        return after

    @cached_property
    def before(self) -> Ints:
        """Each vertex's predecessor."""
        before = np.empty_like(self.after)
        before[self.after] = np.arange(len(before))
        return before

    @cached_property
    def edges(self) -> Floats:
        """Each edge as a vector."""
        return self.xy[self.after] - self.xy

    @cached_property
    def lengths(self) -> Floats:
        """Each edge's length."""
        return norm(self.edges)

    @cached_property
    def areas(self) -> Floats:
        """Each ring's area, negative for a hole."""
        return (
            np.bincount(self.ring, cross(self.xy - self.xy[self.first][self.ring], self.edges)) / 2
        )

    @cached_property
    def _lines(self) -> Array:
        return np.asarray(shapely.linestrings(np.stack([self.xy, self.xy[self.after]], axis=1)))

    def _apart(self, one: Ints, other: Ints) -> Array:
        """Whether edges have no vertex in common."""
        return np.asarray((one != other) & (self.after[one] != other) & (self.after[other] != one))

    def select(self, vertices: Array) -> Self:
        """Only these vertices, by mask or index."""
        return replace(
            self, xy=self.xy[vertices], ring=self.ring[vertices], fixed=self.fixed[vertices]
        )

    def divided(self, pieces: Ints) -> Self:
        """With each edge cut into this many equal pieces."""
        edge = np.repeat(np.arange(len(pieces)), pieces)
        along = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge]) / pieces[edge]
        return replace(self.select(edge), xy=self.xy[edge] + along[:, None] * self.edges[edge])

    def pinches(self) -> Floats:
        """The vertices that lie on an edge other than their own two."""
        vertex, edge = shapely.STRtree(self._lines).query(shapely.points(self.xy), "intersects")
        return np.unique(self.xy[vertex[(vertex != edge) & (vertex != self.after[edge])]], axis=0)

    def narrows(self, reach: Floats) -> tuple[Ints, Ints, Floats, Floats]:
        """Vertices within `reach` of an edge that faces them, across land or water.

        Returns the vertex, the edge, how far along the edge its nearest point is, and the
        vector from there to the vertex.
        """
        boxes = shapely.box(*(self.xy - reach[:, None]).T, *(self.xy + reach[:, None]).T)
        vertex, edge = shapely.STRtree(self._lines).query(boxes)
        offset = self.xy[vertex] - self.xy[edge]
        along = np.clip((offset * self.edges[edge]).sum(axis=1) / self.lengths[edge] ** 2, 0, 1)
        gap = offset - along[:, None] * self.edges[edge]
        travelled = np.cumsum(self.lengths) - self.lengths
        path = np.abs(travelled[vertex] - travelled[edge] - along * self.lengths[edge])
        path = np.minimum(path, np.bincount(self.ring, self.lengths)[self.ring[edge]] - path)
        path[self.ring[vertex] != self.ring[edge]] = np.inf
        near = (vertex != edge) & (vertex != self.after[edge])
        near &= (norm(gap) < np.minimum(reach[vertex], path / 2)) & (norm(gap) > 0)
        return vertex[near], edge[near], along[near], gap[near]

    def may_move(self, target: Floats, move: Ints) -> Array:
        """Which vertices can go to `target` without an edge sweeping over another.

        Vertices with the same `move` number go together or not at all; -1 stays put.
        """
        own = np.maximum(move, move[self.after])
        moving = np.flatnonzero(own >= 0)
        ahead = self.after[moving]
        corners = np.stack([self.xy[moving], self.xy[ahead], target[ahead], target[moving]], axis=1)
        swept = self._lines.copy()
        swept[moving] = shapely.convex_hull(shapely.linestrings(corners))
        one, other = shapely.STRtree(swept).query(swept[moving])
        one = moving[one]
        merging = (own[one] == own[other]) & (self.ring[one] == self.ring[other])
        suspect = self._apart(one, other) & ~merging
        one, other = one[suspect], other[suspect]
        blocked = one[shapely.intersects(swept[one], swept[other])]
        allowed = (move >= 0) & ~np.isin(move, np.r_[move[blocked], move[self.after[blocked]]])
        moved = replace(self, xy=np.where(allowed[:, None], target, self.xy))
        return np.asarray(allowed & (moved.areas * self.areas > 0)[self.ring])

    def shifted(self, shift: Floats) -> Self:
        """With each free vertex shifted, unless the coast would cross itself."""
        wanted = ~self.fixed & (norm(shift) > 0)
        if not wanted.any():
            return self
        target = self.xy + shift * wanted[:, None]
        allowed = self.may_move(target, np.where(wanted, np.arange(len(shift)), -1))
        return replace(self, xy=np.where(allowed[:, None], target, self.xy))
