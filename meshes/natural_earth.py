"""Reading the sources of the maps. README.md, beside this script, says where they are."""

import json

import h5py
import numpy as np
import pyogrio
import rasterio
import shapely

PER_DEGREE = 12  # pixels, as in the elevation data


def read_layer(path, layer):
    """The single parts of a TopoJSON layer."""
    return shapely.get_parts(shapely.from_wkb(pyogrio.raw.read(path, layer=layer)[2], "fix"))


def land_in(path, bounds):
    """That within (west, south, east, north), in Europe, Asia or Africa."""
    parts, box = read_layer(path, "land"), shapely.box(*bounds)
    # Eurasia's ring jumps across the date line, in the far east: put those vertices past 180°.
    parts = shapely.transform(parts, lambda xy: xy + np.outer(xy[:, 0] < -160, (360, 0)))
    parts = parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]
    parts = parts[
        (shapely.bounds(parts)[:, 0] > -30) & shapely.intersects(shapely.envelope(parts), box)
    ]
    land = shapely.union_all(shapely.make_valid(parts, method="structure", keep_collapsed=False))
    return land.intersection(box)


def elevation_in(path, bounds):
    """Metres above the sea, which counts as 0, from the north-west corner."""
    west, south, east, north = bounds
    rows = slice((90 - north) * PER_DEGREE, (90 - south) * PER_DEGREE)
    columns = slice((180 + west) * PER_DEGREE, (180 + east) * PER_DEGREE)
    with h5py.File(path) as file:
        stored = file["Altitude"][rows, columns]
    return np.where(stored == 255, 0, 28.0 * stored - 450)


def write_bytes(path, values, grid, scale, unit):
    """A small GeoTIFF in longitude and latitude, of whole multiples of `scale`."""
    stored = np.round(values / scale).astype("uint8")
    layout = {"height": len(stored), "width": stored.shape[1], "count": 1, "dtype": "uint8"}
    where = {"crs": "EPSG:4326", "transform": grid}
    with rasterio.open(path, "w", compress="deflate", predictor=2, **layout, **where) as file:
        file.write(stored, 1)
        file.scales, file.units = [scale], [unit]


def write_heights(path, source, bounds, coarser):
    """Metres above the sea, with so many pixels of the source along each side of one of ours."""
    height, side = elevation_in(source, bounds).clip(0), coarser / PER_DEGREE
    height = height.reshape(len(height) // coarser, coarser, -1, coarser).mean(axis=(1, 3))
    write_bytes(path, height, rasterio.Affine(side, 0, bounds[0], 0, -side, bounds[3]), 25, "m")


def write_shape(path, shape):
    """GeoJSON, to about a kilometre."""
    text = json.dumps(shapely.geometry.mapping(shapely.set_precision(shape, 0.01)))
    path.write_text(text.replace(" ", "") + "\n")
