"""Settings that do not change what the agents do: [observe], [galerkin] and [[observations]]."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

from dkfem.io.tables.settings import FILE_KEYS, is_file
from dkfem.model.arguments import listed, scope_of
from dkfem.model.description import Described, under
from dkfem.model.memo import Memo
from dkfem.model.priors import Prior, read_prior
from dkfem.model.species import type_names
from dkfem.support import values
from dkfem.support.errors import DkfemError
from dkfem.support.values import SettingError, check_fields, naming, or_expression

_SCATTER = ("scatter", "shared", "correlation_length")
_KEYS = {  # of each kind of observation, besides those of its file
    "arrival": (
        "delay", "latest", "lag", *_SCATTER, "outliers", "duration", "mean_delay", "delay_shape",
    ),
    "total": ("cumulative", "overdispersion"),
    "share": ("of", *_SCATTER),
}  # fmt: skip
_NOISE_RANGES = {  # the least and the greatest value, and a prior to suggest
    "lag": (-math.inf, math.inf, "normal(0, 100)"),
    "scatter": (0, math.inf, "uniform(0, 300)"),
    "shared": (0, 1, "uniform(0, 1)"),
    "correlation_length": (0, math.inf, "loguniform(10, 1000)"),
    "outliers": (0, 1, "beta(1, 50)"),
    "duration": (0, math.inf, "uniform(0, 300)"),
    "mean_delay": (0, math.inf, "loguniform(10, 1000)"),
    "delay_shape": (0, math.inf, "loguniform(0.5, 5)"),
    "overdispersion": (0, math.inf, "uniform(0, 1)"),
}
_POSITIVE = ("correlation_length", "mean_delay", "delay_shape")
_share = partial(values.number, low=0, high=1)
_count = partial(values.integer, low=1)


@dataclass(frozen=True)
class Observe:
    """What a run records besides totals and snapshots, and what `compare` times."""

    arrival_share: float = 0.0
    cluster_radius: float | None = None
    cluster_agents: int | None = None
    species: str | None = None
    share: float = 0.75
    positions: bool = False
    arrival_density: float | None = None

    def __post_init__(self) -> None:
        check_fields(self, or_expression(_share), "arrival_share", "share")
        check_fields(self, or_expression(values.positive), "cluster_radius", optional=True)
        check_fields(self, or_expression(values.positive), "arrival_density", optional=True)
        check_fields(self, or_expression(_count), "cluster_agents", optional=True)
        check_fields(self, values.label, "species", optional=True)
        check_fields(self, values.flag, "positions")
        if (self.cluster_radius is None) != (self.cluster_agents is None):
            raise SettingError(
                "cluster_radius and cluster_agents go together. Give both or neither."
            )


@dataclass(frozen=True)
class GalerkinOptions:
    """Variants of the paper's scheme."""

    noise: str | None = None
    modes: int | None = None
    boundary: str = "flux"
    renormalise: bool = True

    def __post_init__(self) -> None:
        noise = partial(values.choice, choices=("cell", "spectral"))
        check_fields(self, noise, "noise", optional=True)
        check_fields(self, _count, "modes", optional=True)
        check_fields(self, partial(values.choice, choices=("flux", "paper")), "boundary")
        check_fields(self, values.flag, "renormalise")
        if self.modes is not None and self.noise == "cell":
            raise SettingError('modes applies only to noise = "spectral". Remove one of the two.')


@dataclass(frozen=True)
class Observation:
    """The settings of one table of observations. Types are given by their indices."""

    kind: str
    """It is "arrival", "total" or "share"."""
    species: tuple[int, ...]
    """The types that are summed."""
    of: tuple[int, ...]
    """Those in a share's denominator."""
    file: dict[str, Any]
    """The keys of a `TableFile`."""
    delay: str
    """The law of the time from an arrival to its date: "none", "exponential" or "gamma"."""
    latest: float | None
    """No later date could have entered the table."""
    cumulative: bool | None
    """Whether counts are running totals, if the user has said."""
    noise: Mapping[str, float | Prior]
    """Those hyperparameters of the noise model that the user has fixed, or given a prior."""


def built_observe(memo: Memo) -> Described[Observe]:
    observe = values.as_dataclass(Observe, "observe", memo.argument("observe", {}))
    scope, keys = scope_of(memo), ("arrival_share", "arrival_density", "share", "cluster_radius")
    with naming("observe"):
        agents = scope.number("cluster_agents", observe.cluster_agents, integer=True)
        observe = scope.settings(replace(observe, cluster_agents=agents), *keys)
    if observe.species is not None:
        values.choice("observe.species", observe.species, memo(type_names))
    return observe, under("observe", asdict(observe))


