"""Agents that wander and interact, simulated as stochastic densities."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dkfem import hdf5
from dkfem.errors import DkfemError, DkfemWarning

if TYPE_CHECKING:
    from dkfem.domain import Domain
    from dkfem.model import Model, PairPotential, Rule, Species, Time
    from dkfem.results import Result
    from dkfem.runs import compare, simulate, sweep

__version__ = "0.1.0"

hdf5.load()

__all__ = [
    "DkfemError",
    "DkfemWarning",
    "Domain",
    "Model",
    "PairPotential",
    "Result",
    "Rule",
    "Species",
    "Time",
    "compare",
    "simulate",
    "sweep",
]

# Layers load on first use, so that `dkfem --help` does not wait for DOLFINx and numba.
_LAYERS = {
    "domain": ("Domain",),
    "model": ("Model", "PairPotential", "Rule", "Species", "Time"),
    "results": ("Result",),
    "runs": ("compare", "simulate", "sweep"),
}


def __getattr__(name: str) -> Any:
    for layer, names in _LAYERS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{layer}"), name)
    raise AttributeError(f"module 'dkfem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
