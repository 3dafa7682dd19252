"""Prior distributions, as a model file writes them."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dkfem.model.expressions import Expression
from dkfem.support import values
from dkfem.support.arrays import Floats

EDGE = 3**0.5  # a uniform distribution between ±EDGE has variance 1

_KINDS = {  # the arguments, and what they must satisfy in words and as a test
    "uniform": ("a, b", "a < b", lambda a, b: a < b),
    "loguniform": ("a, b", "0 < a < b", lambda a, b: 0 < a < b),
    "normal": ("mean, sd", "sd > 0", lambda a, b: b > 0),
    "lognormal": ("median, sd of the log", "median > 0, 0 < sd < 20", lambda a, b: a > 0 < b < 20),
    "beta": ("a, b", "a > 0, b > 0", lambda a, b: a > 0 < b),
}


@dataclass(frozen=True)
class Prior:
    """A distribution by its `kind` and its two arguments.

    Studies work with a value's *standard coordinate*, which has mean 0 and variance 1. It is
    uniform between ±EDGE if the prior `is_flat`, and otherwise normal.
    """

    kind: str
    a: float
    b: float

    def __str__(self) -> str:
        return f"{self.kind}({self.a:.12g}, {self.b:.12g})"

    @property
    def is_flat(self) -> bool:
        return self.kind in ("uniform", "loguniform")

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        ends = {"normal": (-math.inf, math.inf), "lognormal": (0, math.inf), "beta": (0, 1)}
        return ends.get(self.kind, (self.a, self.b))

    @property
    def median(self) -> float:
        if self.kind == "beta":
            return float(self.value(np.zeros(1))[0])
        middles = {"uniform": (self.a + self.b) / 2, "loguniform": math.sqrt(abs(self.a * self.b))}
        return middles.get(self.kind, self.a)

    def value(self, standard: Floats) -> Floats:
        """The values at some standard coordinates."""
        if self.kind == "normal":
            return self.a + self.b * standard
        if self.kind == "lognormal":
            return self.a * np.exp(self.b * standard)
        if self.kind == "beta":
            return np.asarray(special.betaincinv(self.a, self.b, special.ndtr(standard)))
        ends = np.log([self.a, self.b]) if self.kind == "loguniform" else np.array([self.a, self.b])
        scaled = ends.mean() + (ends[1] - ends[0]) / (2 * EDGE) * standard
        return np.asarray(np.exp(scaled) if self.kind == "loguniform" else scaled)


def read_prior(key: str, text: Any) -> Prior:
    """A text like "uniform(0, 1)", which was given under a `key`."""
    match = re.fullmatch(r"(\w+) ?\(([^,]+),([^,]+)\)", values.label(key, text))
    if not match or (kind := match[1].lower()) not in _KINDS:
        forms = ", ".join(f"{name}({facts[0]})" for name, facts in _KINDS.items())
        raise values.wrong(key, text, f"one of {forms}")
    with values.naming(key):
        a, b = (float(Expression(each, ())({}, 1)[0]) for each in match.groups()[1:])
    a, b = values.number(key, a), values.number(key, b)
    arguments, needs, holds = _KINDS[kind]
    if not holds(a, b):
        raise values.wrong(key, text, f"{kind}({arguments}) with {needs}")
    return Prior(kind, a, b)
