"""Fields from a raster's means over the nodes' regions, and expressions of its pixels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dkfem.model.expressions import Expression
from dkfem.model.fields import Nodal
from dkfem.support.arrays import Array, Ints


class RegionMeans(Nodal):
    """One value throughout each node's region."""

    def in_cells(self, cells: Ints, barycentric: Array) -> Array:
        # Interpolating the means would move part of each region's total to its neighbours.
        return self.unchecked()[self.domain.cells[cells]][:, barycentric.argmax(axis=1)]


class _Term(NamedTuple):
    program: list[Any]
    pixels: bool  # whether it depends on `value`
    others: bool  # whether it depends on any other variable


def _blend(share: Any, holds: Any, fails: Any) -> Any:
    """where(), for a condition that holds in a share of the pixels."""
    return np.where(share > 0, share * holds, 0) + np.where(share < 1, (1 - share) * fails, 0)


# What a function becomes when one argument is the share of pixels in which a condition holds.
_OF_A_SHARE: dict[Any, Callable[..., Any]] = {
    np.where: _blend,
    np.logical_and: lambda share, other: share * (other != 0),
    np.logical_or: lambda share, other: np.maximum(share, other != 0),
}


def _keeps_means(function: Any, pixels: list[bool]) -> bool:
    """Whether the function is linear in the arguments that depend on the pixels."""
    return (
        function in (np.add, np.subtract, np.negative, np.positive)
        or (function is np.multiply and not all(pixels))
        or (function is np.divide and not pixels[1])
        or (function is np.where and not pixels[0])
    )


def split(expression: Expression) -> tuple[Expression, dict[str, Expression]] | None:
    """An expression's mean over pixels, as a formula in the means of its parts in `value` alone.

    Gives that formula and the parts by name, or None if there is no such formula.
    """
    parts: dict[str, Expression] = {}

    def averaged(term: _Term, *then: Any) -> list[Any]:
        if term.others or not term.pixels:
            return term.program
        parts[name := f"part {len(parts)}"] = expression.rewritten([*term.program, *then])
        return [name]

    stack: list[_Term] = []
    for step in expression.program:
        if not isinstance(step, tuple):
            stack.append(_Term([step], step == "value", isinstance(step, str) and step != "value"))
            continue
        function, count = step
        terms = stack[-count:]
        pixels, others = [term.pixels for term in terms], any(term.others for term in terms)
        if function in (np.logical_and, np.logical_or) and pixels == [False, True]:
            terms, pixels = terms[::-1], pixels[::-1]
        if not (others and any(pixels)):
            programs = [term.program for term in terms]
        elif _keeps_means(function, pixels):
            programs = [averaged(term) for term in terms]
        elif function in _OF_A_SHARE and not terms[0].others and not any(pixels[1:]):
            programs = [averaged(terms[0], 0.0, (np.not_equal, 2)), *(t.program for t in terms[1:])]
            function = _OF_A_SHARE[function]
        else:
            return None
        program = [*(each for program in programs for each in program), (function, count)]
        stack[-count:] = [_Term(program, any(pixels), others)]
    return expression.rewritten(averaged(stack[0])), parts
