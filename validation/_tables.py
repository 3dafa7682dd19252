"""Differences with their standard errors, printed as Markdown tables for docs/measured."""

import sys
import warnings
from collections.abc import Callable

import numpy as np

from dkfem import DkfemWarning


def run_parts(*parts: Callable[[], None]) -> None:
    """Print the table of each under its docstring; or only of those that the command names."""
    warnings.simplefilter("ignore", DkfemWarning)
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(part.__doc__, end="\n\n")
            part()
            print()


def header(*columns: str) -> None:
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mean_of(samples: np.ndarray) -> tuple[float, float]:
    """The mean and its standard error."""
    return samples.mean(), samples.std(ddof=1) / np.sqrt(len(samples))


def spread_of(samples: np.ndarray) -> tuple[float, float]:
    """The standard deviation and its standard error, over the first axis."""
    squares = (samples - samples.mean(axis=0)) ** 2
    spread = samples.std(axis=0, ddof=1)
    return spread, squares.std(axis=0, ddof=1) / np.sqrt(len(samples)) / (2 * spread + 1e-300)


def difference(value: tuple[float, float], reference: tuple[float, float]) -> str:
    """The relative difference of two estimates ± its standard error."""
    error = np.hypot(value[1], reference[1]) / reference[0]
    return f"{value[0] / reference[0] - 1:+.1%} ± {error:.1%}".replace("-", "−")
