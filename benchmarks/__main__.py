"""Time dkfem against its peers and its targets, and print a Markdown table.

The status is 1 if a contestant computed a wrong answer. A missed target only shows in the table.
"""

import argparse
import os
import platform
import re
import shutil
import sys
import warnings
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import dkfem
from benchmarks import (
    accuracy,
    against_peers,
    arrivals,
    fits,
    landscapes,
    population,
    reuse,
    scaling,
    waiting,
)
from benchmarks.contest import ROOT, Skipped
from benchmarks.table import HEADER, WrongAnswer

PAGE = ROOT / "docs" / "measured" / "bench.md"
SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        against_peers.dense,
        accuracy.half_time,
        accuracy.logistic,
        accuracy.spatialpy,
        population.population,
        landscapes.landscape,
        landscapes.unused,
        arrivals.arrivals,
        against_peers.smoldyn,
        against_peers.py_pde,
        scaling.nodes,
        scaling.million,
        scaling.ensemble,
        scaling.split,
        reuse.overhead,
        reuse.sweep_memory,
        fits.fit_rows,
        waiting.startup,
        waiting.paper,
    )
}


def machine() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"Measured on {processor[1] if processor else platform.machine()}, "
        f"{len(os.sched_getaffinity(0))} cores, with Python {platform.python_version()} "
        f"and dkfem {dkfem.__version__}."
    )


def rewrite_page(measured: dict[str, list[str]]) -> None:
    """Replace the rows of the measured sections in the manual, and keep the others."""
    table, lines = PAGE.read_text("utf-8"), [machine(), "", HEADER]
    for name in SECTIONS:
        kept = [line for line in table.splitlines() if line.startswith(f"| {name} |")]
        lines += measured.get(name, kept)
    PAGE.write_text("\n".join([*lines, ""]), "utf-8")
    if "population" in measured:
        shutil.copy(population.PLOT, ROOT / "docs" / "images")


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(f"  {name:<14}{section.__doc__}" for name, section in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("sections", nargs="*", help="those listed below (default: all)")
    parser.add_argument("--write", action="store_true", help="update the table in docs/measured")
    args = parser.parse_args()
    if unknown := set(args.sections) - SECTIONS.keys():
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    warnings.simplefilter("ignore", dkfem.DkfemWarning)
    print(machine(), HEADER, sep="\n\n", flush=True)
    measured, status = {}, 0
    for name in args.sections or SECTIONS:
        try:
            rows = measured[name] = [f"| {name} {row}" for row in SECTIONS[name]()]
        except Skipped as reason:
            rows = [f"| {name} | Skipped | | | | {reason} |"]
        except WrongAnswer as reason:
            rows, status = [f"| {name} | **Wrong answer** | | | | {reason} |"], 1
        print(*rows, sep="\n", flush=True)
    if "population" in measured:
        print(f"\nThe plot of cost against N is {population.PLOT.relative_to(ROOT)}.")
    if args.write and status == 0:
        rewrite_page(measured)
    return status


sys.exit(main())
