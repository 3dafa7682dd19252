"""Draw the manual's maps: each example from one run, and the README's two."""

import argparse
import io
from pathlib import Path

from PIL import Image

import dkfem

HERE = Path(__file__).parent
EXAMPLES = Path(dkfem.__file__).parent / "examples"

# The arguments of `plot_snapshots`.
PICTURES = {
    "sheep": ("wool", "share", [-5800, -5300, -4800, -4300]),
    "double-well": ("adopter", "density", [0, 2, 4, 6, 8, 12]),
    "sir": ("I", "density", [7, 10, 12, 14, 18, 24]),
    "settlements": ("people", "density", [0, 10, 16, 22, 30, 40]),
    "predator-prey": ("lynx", "density", [2, 4, 6, 8, 10, 12, 16, 20]),
    "yeast": ("active", "share", [0, 1.4, 2.8, 3.85, 4.9, 7]),
    "neolithic": ("farmer", "density", [-7600, -6000, -5000, -3800]),
    "invasion": ("beetle", "density", [5, 9, 10, 14, 18, 24]),
}


def save(figure, name):
    """With few colours, for a small file."""
    figure.savefig(content := io.BytesIO(), format="png", dpi=115)
    small = Image.open(content).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(HERE / f"{name}.png", optimize=True)


def run(name):
    """The first in which the type that spreads does not die out."""
    model = dkfem.Model.from_file(EXAMPLES / f"{name}.toml")
    results = (dkfem.simulate(model, seed=seed) for seed in range(1, 20))
    return next(each for each in results if each.arrival()["reached"].mean() > 0.5)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--fit", help="draw only the fit in this folder, of the real Neolithic dates")
if folder := parser.parse_args().fit:
    figures = dkfem.Fit.open(folder).figures()
    figures["map"].savefig(HERE / "neolithic-fit.png", dpi=160)
    figures["residuals"].savefig(HERE / "neolithic-residuals.png", dpi=160)
else:
    for name, (species, quantity, times) in PICTURES.items():
        save(run(name).plot_snapshots(species, quantity, times=times), f"example-{name}")
    save(run("iberia").plot_arrival(), "example-iberia")
    run("sheep").plot_arrival().savefig(HERE / "sheep.png", dpi=160)
