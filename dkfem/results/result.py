"""The result of a simulation. Its methods load xarray, pandas and matplotlib on first use."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dkfem.domain import Domain
from dkfem.model.sites import TABLE_SUFFIXES
from dkfem.results import fields, files, summary
from dkfem.results.files import PathLike
from dkfem.results.output import REPORT, Output
from dkfem.results.selection import checked_choice, names, snapshot_index, species_index
from dkfem.support import display
from dkfem.support.errors import DkfemError

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import DataArray, Dataset

type Plane = str | tuple[str, float] | None


class Result:
    """The statistics of one or more runs of a model. All of them are in `dataset`.

    Where `species` may be left out, it is the one that gains most agents. A `time` picks the
    nearest snapshot. In 3D, pictures show the `plane` given as "z" or ("z", 0.25).
    """

    inputs: frozenset[str] = frozenset()
    """The files that the model was made from, which no export replaces."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset

    def __repr__(self) -> str:
        return display.as_text(summary.title(self.dataset), summary.rows(self.dataset))

    def _repr_html_(self) -> str:
        return display.as_html(summary.title(self.dataset), summary.rows(self.dataset))

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self.dataset,), {"inputs": self.inputs}

    @classmethod
    def open(cls, path: PathLike) -> Result:
        """Read a result file, or the result.nc in a folder."""
        dataset = files.read_result(path)
        if "varied" in dataset.attrs:
            raise DkfemError(f"'{path}' holds a sweep, not one result. Open it with xarray.")
        return cls(dataset)

    def save(self, path: PathLike) -> None:
        """Write the result as netCDF. The file appears whole or not at all."""
        files.write_dataset(self.dataset, self._target(path))

    @cached_property
    def domain(self) -> Domain:
        """The mesh, with its map projection."""
        data = self.dataset
        crs, unit = data.attrs.get("crs"), data.attrs.get("length_unit")
        return Domain(data["points"].values, data["cells"].values, crs=crs, unit=unit)

    def totals(self, region: str | None = None) -> DataArray:
        """Agents by (run, time, species), in all or in one of the model's regions."""
        from dkfem.results import observables

        return observables.totals(self.dataset, region)

    def mean_totals(self, region: Any) -> DataArray:
        """Mean agents by (snapshot, species) in any region, given as in a model: "x > 0", say."""
        from dkfem.results import observables

        return observables.mean_totals(self.dataset, self.domain, region)

    def time_to_share(
        self, species: str | None = None, share: float = 0.75, *, region: str | None = None
    ) -> DataArray:
        """Each run's first time with at least `share` of the agents in `species`; NaN if never."""
        from dkfem.results import observables

        s = species_index(self.dataset, species)
        return observables.time_to_share(self.totals(region), s, share)

    def arrival(
        self, species: str | None = None, *, quantiles: Sequence[float] = (0.05, 0.5, 0.95)
    ) -> Dataset:
        """At each node, the share of runs `reached`, and statistics of the arrival time.

        `time_mean`, `time_std`, `time_min` and `time_max` are over the runs that arrive.
        `time_quantile` is the time by which a share `q` of all runs has arrived, or NaN.
        """
        from dkfem.results import observables

        return observables.arrival(self.dataset, species_index(self.dataset, species), quantiles)

    def arrival_at(
        self,
        species: str | None = None,
        places: PathLike | Sequence[str] | Mapping[str, Any] | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    ) -> DataFrame:
        """The statistics of `arrival`, with a row for each place.

        `places` are names of the model's places (default: all), or new places, given as to a
        model: a mapping from names to coordinates, or a table's file.
        """
        from dkfem.results import observables

        data, s = self.dataset, species_index(self.dataset, species)
        is_file = isinstance(places, str) and places.lower().endswith(TABLE_SUFFIXES)
        if is_file or isinstance(places, Mapping | os.PathLike):
            return observables.arrival_at_points(data, self.domain, s, places, quantiles)
        return observables.arrival_at_tracked(data, s, places, quantiles)

    def density(
        self, species: str | None = None, time: float | None = None, *, comm: Any = None
    ) -> Function:
        """The mean density at `time` (default: the end), as a piecewise linear DOLFINx function.

        Its mesh is whole on this rank, or split over `comm`, on which the call is then collective.
        """
        from dkfem.fem.space import function_space  # isort: skip  (it starts MPI and PETSc)

        from dolfinx.fem import Function
        from mpi4py import MPI

        s, slot = species_index(self.dataset, species), snapshot_index(self.dataset, time)
        space, nodes = function_space(self.domain, MPI.COMM_SELF if comm is None else comm)
        function = Function(space, name=names(self.dataset, "species")[s])
        function.x.array[:] = fields.nodal_field(self.dataset, "density", s, slot)[nodes]
        return function

    def to_xdmf(self, path: PathLike) -> None:
        """Write every snapshot and the arrival times for ParaView, with a .h5 file beside it."""
        from dkfem.results.xdmf import heavy_file, write_xdmf

        self._target(heavy_file(path))
        write_xdmf(self.dataset, self._target(path))

    def to_geotiff(
        self,
        path: PathLike,
        species: str | None = None,
        quantity: str = "arrival",
        *,
        time: float | None = None,
        pixel: float | None = None,
    ) -> None:
        """Write a map in the domain's projection, with pixels of side `pixel` in its unit.

        `quantity` is "arrival", "arrival_std" or "arrival_reached", or at `time` (default: the
        end) "density", "density_std" or "share".
        """
        from dkfem.results.geotiff import write_geotiff

        s, slot = species_index(self.dataset, species), snapshot_index(self.dataset, time)
        values = fields.nodal_field(self.dataset, quantity, s, slot)
        description = f"{names(self.dataset, 'species')[s]}_{quantity}"
        write_geotiff(self.domain, values, self._target(path), pixel, description)

    def to_csv(self, path: PathLike, table: str | DataFrame = "totals") -> None:
        """Write "totals", "places", "regions", "clusters", or a table from `arrival_at`."""
        from dkfem.results import tables

        tables.write_csv(tables.table(self.dataset, table), self._target(path))

    def plot_totals(self, region: str | None = None) -> Figure:
        """Agents against time, with the spread over runs, and clusters if they were counted."""
        from dkfem.results.pictures.series import plot_totals

        return plot_totals(self.dataset, region)

    def plot_snapshots(
        self,
        species: str | None = None,
        quantity: str = "density",
        *,
        times: Sequence[float] | None = None,
        plane: Plane = None,
    ) -> Figure:
        """Panels of "density", "density_std" or "share", at six times or the given ones."""
        from dkfem.results.pictures.snapshots import plot_snapshots

        s = species_index(self.dataset, species)
        return plot_snapshots(self.dataset, self._view(plane), s, quantity, times)

    def plot_arrival(
        self, species: str | None = None, quantity: str = "arrival", *, plane: Plane = None
    ) -> Figure:
        """A map of the mean "arrival" time, of "arrival_std" or of "arrival_reached"."""
        from dkfem.results.pictures.arrival import plot_arrival

        checked_choice("quantity", quantity, fields.ARRIVAL_FIELDS)
        s = species_index(self.dataset, species)
        return plot_arrival(self.dataset, self._view(plane), s, quantity)

    def animate(
        self,
        path: PathLike,
        species: str | None = None,
        quantity: str = "density",
        *,
        plane: Plane = None,
    ) -> None:
        """Write a GIF with a frame for each snapshot, or for 200 of them if there are more."""
        from dkfem.results.pictures.animation import write_animation

        s = species_index(self.dataset, species)
        write_animation(self.dataset, self._view(plane), s, self._target(path), quantity)

    def write_report(self, folder: PathLike) -> list[Path]:
        """Write the standard pictures, XDMF and CSV tables into `folder`, and return the files.

        They replace an earlier report there, but no other file.
        """
        from dkfem.results.report import write_report

        output = Output(folder, self.inputs)
        return output.publish(REPORT, lambda draft: write_report(self.dataset, self.domain, draft))

    def _target(self, path: PathLike) -> PathLike:
        if files.is_among(path, self.inputs):
            raise DkfemError(f"'{path}' is an input of the model. Choose another name.")
        return path

    def _view(self, plane: Plane) -> Any:
        from dkfem.results.pictures.views import view_of

        return view_of(self.domain, plane)
