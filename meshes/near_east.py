"""The map of the sheep example: derive its coast and landscape, or mesh it at any size.

    python meshes/near_east.py mesh --size 12 --out near_east.xdmf
    python meshes/near_east.py derive LAND_10M.json WORLD_50M.json ALTITUDE.h5

The derived files ship with dkfem. README.md, beside this script, says where the sources are.
"""

import argparse
import json
import tomllib
from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import rasterio.features
import shapely
from natural_earth import PER_DEGREE, elevation_in, land_in, read_layer, write_bytes
from scipy import ndimage

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"
BOUNDS = WEST, SOUTH, EAST, NORTH = 14, 26, 57, 50  # a degree beyond the model's clip box
PIXEL_KM = np.array([1, np.cos(np.radians(38))]) * 111.2 / PER_DEGREE  # north, east; mid-map
GRID = rasterio.Affine(1 / PER_DEGREE, 0, WEST, 0, -1 / PER_DEGREE, NORTH)
DIFFUSIVITY = 50  # km² a year: σ²/2 in sheep.toml
SALT_LAKES = {"Van": (42.9, 38.6), "Urmia": (45.5, 37.6), "Tuz": (33.4, 38.8), "Dead": (35.5, 31.6)}


def coast(path):
    """The land in the box, to about 500 m."""
    return shapely.set_precision(land_in(path, BOUNDS).simplify(0.005), 0.001)


def distance_to(geometries, shape):
    """Kilometres from each pixel to the nearest of the geometries."""
    touched = rasterio.features.rasterize(geometries, shape, transform=GRID, all_touched=True)
    return ndimage.distance_transform_edt(touched == 0, sampling=PIXEL_KM)


def blurred(values, km):
    return ndimage.gaussian_filter(values, km / PIXEL_KM)


def landscape(land, water_path, elevation_path):
    """The potential V in km² a year: 0 on watered plains, up to 2 D on dry or rugged heights.

    The weights are illustrative. Without rainfall data, nearness to the sea stands in for rain.
    """
    height = elevation_in(elevation_path, BOUNDS)
    lakes = read_layer(water_path, "lakes")
    salty = shapely.distance(lakes, shapely.MultiPoint(list(SALT_LAKES.values()))) < 0.1
    fresh = distance_to([*read_layer(water_path, "rivers"), *lakes[~salty]], height.shape)
    shore = distance_to([shapely.box(*land.bounds).difference(land)], height.shape)

    dry = (1 - np.exp(-fresh / 200)) * (1 - 0.5 * np.exp(-shore / 100))
    high = np.clip((height - 1000) / 2000, 0, 1)
    relief = np.sqrt(blurred((height - blurred(height, 15)) ** 2, 15))
    rugged = np.clip(relief / 400, 0, 1)
    cost = blurred(1.6 * dry + 0.6 * high + 0.4 * rugged, 20)
    return DIFFUSIVITY * np.clip(cost, 0, 2)


def derive(args):
    land = coast(args.land)
    outline = json.dumps(shapely.geometry.mapping(land), separators=(",", ":"))
    (args.out / "sheep_coast.geojson").write_text(outline + "\n")

    potential = landscape(land, args.water, args.elevation)
    write_bytes(args.out / "sheep_landscape.tif", potential, GRID, 0.5, "km2/year")


def mesh(args):
    options = tomllib.loads((EXAMPLES / "sheep.toml").read_text(encoding="utf-8"))["domain"]
    options["size"] = args.size or options["size"]
    domain = dkfem.Domain.from_file(EXAMPLES / options.pop("file"), **options)
    print(*domain.notes, sep="\n")
    print(f"{len(domain.points):,} nodes on {domain.measure:,.0f} km²")
    domain.write(args.out)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("mesh", help="mesh the coast that ships with dkfem")
    command.add_argument("--size", type=float, help="in km (default: as in sheep.toml)")
    command.add_argument("--out", type=Path, default="near_east.xdmf")
    command.set_defaults(run=mesh)
    command = commands.add_parser("derive", help="derive the coast and landscape again")
    for source in ("land", "water", "elevation"):
        command.add_argument(source, type=Path)
    command.add_argument("--out", type=Path, default=EXAMPLES, help="a folder")
    command.set_defaults(run=derive)
    args = parser.parse_args()
    try:
        args.run(args)
    except (dkfem.DkfemError, OSError, pyogrio.errors.DataSourceError) as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
