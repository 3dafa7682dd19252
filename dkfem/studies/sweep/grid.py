"""One model at every point of a grid of parameters."""

import inspect
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from dkfem.errors import DkfemError
from dkfem.model import Model
from dkfem.parallel import together, warnings_once
from dkfem.results import Result, files
from dkfem.runs.folder import SWEEP
from dkfem.runs.job import CHECKPOINT_EVERY, Job, check_output, communicator
from dkfem.runs.layout import whole_number
from dkfem.runs.simulation import timed

if TYPE_CHECKING:
    import xarray as xr

type Source = str | os.PathLike[str] | Model | Callable[..., Model]
type Index = tuple[int, ...]


def _axes(vary: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    """The values of each key, as plain Python objects."""
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(k, str) for k in vary):
        raise DkfemError(
            f"vary is {vary!r}. Give keys and values, like {{'rules.0.rate': [1, 2]}}."
        )
    axes = {}
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not np.iterable(values):
            raise DkfemError(f"The values of '{key}' are {values!r}. Give a list of them.")
        axes[key] = [v.tolist() if isinstance(v, np.generic) else v for v in values]
        if not axes[key]:
            raise DkfemError(f"'{key}' has no values. Give at least one.")
    return axes


def _labels(key: str, values: Sequence[Any]) -> list[Any]:
    """What the dataset calls the values: the numbers themselves, or else text."""
    labels = list(values)
    if not all(type(value) in (int, float) for value in values):
        for position, value in enumerate(values):
            try:
                text = value if isinstance(value, str) else json.dumps(value)
            except TypeError:
                text = f"{position}: {getattr(value, '__name__', type(value).__name__)}"
            labels[position] = text
    if len(set(labels)) < len(labels):
        repeated = max(labels, key=labels.count)
        raise DkfemError(f"'{key}' has the value {repeated} more than once. Give each value once.")
    return labels


def _builder(source: Source, keys: Iterable[str]) -> Callable[[dict[str, Any]], Model]:
    """How to get the model at a point."""
    if isinstance(source, str | os.PathLike):
        return lambda point: Model.from_file(source, overrides=point)
    if isinstance(source, Model):
        for key in keys:
            if "." in key:
                raise DkfemError(
                    f"'{key}' is a key of a model file, but sweep was given a Model. Give it the "
                    "file's path, or a function that builds a Model from the values."
                )
        return lambda point: source.replace(**point)
    try:
        inspect.signature(source).bind(**dict.fromkeys(keys))
    except TypeError as error:
        raise DkfemError(
            f"sweep cannot use {source!r}: {error}. Give the path of a model file, or a function "
            "that takes the keys of vary as arguments and returns a Model."
        ) from error
    return lambda point: source(**point)


class _Grid:
    """The models of a sweep, all validated, and the product that it makes of their results."""

    file = SWEEP

    def __init__(
        self, source: Source, vary: Mapping[str, Iterable[Any]], runs: int, report: bool
    ) -> None:
        axes = _axes(vary)
        self._labels = {key: _labels(key, values) for key, values in axes.items()}
        self.report_files = ["sweep.csv", "sweep_totals.png", "sweep_final.png"] * bool(report)
        build, size = _builder(source, axes), math.prod(map(len, axes.values()))
        # The mesh changes slowest, so that points which share its set-up follow each other.
        nesting = sorted(axes, key=lambda key: not key.startswith("domain"))
        self.models: dict[Index, Model] = {}
        self.points: list[str] = []
        for positions in itertools.product(*(range(len(axes[key])) for key in nesting)):
            at = {key: positions[nesting.index(key)] for key in axes}
            where = ", ".join(f"{key} = {self._labels[key][i]}" for key, i in at.items())
            self.points.append(where)
            try:
                model = timed(build({key: axes[key][i] for key, i in at.items()}))
            except DkfemError as error:
                raise DkfemError(f"With {where}: {error}") from error
            check_output(model, runs, size)
            self.models[tuple(at.values())] = model
        self.description = self._describe()

    def _describe(self) -> dict[str, Any]:
        """One value for each key that all points share, and a list for the others."""
        each = [model.description for model in self.models.values()]
        description: dict[str, Any] = {"vary": self._labels}
        for key in dict.fromkeys(itertools.chain(*each)):
            values = [one.get(key) for one in each]
            description[key] = values[0] if values.count(values[0]) == len(values) else values
        return description

    def build(self, results: Sequence[Result | None]) -> "xr.Dataset":
        from dkfem.studies.sweep.dataset import stack

        done = {i: r.dataset for i, r in zip(self.models, results, strict=True) if r is not None}
        return stack(self._labels, done, self.description)

    def save(self, value: "xr.Dataset", path: Path) -> None:
        files.write_dataset(value, path)

    def open(self, path: Path) -> "xr.Dataset":
        return files.read_result(path)

    def report(self, value: "xr.Dataset", folder: Path) -> None:
        from dkfem.studies.sweep.report import write_report

        write_report(value, *(folder / name for name in self.report_files))


def sweep(
    model: Source,
    vary: Mapping[str, Iterable[Any]],
    *,
    method: str = "hybrid",
    runs: int = 1,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    checkpoint_every: float = CHECKPOINT_EVERY,
    comm: MPI.Intracomm | None = None,
    split: int | None = None,
    progress: bool = False,
) -> "xr.Dataset":
    """Run a model with every combination of some values. The options are those of `simulate`.

    Args:
        model: the path of a model file, whose dotted keys `vary` names; a function that takes
            them as arguments and returns a `Model`; or a `Model`, whose arguments they replace.
        vary: the values of each key, like `{"rules.0.rate": [0.1, 0.2]}`.

    Returns:
        The variables of a result, with a dimension in front for each key. `out` gets it as
        sweep.nc. Every point uses the same seed.
    """
    comm = communicator(comm)
    job = Job(method, runs, seed, out, resume, overwrite, checkpoint_every, comm, split, progress)
    with warnings_once(comm), together(comm):
        grid = _Grid(model, vary, whole_number("runs", runs, 1), report)
    return job.run(list(grid.models.values()), grid, grid.points)
