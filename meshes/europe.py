"""The map of the Neolithic example, and its simulated dates.

    python meshes/europe.py derive LAND_10M.json ALTITUDE.h5
    python meshes/europe.py dates

The files ship with dkfem. README.md, beside this script, says where the sources are.
"""

import argparse
from pathlib import Path

import numpy as np
import shapely
from natural_earth import land_in, write_heights, write_shape
from scipy.spatial.distance import cdist

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"
BOUNDS = WEST, SOUTH, EAST, NORTH = -11, 29, 41, 60
TUNIS, SINAI = shapely.Point(10, 36), shapely.box(32, 28, 34, 32)
STRAITS = shapely.LineString(  # the Dardanelles and the Bosporus, which rounding would close
    [(26.0, 39.95), (26.4, 40.15), (26.7, 40.42), (27.5, 40.7), (28.95, 40.9), (29.2, 41.4)]
)
LEAST_ISLAND, LEAST_NECK = 0.02, 0.04  # in square degrees and degrees: about 200 km² and 4 km


def coast(path):
    """Europe and the Near East, without Africa, fjords, lagoons and islets."""
    parts = shapely.get_parts(land_in(path, BOUNDS) - SINAI)
    parts = parts[(shapely.area(parts) > LEAST_ISLAND) & (shapely.bounds(parts)[:, 3] > 34)]
    land = shapely.union_all(parts[~shapely.contains(parts, TUNIS)]) - STRAITS.buffer(0.06)
    rounded = land.buffer(LEAST_NECK).buffer(-2 * LEAST_NECK).buffer(LEAST_NECK).simplify(0.02)
    parts = shapely.get_parts(rounded)
    return shapely.MultiPolygon([shapely.Polygon(p.exterior) for p in parts if p.area > 0.01])


def northern_shores(land):
    """Those of the Atlantic, the North Sea and the Baltic, from the Gironde northwards."""
    north = shapely.box(WEST, 45.5, 10, NORTH - 0.1) | shapely.box(10, 50, 35, NORTH - 0.1)
    return shapely.line_merge(land.boundary & north).simplify(0.1)


def derive(args):
    land = coast(args.land)
    write_shape(args.out / "neolithic_coast.geojson", land)
    write_shape(args.out / "neolithic_north.geojson", northern_shores(land))
    others = shapely.get_parts(land_in(args.land, BOUNDS).difference(land.buffer(0.1)))
    others = shapely.MultiPolygon(list(others[shapely.bounds(others)[:, 1] < SOUTH + 0.1]))
    write_shape(args.out / "neolithic_africa.geojson", others.simplify(0.03))
    write_heights(args.out / "neolithic_height.tif", args.elevation, BOUNDS, 2)


def dates(args):
    """One run at the file's values, at random lowland sites, with delays like the real ones."""
    rng, model = np.random.default_rng(1), dkfem.Model.from_file(EXAMPLES / "neolithic.toml")
    domain, arrival = model.domain, dkfem.simulator(model, "arrival_map:farmer")(seed=1)
    lon, lat = domain.unproject(domain.points).T
    weights = domain.node_measure * np.exp(-model.field_at("height") / 700) * np.isfinite(arrival)
    weights[domain.boundary_facets] = 0  # rounding could put a site on the shore into the sea

    def sites(count, where):
        return rng.choice(len(lon), count, replace=False, p=weights * where / (weights @ where))

    nodes = np.r_[sites(500, (lon < 28) & (lat < 59)), sites(40, (lon > 30) & (lat < 40))]
    smooth = np.exp(-cdist(domain.points[nodes], domain.points[nodes]) / 200)
    covariance = 150**2 * smooth + 150**2 * np.eye(len(nodes))
    errors = rng.multivariate_normal(np.zeros(len(nodes)), covariance)
    years = arrival[nodes] + rng.exponential(450, len(nodes)) + errors
    rows = zip(lon[nodes], lat[nodes], 1950 - years, strict=True)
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
    command = commands.add_parser("derive", help="derive the coasts and heights")
    for source in ("land", "elevation"):
        command.add_argument(source, type=Path)
    command.set_defaults(run=derive)
    commands.add_parser("dates", help="simulate the dates").set_defaults(run=dates)
    args = parser.parse_args()
    args.run(args)


if __name__ == "__main__":
    main()
