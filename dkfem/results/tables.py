"""A result's tables, and CSV in which names stay text."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from dkfem.results import observables
from dkfem.results.files import PathLike, replacing
from dkfem.results.selection import checked_choice, names
from dkfem.support.errors import DkfemError

QUANTILES = (0.05, 0.5, 0.95)

# Each table, and the variable that it is made from.
TABLES = {
    "totals": "totals",
    "places": "place_arrival",
    "regions": "region_totals",
    "clusters": "clusters",
}


def table(dataset: xr.Dataset, name: str | pd.DataFrame) -> pd.DataFrame:
    """One of the `TABLES`, with statistics over runs in its columns, or the table given."""
    if isinstance(name, pd.DataFrame):
        return name
    checked_choice("table", name, tuple(TABLES))
    if TABLES[name] not in dataset:
        raise DkfemError(f"The result has no {name}. Ask for them in the model, and run it again.")
    if name == "places":
        parts = {
            species: observables.arrival_at_tracked(dataset, s, None, QUANTILES)
            for s, species in enumerate(names(dataset, "species"))
        }
        return pd.concat(parts, names=["species"])
    runs = dataset[TABLES[name]].drop_attrs()
    mean, count = runs.mean("run"), runs.count("run")
    spread = (((runs - mean) ** 2).sum("run") / (count - 1).clip(1)) ** 0.5
    columns = {"mean": mean, "std": spread, "min": runs.min("run"), "max": runs.max("run")}
    return xr.Dataset(columns).to_dataframe(list(mean.dims))


def _as_text(value: Any) -> Any:
    """Put a quote before text that a spreadsheet would take for a formula."""
    is_formula = isinstance(value, str) and re.match(r"\s*[-+=@]|[\t\r]", value)
    return f"'{value}" if is_formula else value


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table and its index, as UTF-8 with the mark by which spreadsheets recognise it."""
    frame = frame.reset_index().rename(columns=_as_text)
    for column in frame.select_dtypes(exclude="number"):
        frame[column] = frame[column].map(_as_text)
    with replacing(path) as scratch:
        frame.to_csv(
            scratch, index=False, encoding="utf-8-sig", float_format="%.15g", lineterminator="\r\n"
        )
