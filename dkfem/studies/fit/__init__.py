"""A posterior for a model's unknowns, from dated sites and from counts.

`waves` chooses the runs, `emulator` stands in for the model between them, `errors` is the
likelihood, and `posterior` samples it. The rest is what the user gets.
"""

from dkfem.studies.fit.request import fit
from dkfem.studies.fit.result import Fit

__all__ = ["Fit", "fit"]
