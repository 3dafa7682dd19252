"""Take a few steps of the demo and of the tutorial, so that numba and FFCx have their code on disk.

The two methods share little of it, so they are compiled side by side.
"""

import subprocess
import sys

STEPS = """
import dkfem, importlib.resources, sys
model = dkfem.Model.from_file(importlib.resources.files("dkfem") / "examples" / sys.argv[1])
dkfem.simulate(model, end=model.time.times[4], method=sys.argv[2], seed=0)
"""

cases = ("sheep.toml", "hybrid"), ("iberia.toml", "particles")
jobs = [subprocess.Popen([sys.executable, "-P", "-c", STEPS, *case]) for case in cases]
sys.exit(any([job.wait() for job in jobs]))
