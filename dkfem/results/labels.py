"""A result in words: its times, units and names, and a summary of a few lines."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dkfem.io.tables.dates import PRESENT
from dkfem.io.tables.units import is_calendar_unit
from dkfem.results.selection import names

if TYPE_CHECKING:
    from xarray import Dataset


def is_calendar(dataset: "Dataset") -> bool:
    """Whether times are years of the calendar, negative before Christ."""
    return is_calendar_unit(dataset.attrs.get("time_unit"))


def year_zero(dataset: "Dataset") -> int:
    """The year that dates are counted from. The attribute `cal_bp` makes it 1950."""
    return PRESENT if dataset.attrs.get("cal_bp") else 0


def calendar_date(dataset: "Dataset", year: float) -> str:
    """-5000 is "5000 BC" or "6950 cal BP", and 200 is "AD 200"."""
    year = round(year, 6)
    if zero := year_zero(dataset):
        return f"{zero - year:.8g} cal BP"
    return f"{-year:.8g} BC" if year < 0 else f"AD {year:.8g}" if year else "BC/AD"


def moment(dataset: "Dataset", time: float) -> str:
    """A model time, with its unit."""
    if is_calendar(dataset):
        return calendar_date(dataset, time)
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


def title(dataset: "Dataset") -> str:
    return f"Result of {dataset.attrs['name']}" if dataset.attrs.get("name") else "Result"


def summary(dataset: "Dataset") -> list[tuple[str, str]]:
    """How the model was run, and each type's agents at the start and the end."""
    attrs, sizes, times = dataset.attrs, dataset.sizes, dataset["time"].values
    facts = {
        "method": f"{attrs.get('method')}, seed {attrs.get('seed')}",
        "runs": f"{sizes['run']:,} in {attrs.get('seconds', np.nan):.3g} s",
        "mesh": f"{sizes['axis']}D, {sizes['node']:,} nodes, {sizes['cell']:,} cells",
        "time": f"{moment(dataset, times[0])} to {moment(dataset, times[-1])}, "
        f"{len(times) - 1:,} steps, {sizes['snapshot']:,} snapshots",
        "step": attrs.get("step_chosen", ""),
        "places": ", ".join(names(dataset, "place")[:12]) + ", …" * (sizes.get("place", 0) > 12),
        "regions": ", ".join(names(dataset, "region")),
        "stopped": attrs.get("stopped", ""),
    }
    rows, totals = [(key, text) for key, text in facts.items() if text], dataset["totals"].values
    for s, species in enumerate(names(dataset, "species")):
        first, last = totals[:, 0, s], totals[:, -1, s]
        last = last[np.isfinite(last)]
        spread = f" ± {last.std(ddof=1):,.1f}" if len(last) > 1 else ""
        rows.append((species, f"{first.mean():,.0f} → {last.mean():,.0f}{spread} agents"))
    return rows
