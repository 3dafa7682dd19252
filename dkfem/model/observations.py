"""A model's observations. Their tables are read only for a fit."""

import numpy as np

from dkfem.io.tables.arrivals import ArrivalRows
from dkfem.io.tables.observed import Dates, Observed, Shares, Span
from dkfem.io.tables.settings import TableFile
from dkfem.io.tables.shares import ShareRows
from dkfem.io.tables.totals import read_totals
from dkfem.model import sites
from dkfem.model.built import Built
from dkfem.model.inputs import opened
from dkfem.model.model import Model
from dkfem.model.options import Observation
from dkfem.support import values
from dkfem.support.errors import DkfemError, blaming

__all__ = ["Dates", "Observation", "Observed", "Shares", "digest_of", "observations_of"]

_FEWEST = 3


def _read(observation: Observation, built: Built) -> Observed:
    assert built.time is not None
    span = Span(built.time.start, built.time.end, built.time.unit)
    file, own = TableFile(**opened(observation.file)), [built.names[k] for k in observation.species]
    if observation.kind == "total":
        return read_totals(file, span, " + ".join(own), built.names, list(built.regions))
    frame = sites.frame_of(built.domain)
    rows = (
        ShareRows(file, frame, span)
        if observation.kind == "share"
        else ArrivalRows(file, frame, span, observation.latest)
    )
    return rows.observed(*sites.located(rows, built.domain), own, built.names)


def observations_of(model: Model) -> list[tuple[Observation, Observed]]:
    """The settings of each of its tables of observations, and what the table holds."""
    tables = []
    with blaming(model.file.path if model.file else None):
        if not model.built.observations:
            raise DkfemError(
                "There is nothing to fit to. Add a table [[observations]], with a file and "
                'arrival = "TYPE", total = "TYPE" or share = "TYPE".'
            )
        for k, observation in enumerate(model.built.observations):
            with values.naming(f"observations.{k}"):
                table = _read(observation, model.built)
                if (known := table.known.sum()) < _FEWEST:
                    raise DkfemError(
                        f"{table.path} has a value in {known} of its rows. Give {_FEWEST} or more."
                    )
            tables.append((observation, table))
    return tables


def digest_of(observation: Observation, observed: Observed) -> str:
    """What a fit stores of a table and its settings, to tell whether it can be resumed.

    Stored fits must stay valid, so plain dates and counts give just "arrival 0 [sha256:…]", and all
    else is appended only where it is in use. The names of plain dates' sites are not part of it.
    """
    settings = {
        "of": "+".join(map(str, observation.of)) or None,
        "delay": None if observation.delay == "none" else observation.delay,
        "latest": observation.latest,
        "cumulative": observation.cumulative,
        **dict(sorted(observation.noise.items())),
    }
    more = [f"{key}={value}" for key, value in settings.items() if value is not None]
    if isinstance(observed, Shares):
        more.append(f"[{values.digest(*np.nan_to_num([observed.times, observed.sizes]))}]")
    elif isinstance(observed, Dates):
        names_sites = "site" in map(str.lower, observation.file.get("columns") or ())
        if more or names_sites or observed.calibrated or observed.bounded[observed.kept].any():
            arrays = (
                observed.after,
                observed.before,
                observed.sites,
                np.array([*observed.calibrated]),
            )
            more.append(f"[{values.digest(*arrays)}]")
    species = "+".join(map(str, observation.species))
    return " ".join([observation.kind, species, f"[{observed.digest}]", *more])
