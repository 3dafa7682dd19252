"""The paper's agents in Smoldyn, in a square or inside a closed coast."""

import sys
import time
from pathlib import Path

import exchange
from smoldyn import _smoldyn as smoldyn

case = exchange.case()
(left, bottom), (right, top) = case["bounds"]
lines = [
    "dim 2",
    "random_seed 1",
    f"boundaries 0 {left} {right} r",
    f"boundaries 1 {bottom} {top} r",
    "species A B",
    # A list for each type lets Smoldyn skip the pairs that cannot react.
    "molecule_lists as bs",
    "mol_list A as",
    "mol_list B bs",
    f"difc all {case['sigma'] ** 2 / 2}",
    f"boxsize {case['box'] * case['radius']}",
    "time_start 0",
    "time_stop 1e9",
    f"time_step {case['dt']}",
    f"reaction adopt A + B -> B + B {case['rate']}",
    f"confspread_radius adopt {case['radius']}",
    # The positions are listed once, during the last trial.
    "output_data agents",
    f"cmd @ {(case['trials'] * case['steps'] - 1) * case['dt']} listmols2 agents",
]
if coast := case["coast"]:
    segments = zip(coast, coast[1:] + coast[:1], strict=True)
    panels = [f"panel tri {x0} {y0} {x1} {y1}" for (x0, y0), (x1, y1) in segments]
    lines += ["start_surface coast", "action both all reflect", *panels, "end_surface"]
for name, positions in zip("AB", case["positions"], strict=True):
    lines += [f"mol 1 {name} {x} {y}" for x, y in positions]
script = Path(sys.argv[1]).with_suffix(".txt")
script.write_text("\n".join([*lines, "end_file", ""]))
simulation = smoldyn.Simulation(str(script), "qt")
simulation.updateSim()
ends = ((k + 1) * case["steps"] * case["dt"] for k in range(case["trials"]))


def trial():
    started = time.perf_counter()
    simulation.runSimUntil(next(ends))
    seconds = (time.perf_counter() - started) / case["steps"]
    return {
        "seconds": seconds,
        "totals": [simulation.getMoleculeCount(name, smoldyn.MolecState.all) for name in "AB"],
        "positions": [row[3:5] for row in simulation.getOutputData("agents", True)],
    }


exchange.serve(trial)
