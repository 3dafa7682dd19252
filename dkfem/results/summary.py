"""A result in a few lines, for the terminal and for notebooks."""

from typing import TYPE_CHECKING

import numpy as np

from dkfem.results.labels import moment
from dkfem.results.selection import names

if TYPE_CHECKING:
    from xarray import Dataset


def _facts(dataset: "Dataset") -> dict[str, str]:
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
    return {key: text for key, text in facts.items() if text}


def _agents(dataset: "Dataset") -> dict[str, str]:
    rows, totals = {}, dataset["totals"].values
    for s, species in enumerate(names(dataset, "species")):
        first, last = totals[:, 0, s], totals[:, -1, s]
        last = last[np.isfinite(last)]
        spread = f" ± {last.std(ddof=1):,.1f}" if len(last) > 1 else ""
        rows[species] = f"{first.mean():,.0f} → {last.mean():,.0f}{spread} agents"
    return rows


def title(dataset: "Dataset") -> str:
    """What the summary is of."""
    return f"Result of {dataset.attrs['name']}" if dataset.attrs.get("name") else "Result"


def rows(dataset: "Dataset") -> list[tuple[str, str]]:
    """How the model was run, and each type's agents at the start and the end."""
    return [*_facts(dataset).items(), *_agents(dataset).items()]
