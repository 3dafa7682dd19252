"""Meshes that are not Delaunay, and the exact spread of an agent that hops on one."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from scipy.spatial import KDTree

from dkfem import Domain
from dkfem.domain.gmsh_session import gmsh_session


def meshed_cube(d, size, grading=0.0):
    """gmsh's mesh of the unit square or cube, with a size that grows along x."""
    with gmsh_session() as gmsh:
        (gmsh.model.occ.addRectangle if d == 2 else gmsh.model.occ.addBox)(0, 0, 0, *[1] * d)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setSizeCallback(lambda _, __, x, *rest: size * (1 + grading * (x - 0.5)))
        gmsh.model.mesh.generate(d)
        tags, points, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElements(d)[2][0].reshape(-1, d + 1)
    return Domain(points.reshape(-1, 3)[np.argsort(tags)], cells - 1)


def mapped(domain, matrix):
    return Domain(domain.points @ np.transpose(matrix), domain.cells)


def displacement_error(domain, links):
    """The worst error in mean squared displacement, over the axes and ten starts far from walls."""
    depth = KDTree(domain.points[np.unique(domain.boundary_facets)]).query(domain.points)[0]
    starts = np.argsort(-depth)[:10]
    variance = (depth[starts].min() / 3.6) ** 2
    generator = (links - sparse.diags_array(links.sum(axis=1))) / domain.node_measure
    masses = np.equal.outer(np.arange(len(depth)), starts).astype(float)
    law = expm_multiply(variance / 2 * generator.tocsr(), masses)
    squares = np.einsum("ns,nsa->sa", law, (domain.points[:, None] - domain.points[starts]) ** 2)
    return np.abs(squares / variance - 1).max()
