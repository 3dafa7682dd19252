"""Free mean squared displacement under the hop weights, on good and bad meshes.

The law of one agent is evolved exactly from each of the ten nodes furthest from the boundary,
until its standard deviation is a 3.6th of that distance. The table gives the worst error over
those starts and the axes, with negative weights set to zero and with dkfem's weights.
"""

import sys
import time
from pathlib import Path

import numpy as np

from dkfem.fem.forms import mass_and_stiffness
from dkfem.fem.weights import TOLERANCE, hop_weights
from dkfem.fem.weights_moments import adjacency

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from spreading import cube, displacement_error, mapped


def meshes():
    square, solid = cube(2, 1 / 40), cube(3, 1 / 18)
    yield "triangles", square
    yield "triangles, graded 1:4", cube(2, 1 / 40, 1.2)
    yield "triangles, sheared 56°", mapped(square, [[1, 1.5], [0, 1]])
    yield "triangles, stretched 5×", mapped(square, np.diag([5, 1]))
    yield "tetrahedra", solid
    yield "tetrahedra, fine", cube(3, 1 / 29)
    yield "tetrahedra, graded 1:4", cube(3, 1 / 20, 1.2)
    yield "tetrahedra, sheared 45°", mapped(solid, [[1, 1, 0], [0, 1, 0.5], [0, 0, 1]])
    yield "tetrahedra, stretched 3×", mapped(solid, np.diag([3, 1, 1]))


def main():
    print(f"{'mesh':26}{'nodes':>7}{'zeroed':>9}{'dkfem':>8}{'estimate':>10}{'set-up':>8}")
    for name, domain in meshes():
        zeroed = (-mass_and_stiffness(domain)[1]).maximum(0)
        start = time.process_time()
        hops = hop_weights(domain)
        seconds = time.process_time() - start
        error = displacement_error(domain, adjacency(hops.edges, hops.weights, zeroed.shape[0]))
        print(
            f"{name:26}{len(domain.points):7}{displacement_error(domain, zeroed):9.1%}"
            f"{error:8.1%}{hops.error:10.1%}{seconds:7.1f}s"
        )
        if error > TOLERANCE[domain.dimension]:
            raise SystemExit(f"The error on {name} is too large.")


if __name__ == "__main__":
    main()
