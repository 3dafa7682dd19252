"""Mesh the cytoplasm of a budding yeast cell, in micrometres, for the yeast example."""

import argparse
from pathlib import Path

from dkfem import Domain
from dkfem.domain.gmsh_session import gmsh_session

SHIPPED = Path(__file__).resolve().parent.parent / "dkfem" / "examples" / "yeast_cell.vtu"


def cytoplasm(size: float) -> Domain:
    """A mother cell and its bud, which overlap in a neck, less the nucleus."""
    with gmsh_session({"Mesh.MeshSizeMin": size, "Mesh.MeshSizeMax": size}) as gmsh:
        shapes = gmsh.model.occ
        mother, bud = shapes.addSphere(0, 0, 0, 2.5), shapes.addSphere(3.2, 0, 0, 1.7)
        cell, _ = shapes.fuse([(3, mother)], [(3, bud)])
        shapes.cut(cell, [(3, shapes.addSphere(-0.2, 0.3, 0, 1.0))])
        shapes.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.renumberNodes()
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        _, corners = gmsh.model.mesh.getElementsByType(4)
    points = coordinates.reshape(-1, 3)[tags.argsort()]
    return Domain(points.round(4), corners.reshape(-1, 4).astype(int) - 1, unit="µm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=float, default=0.6, help="the length of a cell's edge")
    parser.add_argument("--out", type=Path, default=SHIPPED, help="default: the example's mesh")
    args = parser.parse_args()
    domain = cytoplasm(args.size)
    domain.write(args.out)
    print(domain.summary())
