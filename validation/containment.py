"""No agent leaves the Near East or crosses water, in 10⁸ agent-steps.

Every step is checked without the particle method's geometry. Its random part is read from a twin
run with the same seed in open space, and its drift is worked out here. Shapely then mirrors the
step at the coast. A mirrored path stays on land, so the agent must end where that path does.
One agent in twenty takes steps several cells long.
"""

import argparse
from pathlib import Path

import numpy as np
import shapely
from mpi4py import MPI

import dkfem
from dkfem.methods.particles import Particles

SHEEP = Path(dkfem.__file__).parent / "examples" / "sheep.toml"
COUNTS = {"usual": 9500, "long": 500}  # few enough to keep their order
TOLERANCE = 1e-6  # km
ON_EDGE = 1e-8  # a barycentric coordinate


class Coast:
    """The land and its shore as shapely sees them, from the triangles alone."""

    def __init__(self, domain, pixel):
        self.land = shapely.coverage_union_all(shapely.polygons(domain.points[domain.cells]))
        shapely.prepare(self.land)
        rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(self.land)))
        self.segments = np.concatenate([np.stack([r[:-1], r[1:]], axis=1) for r in rings])
        self.tree = shapely.STRtree(shapely.linestrings(self.segments))
        self.origin, self.pixel = domain.points.min(axis=0), pixel
        shape = (np.ptp(domain.points, axis=0) // pixel + 1).astype(int)
        centres = self.origin + pixel * (np.indices(shape).reshape(2, -1).T + 0.5)
        nearest = self.tree.query_nearest(
            shapely.points(centres), return_distance=True, all_matches=False
        )
        self.clearance = nearest[1].reshape(shape) - pixel / np.sqrt(2)

    def within_reach(self, points, steps):
        """The indices of steps that may be long enough to meet the shore."""
        i, j = ((points - self.origin) / self.pixel).astype(int).T
        return np.flatnonzero(np.hypot(*steps.T) >= self.clearance[i, j])

    def mirror(self, points, steps):
        """Where the steps end, and how many reflections they took."""
        p, q, last = points.copy(), points + steps, np.full(len(points), -1)
        going, reflections = np.arange(len(p)), 0
        while len(going):
            rays, walls = self.tree.query(shapely.linestrings(np.stack([p[going], q[going]], 1)))
            rays = going[rays]
            a, b = self.segments[walls].transpose(1, 0, 2)
            v, side, offset = q[rays] - p[rays], b - a, a - p[rays]
            t, u = cross(offset, side) / cross(v, side), cross(offset, v) / cross(v, side)
            hits = np.flatnonzero((t >= 0) & (t < 1) & (u >= 0) & (u <= 1) & (walls != last[rays]))
            hits = hits[np.argsort(t[hits])]
            going, first = np.unique(rays[hits], return_index=True)
            hits = hits[first]
            p[going] += t[hits, None] * v[hits]
            rest, side = q[going] - p[going], side[hits]
            share = (rest * side).sum(axis=1) / (side * side).sum(axis=1)
            q[going] = p[going] + 2 * share[:, None] * side - rest
            last[going], reflections = walls[hits], reflections + len(going)
        return q, reflections


def cross(a, b):
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def started(domain, potential, sigma, time, near=None):
    species = {
        "usual": dkfem.Species(COUNTS["usual"], near=near, sigma=sigma),
        "long": dkfem.Species(COUNTS["long"], near=near, sigma=6 * sigma),
    }
    model = dkfem.Model(domain, potential=potential, species=species, time=time)
    stepper = Particles(model, 1, MPI.COMM_SELF)
    stepper.start([0])
    return stepper


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agent-steps", type=float, default=1e8)
    agents = sum(COUNTS.values())
    steps = int(np.ceil(parser.parse_args().agent_steps / agents))

    sheep = dkfem.Model.from_file(SHEEP)
    domain, dt, potential = sheep.domain, 2.0, sheep.potential_at(0, 0)
    # In the paper's step every move is straight, near doors too.
    time, coast = dkfem.Time(steps * dt, dt, order=1), Coast(domain, domain.size / 3)
    corners, heights = domain.points[domain.cells], potential[domain.cells, None]
    drift = -dt * np.linalg.solve(corners[:, 1:] - corners[:, :1], heights[:, 1:] - heights[:, :1])

    space = dkfem.Domain.rectangle((-1e6, -1e6), (1e6, 1e6), 1e6)
    walled = started(domain, potential, sheep.sigmas[0], time)
    free = started(space, 0, sheep.sigmas[0], time, near=(1e3, 2e3))

    points, worst, at_sea, astray, reflections = walled.positions(0)[0], 0.0, 0, 0, 0
    for index in range(steps):
        before = free.positions(0)[0]
        free.step(index)
        cells, weights = domain.locate(points)
        # On an edge the drift of either cell is right, so take the one that the agent is filed in.
        if (on_edge := weights < ON_EDGE).any():
            cells = np.where(on_edge.any(axis=1), walled.state()["cell"], cells)
        step = free.positions(0)[0] - before + drift[cells, :, 0]
        expected, near = points + step, coast.within_reach(points, step)
        expected[near], count = coast.mirror(points[near], step[near])
        walled.step(index)
        points = walled.positions(0)[0]
        error = np.hypot(*(points - expected).T)
        worst, astray = max(worst, error.max()), astray + (~(error < TOLERANCE)).sum()
        at_sea += (~shapely.intersects_xy(coast.land, *points[near].T)).sum()
        reflections += count

    print(
        f"In {steps * agents:,} moves with {reflections:,} reflections at the coast, {at_sea} "
        f"agents ended in the water and {astray} left the mirrored path."
    )
    return int(at_sea + astray > 0)


if __name__ == "__main__":
    raise SystemExit(main())
