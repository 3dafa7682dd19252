"""Bayesian calibration: a posterior for a model's unknowns, from dates, counts and shares.

Start with `calibration.calibrate`, which is the whole fit in one function.

- `request`, `settings`: the public `fit` and `Fit`, and their arguments.
- `calibration`, `folds`: history matching, which chooses where to run the model.
- `kinds`, `observations`: each table's law, and all data as one vector.
- `emulator`: a regression that stands in for the model between the runs.
- `noise`, `propagation`, `likelihood`, `posterior`: from the noise model to the MCMC draws.
- `predictions`, `scores`, `spread`, `diagnostics`: what follows from those draws.
- `record`: what is stored. `report`, `pictures`, `maps`, `marks`: what is shown.
- `ranking`, `pairing`: the public `rank`, which compares fits.
"""

from dkfem.studies.fit.request import Fit, fit

__all__ = ["Fit", "fit"]
