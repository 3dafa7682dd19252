"""Whether the step or the mesh keeps `hybrid` from the agent model.

`hybrid` is run once more, at second order and with the step cut into 2 to 16 parts. What that
changes is due to the step, and what then still differs from particles is due to the mesh.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dkfem.model import Model
from dkfem.model.scales.steps import longest_step
from dkfem.results.layout import time_of
from dkfem.studies.compare.checks import DISAGREE, Check, verdict_of

STEP, MESH = "step", "mesh"
_MOST_PARTS = 16


def in_continuous_time(model: Model) -> Model:
    """The model without the error of the paper's step, which a reference must not share."""
    time = time_of(model)
    return model if time.order == 2 else model.retimed(replace(time, order=2))


def finer_parts(model: Model) -> int:
    """Into how many parts to cut the step, for it to leave next to no error."""
    time = time_of(model)
    return min(max(math.ceil(time.dt / longest_step(model, time, 2) - 1e-9), 2), _MOST_PARTS)


def clearest(checks: Sequence[Check]) -> Check:
    """The check whose difference is most surely large beside its tolerance."""
    known = [check for check in checks if not math.isnan(check.difference)] or checks
    return max(known, key=lambda check: (abs(check.difference) - 2 * check.error) / check.tolerance)


@dataclass(frozen=True)
class Causes:
    """The checks of `hybrid` against itself at a `shorter` step, and of that against particles."""

    shorter: float
    checks: dict[str, list[Check]]
    """Under STEP and MESH."""

    def to_refine(self, whole: Sequence[Check]) -> list[str]:
        """Those shown to be beyond a tolerance. If only the `whole` is, its larger part."""
        found = [cause for cause, part in self.checks.items() if verdict_of(part) == DISAGREE]
        if found or verdict_of(whole) != DISAGREE:
            return found
        worst = clearest([check for check in whole if check.verdict == DISAGREE])
        sizes = {
            cause: abs(check.difference)
            for cause, part in self.checks.items()
            for check in part
            if (check.quantity, check.statistic) == (worst.quantity, worst.statistic)
        }
        return [max(sizes, key=lambda cause: sizes[cause])]
