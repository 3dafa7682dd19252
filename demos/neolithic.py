"""Fit the spread of farming over Europe to dated sites.

Households multiply, wander, sail from coast to coast, and wait behind the foragers of the northern
shores. Seven of the numbers are unknown. `dkfem example neolithic DIR` gives you the model to
edit. A fit takes some minutes, and half as long under `mpirun -n 2`.
"""

import argparse
from pathlib import Path

import dkfem

from mpi4py import MPI  # isort: skip  (dkfem has checked the launcher by now)

MODEL = Path(dkfem.__file__).parent / "examples" / "neolithic.toml"


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--dates", type=Path, help="a table of longitude, latitude and cal_bp (default: simulated)")
    add("--runs", type=int, help="the budget of simulations (default: 450)")
    add("--size", type=float, default=70, help="mesh size in km (default: 70)")
    add("--folds", type=int, help="also cross-validate, in so many parts")
    add("--seed", type=int, help="random seed (default: a fresh one)")
    add("--out", type=Path, default=Path("out/neolithic"), help="default: out/neolithic")
    add("--overwrite", action="store_true", help="replace the fit in that folder")
    add("--resume", action="store_true", help="carry on with the runs in that folder")
    return parser.parse_args()


@dkfem.one_message()
def main() -> None:
    args = options()
    changes = {"observations.0.file": str(args.dates.resolve())} if args.dates else {}
    fit = dkfem.fit(
        dkfem.Model.from_file(MODEL, {"domain.size": args.size, **changes}),
        runs=args.runs,
        folds=args.folds,
        seed=args.seed,
        out=args.out,
        overwrite=args.overwrite,
        resume=args.resume,
        progress=True,
    )
    if MPI.COMM_WORLD.rank == 0:
        print(fit)
        print("" if args.dates else "\nThe dates were simulated, and say nothing of the past.")
        print(f"The report is in {args.out / 'fit.html'}")


if __name__ == "__main__":
    main()
