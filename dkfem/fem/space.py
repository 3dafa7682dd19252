"""The DOLFINx mesh and the piecewise linear space of a domain."""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, fem, graph, mesh
from dolfinx.cpp.mesh import Mesh_float64, Topology

from dkfem.domain import Domain
from dkfem.support.arrays import Ints
from dkfem.support.errors import DkfemError

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def function_space(domain: Domain, comm: MPI.Intracomm) -> tuple[fem.FunctionSpace, Ints]:
    """The P1 space on `comm`, and for each local dof, owned then ghost, its node in `domain`.

    The mesh has the domain's coordinates, and no ghost cells.
    """
    element = basix.ufl.element(
        "Lagrange", _CELL_NAMES[domain.dimension], 1, shape=(domain.dimension,)
    )
    build = _whole_mesh if comm.size == 1 else _split_mesh
    grid = build(domain, comm, ufl.Mesh(element))
    space = fem.functionspace(grid, ("Lagrange", 1))
    index_map = space.dofmap.index_map
    nodes = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
    nodes[space.dofmap.list] = grid.geometry.input_global_indices[grid.geometry.dofmaps[0]]
    return space, nodes


def _whole_mesh(domain: Domain, comm: MPI.Intracomm, shape: ufl.Mesh) -> mesh.Mesh:
    """The arrays as they are. `create_mesh` would reorder them, which is most of its cost."""
    kind = mesh.to_type(_CELL_NAMES[domain.dimension])
    nodes, cells = np.arange(len(domain.points)), domain.cells.astype(np.int32)
    node_map, cell_map = common.IndexMap(comm, len(nodes)), common.IndexMap(comm, len(cells))
    corners = graph.adjacencylist(cells)._cpp_object
    topology = Topology(kind, node_map, cell_map, corners, np.arange(len(cells)))
    element = fem.coordinate_element(kind, 1)
    geometry = mesh.create_geometry(node_map, cells, element, domain.points.copy(), nodes)
    return mesh.Mesh(Mesh_float64(comm, topology, geometry._cpp_object), shape)


def _split_mesh(domain: Domain, comm: MPI.Intracomm, shape: ufl.Mesh) -> mesh.Mesh:
    """Each rank gets an equal stretch of cells along the domain's space-filling curve."""
    if comm.size > len(domain.cells):
        raise DkfemError(
            f"The mesh has {len(domain.cells)} cells, too few to split over {comm.size} ranks. "
            "Use fewer ranks or a finer mesh."
        )
    own = np.array_split(domain.cell_ordering, comm.size)[comm.rank]
    points = np.array_split(domain.points, comm.size)[comm.rank].copy()

    def stay(*_: object) -> object:
        return graph.adjacencylist(np.full((len(own), 1), comm.rank, np.int32))._cpp_object

    return mesh.create_mesh(comm, domain.cells[own].astype(np.int64), shape, points, stay)
