"""A + B -> 2 B on a lattice, event by event, with SpatialPy's next-subvolume method."""

import resource
from pathlib import Path

import exchange
import numpy as np
import spatialpy

case = exchange.case()
points, spacing = np.array(case["points"]), case["spacing"]

# SpatialPy's hop rates come from a smoothing kernel that is normalised for 3D. This is the
# diffusivity along x that they give in a plane, for a diffusion coefficient of 1.
reach = 2.2 * spacing
middle = points[np.abs(points[:, 0] - np.median(points[:, 0])) < 0.6 * spacing]
apart = middle[:, None] - points
r = np.linalg.norm(apart, axis=2)
hops = (
    50.134
    * spacing**2
    * np.maximum(reach - r, 0) ** 2
    / reach**7
    / (1 + 0.01 * (reach / (r + 1e-99)) ** 2)
)
unit_diffusivity = (hops * apart[..., 0] ** 2).sum(axis=1).mean() / 2

domain = spatialpy.Domain(0, *([0, side] for side in points.max(axis=0) + spacing), (0, 0))
for x, y in points:
    domain.add_point([x, y, 0], vol=spacing**2, mass=1, type_id=1, nu=1, fixed=True)
model = spatialpy.Model("front")
model.add_domain(domain)
model.staticDomain = True
for name, counts in zip("AB", case["counts"], strict=True):
    model.add_species(spatialpy.Species(name, case["diffusivity"] / unit_diffusivity))
    for (x, y), count in zip(points, counts, strict=True):
        if count:
            model.add_initial_condition(spatialpy.PlaceInitialCondition(name, count, [x, y, 0]))
model.add_parameter(spatialpy.Parameter("k", case["rate"]))
model.add_reaction(spatialpy.Reaction("adopt", {"A": 1, "B": 1}, {"B": 2}, rate="k"))
model.timespan(spatialpy.TimeSpan([0, case["end"]], timestep_size=case["end"] / 100))
solver = spatialpy.Solver(model)
solver.compile()
seeds = iter(range(1, 1000))


def spent():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def trial():
    started = spent()
    result = solver.run(seed=next(seeds), number_of_threads=1, verbose=False)
    seconds = spent() - started
    # It writes one state more than it lists, so the end is found by its file.
    last = max(int(path.stem[6:]) for path in Path(result.result_dir).glob("output?.vtk"))
    state = result.read_step(last)[1]
    return {"seconds": seconds, "totals": [int(state[f"D[{name}]"].sum()) for name in "AB"]}


exchange.serve(trial)
