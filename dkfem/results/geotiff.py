"""Export a nodal field as a GeoTIFF map."""

from numbers import Real

import numpy as np

from dkfem.domain import Domain
from dkfem.results.fields import Sampler
from dkfem.results.files import PathLike, replacing
from dkfem.support.arrays import Floats
from dkfem.support.errors import DkfemError
from dkfem.support.limits import check_limit

_PIXELS_AT_ONCE = 1_000_000


def write_geotiff(
    domain: Domain, values: Floats, path: PathLike, pixel: float | None, description: str
) -> None:
    """Sample `values` at the centres of square pixels, in the domain's own projection."""
    from rasterio.io import MemoryFile
    from rasterio.transform import Affine

    if domain.dimension != 2:
        raise DkfemError(f"A GeoTIFF is a 2D map, and the domain is {domain.dimension}D. Use XDMF.")
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    if pixel is None:
        longest = (high - low).max()
        pixel = float(np.clip(domain.size / 2, longest / 4000, longest / 200))
    if not (isinstance(pixel, Real) and 0 < pixel < np.inf):
        raise DkfemError(f"The pixel is {pixel!r}. Give its side as a positive length.")
    shape = np.ceil((high - low) / pixel)
    size = 4 * float(shape[0]) * float(shape[1])
    cause = f"Pixels of {pixel:g} {domain.unit or 'units'} make a map of {size:.3g} bytes"
    check_limit("output_bytes", size, cause, "Use larger pixels")

    width, height = map(int, shape)
    x, y = low[0] + pixel * (np.arange(width) + 0.5), high[1] - pixel * (np.arange(height) + 0.5)
    image, rows = np.empty((height, width), np.float32), max(1, _PIXELS_AT_ONCE // width)
    for top in range(0, height, rows):
        centres = np.stack(np.meshgrid(x, y[top : top + rows]), axis=-1)
        image[top : top + rows] = Sampler(domain, centres)(values)
    with MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=width,
            height=height,
            count=1,
            dtype="float32",
            nodata=np.nan,
            crs=domain.crs,
            transform=Affine(pixel, 0, low[0], 0, -pixel, high[1]),
            compress="deflate",
        ) as raster:
            raster.write(image, 1)
            raster.set_band_description(1, description)
        with replacing(path) as scratch:
            scratch.write_bytes(memory.read())
