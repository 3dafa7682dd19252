"""What is built from a model's arguments on its mesh, which is all that the methods read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from dkfem.domain import Domain
from dkfem.model import arguments, options
from dkfem.model.description import Described, Entries
from dkfem.model.events import Event, built_event, given_events
from dkfem.model.jumps import Jump, built_jump, given_jumps
from dkfem.model.memo import Memo
from dkfem.model.motion import MOTION_SETTINGS, Motion, built_motion, in_force, owner_of
from dkfem.model.pair import PairForce, built_pair
from dkfem.model.regions import built_regions
from dkfem.model.rules import Reaction, built_rule, conserved_sums, given_rules
from dkfem.model.species import type_names
from dkfem.model.starts import Start, built_start
from dkfem.model.time import Time
from dkfem.support import values
from dkfem.support.arrays import Array, Ints, frozen
from dkfem.support.limits import MAX_AGENTS


@dataclass(frozen=True, eq=False)
class Built:
    """Each argument of `Model` in its checked and discretised form, under the argument's name.

    The exceptions are `species` and the settings of motion, which become `starts` and `motions`.
    Those two and `sigmas` have an entry for each of the `names`.
    """

    domain: Domain
    name: str | None
    parameters: Mapping[str, float]
    time: Time | None
    """It has no step if none was given."""
    names: tuple[str, ...]
    starts: tuple[Start, ...]
    motions: tuple[Motion, ...]
    sigmas: Array
    pair: PairForce | None
    rules: tuple[Reaction, ...]
    conserved: Ints
    """By (sum, type), the weights of the totals that no rule or absorbing boundary changes."""
    jumps: tuple[Jump, ...]
    events: tuple[Event, ...]
    places: Mapping[str, Array]
    regions: Mapping[str, Array]
    observe: options.Observe
    galerkin: options.GalerkinOptions
    observations: tuple[options.Observation, ...]
    """Only their settings. They have no effect on a run."""
    entries: tuple[Entries, ...]
    """The description, in groups. A group that was reused from another model is the same object."""

    @property
    def changes_in_time(self) -> bool:
        """Whether the motion of any type changes in time."""
        return any(motion.changes_in_time for motion in self.motions)

    @property
    def has_rules(self) -> bool:
        """Whether any rule has a rate."""
        return any(rule.rate > 0 for rule in self.rules)


def _changes(memo: Memo) -> list[list[int]]:
    """What each rule, and each absorbing boundary, does to the counts."""
    names, rules = memo(type_names), [memo(built_rule, k)[0] for k in memo(given_rules)]
    changes = [rule.change(len(names)).tolist() for rule in rules if rule.rate > 0]
    lost = [name for name in names if in_force(memo, name, "absorb") is not None]
    return changes + [[-(other == name) for other in names] for name in lost]


def _conserved(memo: Memo) -> Ints:
    return conserved_sums(memo(_changes), len(memo(type_names)))


def build(memo: Memo) -> Built:
    """Run every query, the quick ones first, so that any mistake shows when the model is made."""
    domain, names = memo(arguments.domain_of), memo(type_names)
    memo(arguments.check_distinct)
    parameters = {name: memo(arguments.value_of, name) for name in memo(arguments.parameter_table)}
    entries: list[Entries] = [{"domain": domain.digest, "species": list(names)}]
    entries.append({f"parameters.{name}": value for name, value in parameters.items()})

    def described[T](query: Callable[..., Described[T]], *keys: Any) -> T:
        value, own = memo(query, *keys)
        entries.append(own)
        return value

    def motions() -> tuple[Motion, ...]:
        for setting, query in MOTION_SETTINGS.items():
            memo(query, None)  # the shared setting is checked even if no type uses it
            owners = [memo(owner_of, name, setting) for name in names]
            for owner in dict.fromkeys([None] * (setting == "sigma") + owners):
                described(query, owner)
        return tuple(memo(built_motion, name) for name in names)

    title = memo.argument("name")
    built = Built(
        domain=domain,
        names=names,
        parameters=MappingProxyType(parameters),
        name=None if title is None else values.label("name", title),
        observe=described(options.built_observe),
        galerkin=described(options.built_galerkin),
        pair=described(built_pair),
        time=memo(arguments.built_time),
        rules=tuple(described(built_rule, k) for k in memo(given_rules)),
        conserved=memo(_conserved),
        observations=memo(options.built_observations),
        motions=motions(),
        sigmas=frozen(np.array([in_force(memo, name, "sigma")[1] for name in names])),
        places=described(arguments.built_places),
        regions=described(built_regions),
        starts=tuple(described(built_start, name) for name in names),
        jumps=tuple(described(built_jump, k) for k in memo(given_jumps)),
        events=tuple(described(built_event, k) for k in memo(given_events)),
        entries=(),
    )
    if (population := sum(start.count for start in built.starts)) > MAX_AGENTS:
        raise values.SettingError(
            f"species: The counts add up to {population:g}. The most is {MAX_AGENTS:g}."
        )
    return replace(built, entries=(*entries, arguments.checked_fields(memo)))