def built_galerkin(memo: Memo) -> Described[GalerkinOptions]:
    options = values.as_dataclass(GalerkinOptions, "galerkin", memo.argument("galerkin", {}))
    return options, under("galerkin", asdict(options))


def _types_in(key: str, text: Any, types: Sequence[str]) -> tuple[int, ...]:
    """The indices of the types in a sum like "farmer + convert". No name has a + in it."""
    terms = [term.strip() for term in values.label(key, text).split("+")]
    if not all(terms) or len(set(terms)) < len(terms):
        raise values.wrong(key, text, 'a type, or a sum of different ones like "farmer + convert"')
    return tuple(sorted(types.index(values.choice(key, term, types)) for term in terms))


def _denominator(species: tuple[int, ...], text: Any, types: Sequence[str]) -> tuple[int, ...]:
    """The types of which `species` are a share."""
    of = tuple(range(len(types))) if text is None else _types_in("of", text, types)
    if not set(species) <= set(of):
        whole = " + ".join(types[k] for k in sorted({*species, *of}))
        raise values.wrong("of", text, f'a sum that includes the share\'s types, like "{whole}"')
    if species == of:
        raise DkfemError("This share is always 1. It must leave out some of the types under of.")
    return of


def noise_value(key: str, given: Any) -> float | Prior:
    """A number or a prior, either of which may be in a table as for a parameter."""
    if isinstance(given, Mapping):
        if not (given := values.table(key, given, ("value", "prior"))):
            raise SettingError(f"{key} is empty. Give it a value or a prior.")
        if "value" in given and "prior" not in given:
            return noise_value(key, values.number(f"{key}.value", given["value"]))
        given = values.label(f"{key}.prior", given["prior"])
    low, high, example = _NOISE_RANGES[key]
    if not (isinstance(given, str) and "(" in given):
        if not values.is_number(given):
            raise values.wrong(key, given, f'a number without quotes, or a prior like "{example}"')
        if key == "outliers" and given == 1:
            raise values.wrong(key, given, "a share below 1, like 0.01")
        return (
            values.positive(key, given)
            if key in _POSITIVE
            else values.number(key, given, low, high)
        )
    prior = read_prior(key, given)
    if prior.support[0] < low or prior.support[1] > high:
        allowed = "without negative values" if high > 1 else "within 0 to 1"
        raise values.wrong(key, given, f'a prior {allowed}, like "{example}"')
    return prior


def _observation(given: dict[str, Any], types: Sequence[str]) -> Observation:
    if len(kinds := [kind for kind in _KEYS if kind in given]) != 1:
        raise DkfemError(f'Give one of arrival, total and share, like arrival = "{types[0]}".')
    kind, file = kinds[0], {key: given[key] for key in given if key in FILE_KEYS}
    species = _types_in(kind, given[kind], types)
    if not is_file(file):
        raise values.wrong("file", file["file"], 'the name of a table, like "sites.csv"')
    given = {key: each for key, each in given.items() if each is not None}
    for key in (key for key in given if key not in (kind, *file, *_KEYS[kind])):
        owners = " or ".join(other for other in _KEYS if key in _KEYS[other])
        raise SettingError(
            f"{key} applies only to {owners}. Remove it: {kind} takes {', '.join(_KEYS[kind])}."
        )
    delay = values.choice("delay", given.get("delay", "none"), ("none", "exponential", "gamma"))
    if "mean_delay" in given and delay == "none":
        raise SettingError('mean_delay needs a delay. Add delay = "exponential", or remove it.')
    if "delay_shape" in given and delay != "gamma":
        raise SettingError('delay_shape needs delay = "gamma". Write that, or remove it.')
    latest, cumulative = given.get("latest"), given.get("cumulative")
    return Observation(
        kind,
        species,
        of=_denominator(species, given.get("of"), types) if kind == "share" else (),
        file=file,
        delay=delay,
        latest=None if latest is None else values.number("latest", latest),
        cumulative=None if cumulative is None else values.flag("cumulative", cumulative),
        noise={key: noise_value(key, given[key]) for key in _NOISE_RANGES if key in given},
    )


def built_observations(memo: Memo) -> tuple[Observation, ...]:
    found, types = [], memo(type_names)
    allowed = dict.fromkeys(chain(_KEYS, *_KEYS.values(), FILE_KEYS))
    for k, each in memo(listed, "observations").items():
        given = values.table(f"observations.{k}", each, allowed, ("file",))
        with naming(f"observations.{k}"):
            found.append(_observation(given, types))
    return tuple(found)
