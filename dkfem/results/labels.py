"""Times, units and names as people read them."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dkfem.model.time import is_calendar_unit

if TYPE_CHECKING:
    from xarray import Dataset


def is_calendar(dataset: "Dataset") -> bool:
    """Whether times are years of the calendar, negative before Christ."""
    return is_calendar_unit(dataset.attrs.get("time_unit"))


def calendar_date(year: float) -> str:
    """-5000 is "5000 BC", and 200 is "AD 200"."""
    year = round(year, 6)
    return f"{-year:.8g} BC" if year < 0 else f"AD {year:.8g}" if year else "BC/AD"


def moment(dataset: "Dataset", time: float) -> str:
    """A model time, with its unit."""
    if is_calendar(dataset):
        return calendar_date(time)
    time = round(time, 9 - int(np.log10(np.abs(dataset["time"].values).max() or 1)))
    return f"t = {time + 0.0:.8g} {dataset.attrs.get('time_unit', '')}".strip()


def with_unit(quantity: str, unit: str | None) -> str:
    """An axis label."""
    return f"{quantity} ({unit})" if unit else quantity


def duration_unit(dataset: "Dataset") -> str | None:
    """The unit of a difference of times."""
    unit = dataset.attrs.get("time_unit")
    return "years" if is_calendar(dataset) else unit and unit.partition(" since ")[0]


def density_unit(dataset: "Dataset") -> str:
    """Agents for each unit of length, area or volume."""
    axis = dataset.sizes["axis"] - 1
    if unit := dataset.attrs.get("length_unit"):
        return f"agents per {unit}{('', '²', '³')[axis]}"
    return f"agents per unit {('length', 'area', 'volume')[axis]}"


def over_runs(dataset: "Dataset") -> str:
    """What a mean is taken over, as a phrase to append."""
    runs = dataset.sizes["run"]
    return f", mean of {runs:,} runs" if runs > 1 else ""


def file_stems(species: Sequence[str]) -> list[str]:
    """Names that are safe and distinct on any file system, and within a netCDF file."""
    plain = [re.sub(r"\W+", "_", name).strip("_")[:40] for name in species]
    if all(plain) and len({name.casefold() for name in plain}) == len(plain):
        return plain
    return [f"{number}_{name}".rstrip("_") for number, name in enumerate(plain, 1)]
