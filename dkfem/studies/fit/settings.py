"""The arguments that say what to fit, checked: a model's tables, `until` and `fix`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dkfem.model import Model
from dkfem.model.observations import observations_of
from dkfem.model.options import noise_value
from dkfem.model.priors import Prior
from dkfem.runs.timing import time_of
from dkfem.studies.fit.noise import hyperparameters
from dkfem.studies.fit.observations import Observations, Problem
from dkfem.support import values
from dkfem.support.errors import DkfemError, suggest
from dkfem.support.limits import check_limit

_FEWEST = 3  # rows that were known at `until`


def problem_of(model: Model, method: str, until: Any, fix: Any) -> Problem:
    """The problem has the model with the fixed values in it."""
    wanted = _wanted(fix)
    own = {name: wanted[name] for name in wanted if name in model.parameters}
    if changed := {name: value for name, value in own.items() if value is not None}:
        model = model.replace(parameters=changed)
    sources = observations_of(model)
    rows = sum(int(table.kept.sum()) for _, table in sources)
    check_limit("fit_rows", rows, f"The tables have {rows} rows", "Choose fewer with where")
    if until is not None:
        until = values.number("until", until, time_of(model).start, time_of(model).end)
    observations = Observations(sources, model, np.inf if until is None else until)
    earlier = observations.known[observations.datum] & ~observations.is_later
    if until is not None and earlier.sum() < _FEWEST:
        raise DkfemError(
            f"until is {until:g}, and {earlier.sum()} of the rows were known by then. Choose a "
            f"later time, by which {_FEWEST} or more were."
        )

    fixed = {name: float(model.parameters[name]) for name in own}
    noise = {each.name: each for each in hyperparameters(observations, model.parameters, {})}
    noise = {name: each for name, each in noise.items() if each.key != "latest"}
    for name in (name for name in wanted if name not in own):
        if name not in noise:
            hint = suggest(name, [*model.parameters, *noise])
            raise DkfemError(f"fix names {name!r}, which this fit does not have. {hint}")
        key, prior, value = noise[name].key, noise[name].prior, wanted[name]
        if value is None and not isinstance(prior, Prior):
            continue  # it is fixed already
        if value is None and not noise[name].is_wide_at_first:
            raise DkfemError(f"'{name}' has no value to be fixed at. Give one: --fix {name}=VALUE.")
        noise_value(key, value or 0.0)  # refuses one out of range
        fixed[name] = value or 0.0
    return Problem(model, method, observations, fixed)


def _wanted(fix: Any) -> dict[str, float | None]:
    """A value for each name, or None for the one that it has."""
    if isinstance(fix, Mapping):
        given = dict(fix)
    elif isinstance(fix, str | set) or values.is_list(fix):
        given = dict.fromkeys([fix] if isinstance(fix, str) else fix)
    else:
        raise values.wrong("fix", fix, 'names like ["growth"], or values like {"lag": 0}')
    return {
        values.label("fix", name): None if value is None else values.number(f"fix {name}", value)
        for name, value in given.items()
    }
