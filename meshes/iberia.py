"""The map of the tutorial, and its simulated sites.

    python meshes/iberia.py LAND_10M.json ALTITUDE.h5

The files ship with dkfem. README.md, beside this script, says where the sources are.
"""

import argparse
from pathlib import Path

import numpy as np
from natural_earth import land_in, write_heights, write_shape

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"
BOUNDS = -11, 34, 6, 45
SITES = 120
TRUTH = {"parameters.distance": 50, "parameters.highland": 800}


def sites():
    """One run, seen at random lowland sites some time after the arrival, with dating errors."""
    rng, model = np.random.default_rng(1), dkfem.Model.from_file(EXAMPLES / "iberia.toml", TRUTH)
    domain, arrival = model.domain, dkfem.simulator(model, "arrival_map:farmer")(seed=1)
    weights = domain.node_measure * np.exp(-model.field_at("height") / 2000) * np.isfinite(arrival)
    weights[domain.boundary_facets] = 0
    nodes = rng.choice(len(weights), SITES, replace=False, p=weights / weights.sum())
    errors = rng.integers(3, 10, SITES) * 10
    ages = 1950 - rng.normal(arrival[nodes] + rng.exponential(100, SITES), errors)
    rows = zip(*domain.unproject(domain.points[nodes]).T, ages, errors, strict=True)
    lines = [
        "# Simulated by meshes/iberia.py. These are not real sites or dates.",
        "name,longitude,latitude,cal_bp,error",
        *("Site {},{:.2f},{:.2f},{:.0f},{}".format(k, *row) for k, row in enumerate(rows, 1)),
    ]
    (EXAMPLES / "iberia_sites.csv").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("land", type=Path)
    parser.add_argument("elevation", type=Path)
    args = parser.parse_args()
    write_shape(EXAMPLES / "iberia_land.geojson", land_in(args.land, BOUNDS).simplify(0.02))
    write_heights(EXAMPLES / "iberia_height.tif", args.elevation, BOUNDS, 1)
    sites()
