"""Wool sheep spread from Tell Sabi Abyad through the Near East, 6000-4000 BC.

Herds wander, keep to low land near fresh water, and take up wool sheep from herds within 50 km:

    hair + wool -> 2 wool

The rates are illustrative. The model is an ordinary model file; `dkfem example sheep DIR` gives
you a copy to edit. This script also runs under mpirun.
"""

import argparse
import itertools
import math
from pathlib import Path

import dkfem
from dkfem import on_root, one_message

from mpi4py import MPI  # isort: skip  (dkfem has checked the launcher by now)

MODEL = Path(dkfem.__file__).parent / "examples" / "sheep.toml"


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], exit_on_error=False)
    add = parser.add_argument
    add("--agents", type=float, default=1e6, help="herds (default: 1e6; the paper has 4000)")
    add("--method", default="hybrid", help="hybrid (default), galerkin, particles or pde")
    add("--size", type=float, default=25, help="mesh size in km (default: 25)")
    add("--runs", type=int, default=1, help="realisations (default: 1)")
    add("--seed", type=int, help="random seed (default: a fresh one)")
    add("--out", type=Path, help="folder for the results (default: a new out/sheep-N)")
    add("--overwrite", action="store_true", help="replace the results in that folder")
    add("--resume", action="store_true", help="carry on from the checkpoint in that folder")
    try:
        args, unknown = parser.parse_known_args()
    except argparse.ArgumentError as error:
        raise dkfem.DkfemError(f"{error}. See --help.") from None
    if unknown:
        raise dkfem.DkfemError(f"There is no option {unknown[0]}. See --help.")
    if not (2 <= args.agents <= 1e15 and args.agents.is_integer()):
        raise dkfem.DkfemError(f"--agents is {args.agents:g}. Give a whole number from 2 to 1e15.")
    if args.resume and not args.out:
        raise dkfem.DkfemError("--resume needs the folder of the earlier run. Give it with --out.")
    return args


def fresh_folder() -> Path:
    folders = (Path("out", f"sheep-{number}") for number in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def print_arrivals(result: dkfem.Result) -> None:
    print(f"\nWool first makes up {result.dataset.arrival_share:.0%} of the herds at")
    for place, row in result.arrival_at("wool").sort_values("time_mean").iterrows():
        date = "not by the end" if math.isnan(row.time_mean) else f"{-row.time_mean:.0f} BC"
        date += f" ± {row.time_std:.0f} years" if row.time_std > 0 else ""
        date += f", in {row.reached:.0%} of the runs" if 0 < row.reached < 1 else ""
        print(f"  {place:<20}{date}")


@one_message()
def main() -> None:
    args, world = options(), MPI.COMM_WORLD
    out = args.out or on_root(world, fresh_folder)
    result = dkfem.simulate(
        dkfem.Model.from_file(MODEL, {"parameters.herds": args.agents, "domain.size": args.size}),
        method=args.method,
        runs=args.runs,
        seed=args.seed,
        out=out,
        report=True,  # result.nc comes with pictures, an animation, XDMF and CSV tables
        overwrite=args.overwrite,
        resume=args.resume,
        progress=True,
    )
    if world.rank == 0:
        print(result)
        print_arrivals(result)
        print(f"\nResults are in {out}. Start with arrival.png and animation.gif.")


if __name__ == "__main__":
    main()
