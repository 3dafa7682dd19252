"""Take a few steps of the sheep example, so that numba and FFCx have its code on disk."""

from importlib.resources import files

import dkfem

model = dkfem.Model.from_file(str(files("dkfem") / "examples" / "sheep.toml"))
dkfem.simulate(model, end=model.time.times[4], seed=0)
