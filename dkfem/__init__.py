"""Agents that wander and interact, simulated as stochastic densities.

Make a `Domain` from your map, describe the agents as a `Model`, and `simulate` it for a `Result`.
`compare` checks the model against individual agents, and `fit` matches it to dates or counts.
`help` on any of these shows its arguments and an example.

The public API is what docs/library.md lists. All else is internal, every submodule included.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dkfem.support import launcher, surroundings
from dkfem.support.errors import DkfemError, DkfemWarning

if TYPE_CHECKING:
    from dkfem.domain import Domain
    from dkfem.model import Model, PairPotential, Rule, Species, Time
    from dkfem.results import Result
    from dkfem.runs.function import simulator
    from dkfem.runs.simulate import simulate
    from dkfem.runs.simulation import Simulation
    from dkfem.studies.compare import compare
    from dkfem.studies.fit import Fit, fit
    from dkfem.studies.fit.ranking import rank
    from dkfem.studies.sensitivity import sensitivity
    from dkfem.studies.sweep import sweep
    from dkfem.support.ending import one_message
    from dkfem.support.parallel import on_root

__version__ = "0.6.0"

surroundings.isolate_hdf5()
launcher.hide_pmix()

__all__ = [
    "DkfemError",
    "DkfemWarning",
    "Domain",
    "Fit",
    "Model",
    "PairPotential",
    "Result",
    "Rule",
    "Simulation",
    "Species",
    "Time",
    "compare",
    "fit",
    "on_root",
    "one_message",
    "rank",
    "sensitivity",
    "simulate",
    "simulator",
    "sweep",
]

# Layers load on first use, so that `dkfem --help` does not wait for DOLFINx and numba.
_LAYERS = {
    "domain": ("Domain",),
    "model": ("Model", "PairPotential", "Rule", "Species", "Time"),
    "support.ending": ("one_message",),
    "support.parallel": ("on_root",),
    "results": ("Result",),
    "runs.simulate": ("simulate",),
    "runs.simulation": ("Simulation",),
    "runs.function": ("simulator",),
    "studies.compare": ("compare",),
    "studies.fit": ("Fit", "fit"),
    "studies.fit.ranking": ("rank",),
    "studies.sensitivity": ("sensitivity",),
    "studies.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for layer, names in _LAYERS.items():
        if name in names:
            # These start MPI, which aborts under some launchers.
            if layer.startswith(("runs", "studies")):
                launcher.check()
            elif layer.startswith("support"):
                launcher.check_or_exit()
            return getattr(import_module(f"{__name__}.{layer}"), name)
    raise AttributeError(f"module 'dkfem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
