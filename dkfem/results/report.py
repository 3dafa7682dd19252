"""The pictures and exports that a run leaves in its folder."""

import os
import re
from pathlib import Path

from xarray import Dataset

from dkfem.domain import Domain
from dkfem.results import tables
from dkfem.results.files import PathLike
from dkfem.results.pictures.animation import write_animation
from dkfem.results.pictures.arrival import plot_arrival
from dkfem.results.pictures.figure import save_figure
from dkfem.results.pictures.series import plot_totals
from dkfem.results.pictures.snapshots import plot_snapshots
from dkfem.results.pictures.views import view_of
from dkfem.results.selection import by_spread, names
from dkfem.results.xdmf import write_xdmf

_MOST_SPECIES_DRAWN = 3


def _file_names(species: list[str]) -> list[str]:
    """Names that are safe and distinct on any file system."""
    plain = [re.sub(r"\W+", "_", name).strip("_")[:40] for name in species]
    if all(plain) and len({name.casefold() for name in plain}) == len(plain):
        return plain
    return [f"{number}_{name}".rstrip("_") for number, name in enumerate(plain, 1)]


def write_report(dataset: Dataset, domain: Domain, folder: PathLike) -> list[Path]:
    """Write the report, and return its files."""
    written: list[Path] = []

    def file(name: str) -> Path:
        written.append(Path(os.path.expanduser(folder), name))
        return written[-1]

    write_xdmf(dataset, file("fields.xdmf"))
    file("fields.h5")
    for name, variable in tables.TABLES.items():
        if variable in dataset:
            tables.write_csv(tables.table(dataset, name), file(f"{name}.csv"))

    save_figure(plot_totals(dataset, None), file("totals.png"))
    view, order = view_of(domain, None), by_spread(dataset)
    stems = _file_names(names(dataset, "species"))
    for s in order[:_MOST_SPECIES_DRAWN]:
        save_figure(plot_snapshots(dataset, view, s), file(f"snapshots_{stems[s]}.png"))
    save_figure(plot_arrival(dataset, view, order[0]), file("arrival.png"))
    write_animation(dataset, view, order[0], file("animation.gif"), most_frames=41)
    return written
