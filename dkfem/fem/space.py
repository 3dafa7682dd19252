"""The DOLFINx mesh and the piecewise linear space of a domain."""

from mpi4py import MPI  # isort: skip  (it loads the MPI library that DOLFINx links to)

import basix.ufl
import numpy as np
from dolfinx import fem, graph, mesh

from dkfem.arrays import Ints
from dkfem.domain import Domain
from dkfem.errors import DkfemError

_CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}


def function_space(domain: Domain, comm: MPI.Intracomm) -> tuple[fem.FunctionSpace, Ints]:
    """The P1 space on `comm`, and for each local dof, owned then ghost, its node in `domain`.

    The mesh has the domain's coordinates, and no ghost cells.
    """
    element = basix.ufl.element(
        "Lagrange", _CELL_NAMES[domain.dimension], 1, shape=(domain.dimension,)
    )
    cells = domain.cells[local_cells(domain, comm)].astype(np.int64)
    points = np.array_split(domain.points, comm.size)[comm.rank].copy()

    def stay(*_: object) -> object:
        return graph.adjacencylist(np.full((len(cells), 1), comm.rank, np.int32))._cpp_object

    grid = mesh.create_mesh(comm, cells, element, points, stay if comm.size > 1 else None)
    space = fem.functionspace(grid, ("Lagrange", 1))
    index_map = space.dofmap.index_map
    nodes = np.empty(index_map.size_local + index_map.num_ghosts, np.int64)
    nodes[space.dofmap.list] = grid.geometry.input_global_indices[grid.geometry.dofmaps[0]]
    return space, nodes


def local_cells(domain: Domain, comm: MPI.Intracomm) -> Ints:
    """This rank's cells: an equal piece of the domain's space-filling curve."""
    count = len(domain.cells)
    if comm.size == 1:
        return np.arange(count)
    if comm.size > count:
        raise DkfemError(
            f"The mesh has {count} cells, too few to split over {comm.size} ranks. "
            "Use fewer ranks or a finer mesh."
        )
    position = np.argsort(domain.ordering)[domain.cells].min(axis=1)
    return np.array_split(np.argsort(position, kind="stable"), comm.size)[comm.rank]
