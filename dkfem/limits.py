"""Limits that turn a slip of a unit or an exponent into a quick error.

Each can be raised with an environment variable: `nodes` with DKFEM_MAX_NODES, and so on.
"""

import os

from dkfem.errors import DkfemError

DEFAULTS = {
    "nodes": 5e6,
    "steps": 1e7,
    "expression_length": 1e4,
    "output_bytes": 8e9,
    "kernel_entries": 3e8,
}

# Doubles hold whole numbers exactly up to 9e15, which leaves room for one step of growth.
MAX_AGENTS = 1e15


def _variable(name: str) -> str:
    return f"DKFEM_MAX_{name.upper()}"


def limit(name: str) -> float:
    """The limit in force."""
    text = os.environ.get(_variable(name), "")
    if not text.strip():
        return DEFAULTS[name]
    try:
        value = float(text)
    except ValueError:
        value = 0.0
    if not value > 0:
        raise DkfemError(f"{_variable(name)} is '{text}'. Set it to a positive number, like 1e7.")
    return value


def check_limit(name: str, value: float, cause: str, remedy: str) -> None:
    """Refuse a `value` above the limit. `cause` and `remedy` are clauses without a full stop."""
    if not value <= limit(name):
        raise DkfemError(
            f"{cause}, and the limit is {limit(name):.3g}. {remedy}, "
            f"or raise the limit with the environment variable {_variable(name)}."
        )
