"""The rows that the sections report, as Markdown."""

from dataclasses import dataclass

HEADER = "| Section | Measure | Result | Target | Met | Detail |\n|---|---|--:|--:|---|---|"


class WrongAnswer(Exception):
    """A contestant did not compute what it was timed for."""


def require(what: str, value: float, expected: float, tolerance: float) -> None:
    """Refuse a `value` that is further than the relative `tolerance` from what is expected."""
    if not abs(value - expected) <= tolerance * abs(expected):
        raise WrongAnswer(f"{what} is {value:.6g}, not {expected:.6g} within {tolerance:.2g}.")


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


@dataclass(frozen=True)
class Row:
    measure: str
    value: float
    detail: str = ""
    unit: str = "×"
    least: float | None = None
    most: float | None = None

    def __str__(self) -> str:
        target = met = ""
        if self.least is not None:
            target, met = f"≥ {self.least:g}{self.unit}", self._met(self.value >= self.least)
        elif self.most is not None:
            target, met = f"≤ {self.most:g}{self.unit}", self._met(self.value <= self.most)
        value = f"{float(f'{self.value:.3g}'):g}{self.unit}"
        return f"| {self.measure} | {value} | {target} | {met} | {self.detail} |"

    @staticmethod
    def _met(met: bool) -> str:
        return "yes" if met else "**no**"
