"""Draw the pictures of docs/examples.md, each from one run of hybrid."""

import argparse
import io
from pathlib import Path

from PIL import Image

import dkfem

EXAMPLES = Path(dkfem.__file__).parent / "examples"

# The arguments of `plot_snapshots`.
PICTURES = {
    "sheep": ("wool", "share", [-5800, -5300, -4800, -4300]),
    "double-well": ("adopter", "density", [0, 2, 4, 6, 8, 12]),
    "sir": ("I", "density", [7, 10, 12, 14, 18, 24]),
    "settlements": ("people", "density", [0, 10, 16, 22, 30, 40]),
    "predator-prey": ("lynx", "density", [2, 4, 6, 8, 10, 12, 16, 20]),
    "yeast": ("active", "share", [0, 1.4, 2.8, 3.85, 4.9, 7]),
    "neolithic": ("farmer", "density", [-7000, -6200, -5000, -3800]),
    "invasion": ("beetle", "density", [5, 9, 10, 14, 18, 24]),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help="default: all examples")
for name in parser.parse_args().names or PICTURES:
    species, quantity, times = PICTURES[name]
    result = dkfem.simulate(dkfem.Model.from_file(EXAMPLES / f"{name}.toml"), seed=1)
    content = io.BytesIO()
    result.plot_snapshots(species, quantity, times=times).savefig(content, format="png", dpi=115)
    small = Image.open(content).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(Path(__file__).with_name(f"example-{name}.png"), optimize=True)
