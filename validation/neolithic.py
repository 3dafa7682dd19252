"""How well the Neolithic example predicts real dates that its fit has not seen.

    mpirun -n 2 python validation/neolithic.py [--folds 5] [--runs 400] [--out FOLDER]

A stopped fit carries on from its folder. docs/neolithic.md says where to get the dates.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import shapely
from _tables import header, row

import dkfem

from mpi4py import MPI  # isort: skip  (dkfem has checked the launcher by now)

MODEL = Path(dkfem.__file__).parent / "examples" / "neolithic.toml"
DATA = Path(__file__).resolve().parents[2] / "shared" / "neolithic"
MISSING = """\
The real dates are not in {folder}. Save `euro_dates` of the R package dispeRse and `neof` of
spDates, both by Jonas Gregorio de Souza, as euro_dates.csv and neof.csv, and give their folder as
--data."""

# Rough outlines in longitude and latitude, with each region's islands
REGIONS = {
    "Greece": "19.5 39.5, 21 40.9, 26.3 41.5, 26.3 39, 28.3 36, 26 34.5, 21 35, 19.5 39.5",
    "Italy": "7.5 43.7, 6.8 45.8, 12 47, 13.7 46.3, 13 44.5, 19 40.3, 15.5 36.3, 8 38.5, 7.5 43.7",
    "Iberia": "-10 36, -10 44, -1.8 43.4, 3.3 42.4, 4.5 39, -2 36, -10 36",
    "Britain": "-6.5 49.8, 1.5 50.9, 2.2 53, -1 60, -8 58.5, -5.3 54.7, -5.6 52, -6.5 49.8",
}
SPLITS = {"": "Fitted", "random_": "Held out at random", "blocks_": "Held out in spatial blocks"}


def options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--data", type=Path, default=DATA, help="the folder with euro_dates.csv and neof.csv")
    add("--folds", type=int, default=5, help="the parts of the cross-validation (default: 5)")
    add("--runs", type=int, default=400, help="the budget of simulations (default: 400)")
    add("--step", type=float, default=25, help="in years (default: 25, twice the example's)")
    add("--out", type=Path, default=Path("out/neolithic-real"), help="default: out/neolithic-real")
    return parser.parse_args()


def near_eastern_sites(path):
    """Those of the first farmers, within the example's map.

    In the Fertile Crescent that is the Pre-Pottery Neolithic B: before it, plants and animals were
    not yet domestic, and sites with pottery are far later than the arrival. In western Anatolia,
    sites with pottery are the first.
    """
    sites = pd.read_csv(path).rename(columns=str.lower).rename(columns={"med": "cal_bp"})
    in_near_east = sites["location"].isin(["Near East", "Anatolia"])
    on_map = (sites["latitude"] > 29) & (sites["longitude"] < 41)
    is_first = sites["period"].str.contains("PPNB|Aceramic") | (sites["longitude"] < 32)
    return sites.loc[in_near_east & on_map & is_first, ["longitude", "latitude", "cal_bp"]]


def fitted(sites, args):
    """Every rank reads the table, from a temporary folder that is the first rank's."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "sites.csv"
        sites.to_csv(table, index=False)
        changes = {"observations.0.file": str(MPI.COMM_WORLD.bcast(table)), "time.step": args.step}
        model = dkfem.Model.from_file(MODEL, changes)
        fit = dkfem.fit(model, folds=args.folds, runs=args.runs, seed=1, out=args.out, resume=True)
        MPI.COMM_WORLD.barrier()
    return fit


def errors(rows):
    """Mean absolute errors at the European sites, in years:"""
    header("Sites", "Simulation", "With neighbours", "Straight line", "Within the 90% bounds")
    observed = rows["observed"]
    for prefix, title in SPLITS.items():
        gaps = (observed - rows[prefix + name] for name in ("modelled", "predicted", "line"))
        held = observed.between(rows[prefix + "low"], rows[prefix + "high"]).mean()
        row(title, *(f"{gap.abs().mean():.0f}" for gap in gaps), f"{held:.0%}" if prefix else "")


def regions(rows):
    """How many years later than the simulation each region's sites are, in the median:"""
    header("Region", "Sites", *SPLITS.values())
    for name, corners in REGIONS.items():
        outline = shapely.from_wkt(f"POLYGON (({corners}))")
        inside = rows[shapely.contains_xy(outline, rows["lon"], rows["lat"])]
        gaps = (inside["observed"] - inside[prefix + "modelled"] for prefix in SPLITS)
        row(name, len(inside), *(f"{gap.median():+.0f}".replace("-", "−") for gap in gaps))


def posterior(summary):
    """The fitted values, with the speed in km a year:"""
    header("Unknown", "Median", "5%", "95%")
    for name, cells in summary[["median", "low", "high"]].iterrows():
        texts = (f"{cell:.0f}" if abs(cell) > 100 else f"{cell:.3g}" for cell in cells)
        row(f"`{name}`", *(text.replace("-", "−") for text in texts))


def main():
    args, leads = options(), MPI.COMM_WORLD.rank == 0
    if not all((args.data / name).exists() for name in ("euro_dates.csv", "neof.csv")):
        if leads:
            print(MISSING.format(folder=args.data))
        return
    warnings.filterwarnings("ignore", "The step is too long", dkfem.DkfemWarning)
    european = pd.read_csv(args.data / "euro_dates.csv")
    fit = fitted(pd.concat([european, near_eastern_sites(args.data / "neof.csv")]), args)
    if leads:
        rows = fit.predictions[: len(european)]
        for part, table in (errors, rows), (regions, rows), (posterior, fit.summary):
            print(part.__doc__, end="\n\n")
            part(table)
            print()


if __name__ == "__main__":
    main()
