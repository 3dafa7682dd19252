"""The map of the Neolithic example, and its simulated dates.

    python meshes/europe.py derive LAND_10M.json WORLD_50M.json ALTITUDE.h5
    python meshes/europe.py dates

The files ship with dkfem. README.md, beside this script, says where the sources are.
"""

import argparse
from pathlib import Path

import numpy as np
import shapely
from natural_earth import land_in, read_layer, write_heights, write_shape
from scipy.spatial.distance import cdist

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"
BOUNDS = WEST, SOUTH, EAST, NORTH = -11, 31, 41, 62
TUNIS = shapely.Point(10, 36)
LEAST_ISLAND, LEAST_NECK = 0.02, 0.04  # in square degrees and degrees: about 200 km² and 4 km


def coast(path):
    """Europe and the Near East, without Africa, fjords, lagoons and islets."""
    parts = shapely.get_parts(land_in(path, BOUNDS))
    parts = parts[(shapely.area(parts) > LEAST_ISLAND) & (shapely.bounds(parts)[:, 3] > 34)]
    land = shapely.union_all(parts[~shapely.contains(parts, TUNIS)]) - shapely.box(20, 30, 34, 32)
    rounded = land.buffer(LEAST_NECK).buffer(-2 * LEAST_NECK).buffer(LEAST_NECK).simplify(0.02)
    parts = shapely.get_parts(rounded)
    return shapely.MultiPolygon([shapely.Polygon(p.exterior) for p in parts if p.area > 0.01])


def derive(args):
    land = coast(args.land)
    write_shape(args.out / "neolithic_coast.geojson", land)
    others = shapely.get_parts(land_in(args.land, BOUNDS).difference(land.buffer(0.1)))
    others = shapely.MultiPolygon(list(others[shapely.bounds(others)[:, 1] < SOUTH + 0.1]))
    write_shape(args.out / "neolithic_africa.geojson", others.simplify(0.03))
    rivers = shapely.union_all(read_layer(args.water, "rivers")).intersection(land)
    write_shape(args.out / "neolithic_rivers.geojson", shapely.line_merge(rivers).simplify(0.04))
    write_heights(args.out / "neolithic_height.tif", args.elevation, BOUNDS, 2)


def dates(args):
    """One run at the file's values, at random lowland sites, with errors like the real ones."""
    rng, model = np.random.default_rng(1), dkfem.Model.from_file(EXAMPLES / "neolithic.toml")
    domain, arrival = model.domain, dkfem.simulator(model, "arrival_map:farmer")(seed=1)
    lon, lat = domain.unproject(domain.points).T
    weights = domain.node_measure * np.exp(-model.field_at("height") / 700) * np.isfinite(arrival)
    weights *= (lon < 28) & (lat < 59) & (model.field_at("to_coast") > 0)
    nodes = rng.choice(len(lon), 600, replace=False, p=weights / weights.sum())
    smooth = np.exp(-cdist(domain.points[nodes], domain.points[nodes]) / 200)
    errors = rng.multivariate_normal(np.zeros(600), 300**2 * smooth + 400**2 * np.eye(600))
    rows = zip(lon[nodes], lat[nodes], 1950 - (arrival[nodes] + 300 + errors), strict=True)
    lines = [
        "# Simulated by meshes/europe.py from neolithic.toml. These are not real sites or dates.",
        "longitude,latitude,cal_bp",
        *(f"{x:.2f},{y:.2f},{age:.0f}" for x, y, age in rows),
    ]
    (args.out / "neolithic_dates.csv").write_text("\n".join(lines) + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=EXAMPLES, help="a folder")
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("derive", help="derive the coast, rivers and heights")
    for source in ("land", "water", "elevation"):
        command.add_argument(source, type=Path)
    command.set_defaults(run=derive)
    commands.add_parser("dates", help="simulate the dates").set_defaults(run=dates)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
