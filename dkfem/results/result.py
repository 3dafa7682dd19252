"""The result of a simulation."""

from typing import TYPE_CHECKING

from dkfem.results import files
from dkfem.results.files import PathLike

if TYPE_CHECKING:
    import xarray as xr


class Result:
    """The statistics of one or more runs of a model."""

    def __init__(self, dataset: "xr.Dataset") -> None:
        self.dataset = dataset

    @classmethod
    def open(cls, path: PathLike) -> "Result":
        """Read a result file, or the result.nc in a folder."""
        return cls(files.read_result(path))

    def save(self, path: PathLike) -> None:
        """Write the result as netCDF. The file appears whole or not at all."""
        files.write_dataset(self.dataset, path)
