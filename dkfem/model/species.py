"""A type of agent: how many there are, where they begin, and how they move."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.model import sites, values
from dkfem.model.fields import Field, Function, Gaussian
from dkfem.model.scope import Scope
from dkfem.model.starts import Cluster, Density, Positions, Start, Uniform
from dkfem.model.values import SettingError, naming
from dkfem.support.arrays import Array
from dkfem.support.errors import DkfemError
from dkfem.support.limits import MAX_AGENTS


@dataclass(frozen=True, eq=False)
class Species:
    """`count` agents, spread uniformly unless one of these says where they begin:

    - `density`: a field of any non-negative shape, or "equilibrium" for exp(−V/D);
    - `near`: a site or a place's name, with a normal `spread` around it (default 0);
    - `positions`: an array (agent, axis) or a table's file, which also gives the count.

    `sigma`, `potential`, `drift` and `absorb` replace those of the model for this type. Any number
    may be an expression in the model's parameters; a count is then rounded.
    """

    count: float | str | None = None
    density: Any = None
    _: KW_ONLY
    near: Any = None
    spread: float | str | None = None
    positions: Any = None
    sigma: Any = None
    potential: Any = None
    drift: Any = None
    absorb: Any = None

    def __post_init__(self) -> None:
        if self.count is None and self.positions is None:
            raise SettingError("count is missing. Give the number of agents at the start, or 0.")
        count = values.or_expression(lambda k, v: values.whole(k, v, 0, MAX_AGENTS))
        values.settle(self, count, "count", optional=True)
        length = values.or_expression(lambda k, v: values.number(k, v, 0))
        values.settle(self, length, "spread", optional=True)
        if values.is_number(self.sigma):
            values.settle(self, length, "sigma")
        given = [key for key in ("density", "near", "positions") if getattr(self, key) is not None]
        if len(given) > 1:
            raise SettingError(f"{given[0]} and {given[1]} both say where agents begin. Keep one.")
        if self.spread is not None and self.near is None:
            raise SettingError("spread needs a centre. Add near, or remove spread.")


def start_at_positions(
    source: Any, name: str, names: Sequence[str], scope: Scope
) -> tuple[Start, dict[str, Any]]:
    """The agents of the type `name` in a table or a list, and the entries that describe them."""
    if isinstance(source, list):
        source = scope.coordinates("positions", source)
    with naming("positions"):
        points, counts = sites.agent_positions(source, name, names, scope.domain)
    start = Positions(scope.domain, points, counts) if counts.any() else Uniform(scope.domain)
    arrays = [points] if counts.sum() == len(points) else [points, counts]
    return start, {"positions": values.digest(*arrays)}


def start_with_density(field: Field, is_empty: bool) -> tuple[Start, dict[str, Any]]:
    """Agents in proportion to a field, and the entries that describe them."""
    with naming("density"):
        if field.constant is not None and not 0 <= field.constant < np.inf:
            raise DkfemError(f"It is {field.constant:g}. Make it finite, and not negative.")
        start = Uniform(field.domain) if is_empty or field.constant else Density(field)
    opaque = isinstance(field, Function)
    return start, {"density": values.digest(start.loads) if opaque else field.description}


def start_around(domain: Domain, centre: Array, spread: float) -> Start:
    """Agents with a normal distribution, cut off at the boundary."""
    if spread == 0:
        return Positions(domain, centre[None], np.array([1]))
    if spread < domain.cell_size[domain.locate(centre[None])[0][0]] / 2:
        return Cluster(domain, centre, spread)
    return Density(Gaussian(domain, centre, spread))
