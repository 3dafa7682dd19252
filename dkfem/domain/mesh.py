"""The arrays and queries that the other layers need of a mesh. `Domain` adds the public part.

A node's region is its median-dual cell, or control volume: the points of the cells round it where
its own barycentric coordinate is the largest.
"""

import hashlib
from functools import cached_property
from typing import Any, Self

import numpy as np

from dkfem.domain import geometry, topology
from dkfem.domain.locate import Locator, build_locator, hilbert_keys, locate
from dkfem.support.arrays import Floats, Ints, frozen
from dkfem.support.errors import DkfemError


class Mesh:
    """Read-only arrays, whole on every rank. Those that are derived are made on first use."""

    points: Floats
    cells: Ints
    neighbours: Ints
    """The cell across the facet opposite each corner, or -1 at the boundary."""
    backdrop: Floats | None = None
    """What pictures show round it, as `outline.backdrop` describes."""
    clip_edge: Floats | None = None
    """The edge of the box that it was clipped to, as segments by (segment, end, axis)."""
    users_function: tuple[Any, Ints] | None = None
    """A function on the DOLFINx mesh that it came from, if any, and the node of each local dof."""

    def __getstate__(self) -> dict[str, Any]:
        """DOLFINx's objects cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "users_function"}

    def on(self, backdrop: Floats | None, clip_edge: Floats | None = None) -> Self:
        """Give a mesh that has just been made its backdrop, and the edge of its clip."""
        vars(self)["clip_edge"] = None if clip_edge is None else frozen(clip_edge)
        vars(self)["backdrop"] = None if backdrop is None else frozen(backdrop)
        return self

    @cached_property
    def cell_measure(self) -> Floats:
        """The length, area or volume of each cell."""
        return frozen(geometry.signed_measure(self.points, self.cells))

    @cached_property
    def node_component(self) -> Ints:
        """The connected piece that each node is in, counted from 0."""
        return frozen(topology.label_components(self.cells, len(self.points)))

    @cached_property
    def cell_size(self) -> Floats:
        """The longest edge of each cell."""
        return frozen(geometry.edge_lengths(self.points, self.cells).max(axis=1))

    @cached_property
    def boundary_facets(self) -> Ints:
        """The nodes of each facet on the boundary. In 2D the domain is to the left of each."""
        return frozen(topology.facet_nodes(self.cells, self.neighbours < 0))

    @cached_property
    def gradients(self) -> Floats:
        """The gradients of the barycentric coordinates, with shape (cell, corner, axis)."""
        return frozen(geometry.barycentric_gradients(self.points, self.cells))

    @cached_property
    def ordering(self) -> Ints:
        """The nodes sorted by component, then along a Hilbert curve."""
        order = np.lexsort((hilbert_keys(self.points), self.node_component))
        return frozen(order.astype(np.int32))

    @cached_property
    def cell_ordering(self) -> Ints:
        """The cells, sorted by their first node in `ordering`."""
        return frozen(np.argsort(np.argsort(self.ordering)[self.cells].min(axis=1), kind="stable"))

    @cached_property
    def digest(self) -> str:
        """A hash of the points and cells."""
        digest = hashlib.sha256(repr((self.points.shape, self.cells.shape)).encode())
        digest.update(self.points.data)
        digest.update(self.cells.data)
        return digest.hexdigest()[:16]

    @cached_property
    def locator(self) -> Locator:
        """The search structure that compiled code passes to `locate.find_cell`."""
        longest = float(self.cell_size.max())
        return build_locator(self.points, self.cells, self.gradients, self.neighbours, longest)

    def _positions(self, points: Any) -> Floats:
        d = self.points.shape[1]
        remedy = f"Give an array of numbers with shape (points, {d})."
        try:
            array = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise DkfemError(f"The positions are not coordinates. {remedy}") from error
        if array.size and array.shape[-1:] != (d,) and not (d == 1 and array.ndim < 2):
            raise DkfemError(f"The positions have shape {array.shape} in a {d}D domain. {remedy}")
        return np.require(array.reshape(-1, d), requirements=["C", "W"])

    def locate(self, points: Any) -> tuple[Ints, Floats]:
        """The cell of each point and its barycentric coordinates there; -1 and zeros outside."""
        return locate(self.locator, self._positions(points))

    def nearest_node(self, points: Any) -> Ints:
        """The node whose region holds each point, or the closest one for a point outside."""
        points = self._positions(points)
        cell, weights = self.locate(points)
        nodes = self.cells[cell, weights.argmax(axis=1)]
        if (cell < 0).any():
            from scipy.spatial import KDTree

            if not (np.abs(points) < 1e150).all():
                raise DkfemError("A position is NaN or infinite. Give finite coordinates.")
            nodes[cell < 0] = KDTree(self.points).query(points[cell < 0])[1]
        return nodes
