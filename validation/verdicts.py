"""What `dkfem compare` says of each method on a front through 600 agents."""

from pathlib import Path

from _tables import header, row

import dkfem

model = dkfem.Model.from_file(Path(__file__).parents[1] / "tests" / "reference" / "strip_600.toml")
comparison = dkfem.compare(model, seed=1)
header("Method", "Verdict")
for method, verdict in comparison.verdicts.items():
    row(f"`{method}`", verdict)
if (comparison.verdicts["hybrid"], comparison.verdicts["galerkin"]) != ("agree", "disagree"):
    raise SystemExit("hybrid should agree with particles here, and galerkin should not.")
