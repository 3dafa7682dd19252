"""Make up the islands and the forest of the example `invasion`."""

import json
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).resolve().parent.parent / "dkfem" / "examples"
# The centre and the half axes, in km
ISLANDS = ((32, 25, 26, 15), (71, 42, 6, 4.5), (74, 13, 7, 6))


def coast(island: tuple[float, ...], rng: np.random.Generator) -> list[list[float]]:
    """An ellipse with capes and bays."""
    angle = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    waves = [0.22 / k * np.sin(k * angle + rng.uniform(0, 2 * np.pi)) for k in range(3, 10)]
    ring = (1 + sum(waves))[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    points = (island[:2] + ring * island[2:]).round(2).tolist()
    return [*points, points[0]]


def forest(rng: np.random.Generator) -> str:
    """Patches of about 15 km, as an ESRI grid of 2 km."""
    y, x = 2 * np.mgrid[26:0:-1, :44]
    waves = rng.normal(0, [0.2, 0.2, 9], (12, 3))
    cover = 1 / (1 + np.exp(-0.3 - 0.8 * sum(np.sin(a * x + b * y + c) for a, b, c in waves)))
    rows = (" ".join(f"{value:.2f}" for value in row) for row in cover)
    return "ncols 44\nnrows 26\nxllcorner 0\nyllcorner 0\ncellsize 2\n" + "\n".join(rows) + "\n"


if __name__ == "__main__":
    rng = np.random.default_rng(4)
    land = {"type": "MultiPolygon", "coordinates": [[coast(each, rng)] for each in ISLANDS]}
    (EXAMPLES / "invasion_islands.geojson").write_text(json.dumps(land) + "\n")
    (EXAMPLES / "invasion_forest.asc").write_text(forest(rng))
