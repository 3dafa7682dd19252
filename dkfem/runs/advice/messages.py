"""The limit of each reading, the methods that it bears on, and what to tell the user.

The limits are where `validation/thresholds.py` finds errors of 3–5%. That of the stride is
where a run gets so slow that it seems to hang.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from dkfem.methods import NAMES
from dkfem.model import Model
from dkfem.runs.advice.readings import Reading, worst_readings
from dkfem.support.errors import warn

_ON_MESH = tuple(name for name in NAMES if name != "particles")
_HOPPING = ("hybrid", "pde")  # galerkin has a warning of its own
_STEP = "Use a step of {scale} or less."
_SIZE = "Use a mesh size of {scale} or less"
_PARTICLES = 'the method "particles".'


@dataclass(frozen=True)
class Limit:
    """A reading above `most` is reported. It grows as the step or mesh size to the `power`."""

    most: float
    methods: tuple[str, ...]
    cause: str
    remedy: str
    power: float = 1


LIMITS = {
    "rule step": Limit(
        0.1,
        NAMES,
        "The step is too long for the rules: for an agent of type '{subject}', rate × step is "
        "about {value}",
        _STEP,
    ),
    "front": Limit(
        0.75,
        _ON_MESH,
        "The mesh is too coarse for the front of '{subject}': the mesh size over the front's "
        "width is about {value}",
        f"{_SIZE}, or {_PARTICLES}",
    ),
    "diffusion limit": Limit(
        0.04,
        _ON_MESH,
        "The rule '{subject}' is limited by diffusion at distances below the mesh size, and will "
        "fire too often: the relative excess is about {value}",
        "Use a larger radius with the same rate × radius^dimension, a mesh as fine as the radius, "
        f"or {_PARTICLES}",
    ),
    "immobile": Limit(
        0.05,
        _ON_MESH,
        "The reactants of '{subject}' don't wander, and the mesh is too coarse to tell which are "
        "in range, so the rule will fire too often: the relative excess is about {value}",
        f"Use a mesh size well below the radius, or {_PARTICLES}",
    ),
    "slope": Limit(
        1.4,
        _HOPPING,
        "The mesh is too coarse for the potential of '{subject}': its change across a cell, over "
        "sigma²/2, is about {value}",
        f"{_SIZE}, a smoother potential, or {_PARTICLES}",
    ),
    "pure drift": Limit(
        0.4,
        _HOPPING,
        "Type '{subject}' drifts with sigma = 0, and the mesh will smear it out: the cells that "
        "it crosses number about {value}",
        f"Give it a sigma, or use {_PARTICLES}",
    ),
    "start": Limit(
        1.0,
        _ON_MESH,
        "The mesh is too coarse for the start of '{subject}': the mesh size over the width that "
        "it spreads to is about {value}",
        f"{_SIZE}, or {_PARTICLES}",
    ),
    "drift step": Limit(
        0.2,
        ("particles",),
        "The step is too long for the potential of '{subject}': its curvature × step is about "
        "{value}",
        _STEP,
    ),
    "pair range": Limit(
        0.75,
        _ON_MESH,
        "The mesh is too coarse for the pair potential: the mesh size over its range is about "
        "{value}",
        f"{_SIZE}, or {_PARTICLES}",
    ),
    "pair step": Limit(
        0.3,
        NAMES,
        "The step is too long for the pair force: its stiffness × step is about {value}",
        _STEP,
    ),
    "pair stride": Limit(
        1.0,
        ("particles",),
        "The step is too long for the pair potential: an agent's random move in a step, over the "
        "potential's range, is about {value}",
        _STEP,
        0.5,
    ),
    "stride": Limit(
        100,
        (*_HOPPING, "particles"),
        "The run will be very slow: the cells that an agent of type '{subject}' crosses in one "
        "step number about {value}",
        "Check the units of sigma, the step and the mesh size, or use a coarser mesh.",
    ),
}


def _message(reading: Reading) -> str:
    limit = LIMITS[reading.kind]
    scale = max(reading.scale * (limit.most / reading.value) ** (1 / limit.power), 1e-300)
    digit = 10.0 ** (math.floor(math.log10(scale)) - 1)
    return f"{limit.cause}, and the limit is {limit.most:g}. {limit.remedy}".format(
        subject=reading.subject,
        value=f"{reading.value:.3g}",
        scale=f"{math.floor(0.99 * scale / digit) * digit:.3g}",
    )


def _exceeded(model: Model, methods: Sequence[str]) -> list[Reading]:
    return [
        reading
        for kind, reading in worst_readings(model).items()
        if reading.value > LIMITS[kind].most and set(methods) & set(LIMITS[kind].methods)
    ]


def advise(model: Model, method: str) -> list[str]:
    """What is too coarse for this method, each with its value, its limit and a remedy."""
    return [_message(reading) for reading in _exceeded(model, [method])]


def warn_of_advice(
    models: Mapping[int, Model],
    methods: Sequence[str],
    label: Callable[[int], str] = lambda point: "",
    points: int = 1,
) -> None:
    """Warn once of each kind of trouble, for the model that has it worst.

    The `models` are all or some of so many `points`, and `label` opens a message about one.
    """
    found: dict[str, list[tuple[Reading, int]]] = {}
    for point, model in models.items():
        for reading in _exceeded(model, methods):
            found.setdefault(reading.kind, []).append((reading, point))
    for cases in found.values():
        reading, point = max(cases, key=lambda case: case[0].value)
        sampled = f", among {len(models)} that were looked at" * (len(models) < points)
        others = f" This is the worst of {len(cases)} points{sampled}." * (len(cases) > 1)
        warn(label(point) + _message(reading) + others)
