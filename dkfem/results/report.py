"""The pictures and exports that a run leaves in its folder."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from dkfem.domain import Domain
from dkfem.results.labels import file_stems
from dkfem.results.selection import by_spread, names
from dkfem.results.xdmf import write_xdmf

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_SPECIES_DRAWN = 3


def report_files(species: Sequence[str], tabulated: Collection[str]) -> list[str]:
    """The files that a report on these types may have, with these `tables.TABLES`."""
    return [
        *("fields.xdmf", "fields.h5", "totals.png", "arrival.png", "animation.gif"),
        *(f"{name}.csv" for name in tabulated),
        *(f"snapshots_{stem}.png" for stem in file_stems(species)),
    ]


def write_report(dataset: "Dataset", domain: Domain, folder: Path) -> None:
    """Write the report into an empty folder."""
    from dkfem.results import tables
    from dkfem.results.pictures.animation import write_animation
    from dkfem.results.pictures.arrival import plot_arrival
    from dkfem.results.pictures.figure import save_figure
    from dkfem.results.pictures.series import plot_totals
    from dkfem.results.pictures.snapshots import plot_snapshots
    from dkfem.results.pictures.views import view_of

    write_xdmf(dataset, folder / "fields.xdmf")
    for name, variable in tables.TABLES.items():
        if variable in dataset:
            tables.write_csv(tables.table(dataset, name), folder / f"{name}.csv")

    save_figure(plot_totals(dataset, None), folder / "totals.png")
    view, order = view_of(domain, None), by_spread(dataset)
    stems = file_stems(names(dataset, "species"))
    for s in order[:_MOST_SPECIES_DRAWN]:
        save_figure(plot_snapshots(dataset, view, s), folder / f"snapshots_{stems[s]}.png")
    save_figure(plot_arrival(dataset, view, order[0]), folder / "arrival.png")
    write_animation(dataset, view, order[0], folder / "animation.gif", most_frames=41)
