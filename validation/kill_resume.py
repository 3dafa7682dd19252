"""Kill jobs at random moments, and check that each resumes to exactly the unbroken result.

The jobs write checkpoints as often as they can. Every other kill waits for a write to begin.
"""

import argparse
import contextlib
import os
import random
import signal
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from jobs import DKFEM, MODEL, assert_same_data, model_file, start

# Ranks, the end time, and the command.
JOBS = {
    "run": (1, 200, "run"),
    "split run": (2, 60, "run"),
    "ensemble": (2, 10, "run --runs 300"),
    "particles": (1, 10, "run --runs 40 --method particles"),
    "galerkin": (2, 20, "run --runs 3 --split 2 --method galerkin"),
    "sweep": (2, 30, "sweep --runs 3 --vary domain.size=0.1,0.05 --vary motion.sigma=0.1,0.2"),
}


def descendants(pid: int) -> list[int]:
    """A process and all that it has started."""
    children = []
    with contextlib.suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, listing.read_text().split())
    return [pid, *(each for child in children for each in descendants(child))]


def stamps(folder: Path) -> list[int]:
    """When each checkpoint was written."""
    with contextlib.suppress(OSError):
        return [path.stat().st_mtime_ns for path in sorted(folder.glob("checkpoint/point*"))]
    return []


def trial(name: str, most_kills: int, rng: random.Random, folder: Path) -> str:
    """Kill and resume one job until it finishes."""
    ranks, end, words = JOBS[name]
    model = model_file(folder, MODEL.replace("end = 0.5", f"end = {end}"))
    command = [*DKFEM, *words.split(), model, "--seed", 1, "--no-pictures", "--quiet", "--out"]
    unbroken = start(*command, folder / "unbroken", ranks=ranks)
    output = unbroken.communicate()[0]
    assert unbroken.returncode == 0, output
    out, kills, torn = folder / "broken", 0, 0
    while True:
        before = stamps(out)
        job = start(*command, out, "--resume", "--checkpoint-every", 0, ranks=ranks)
        while kills < most_kills and job.poll() is None and stamps(out) in (before, []):
            time.sleep(0.002)
        if kills < most_kills and job.poll() is None:
            victims = descendants(job.pid)
            time.sleep(rng.uniform(0, 0.2))
            while kills % 2 and job.poll() is None and not any(out.glob("checkpoint/.partial*")):
                pass
            for pid in reversed(victims) if job.poll() is None else ():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        output = job.communicate()[0]
        if job.returncode == 0:
            break
        assert kills < most_kills and "error:" not in output and "damaged" not in output, output
        kills, torn = kills + 1, torn + any(out.glob("checkpoint/.partial*"))
    file = "sweep.nc" if name == "sweep" else "result.nc"
    assert_same_data(folder / "unbroken" / file, out / file)
    return f"- {name}: identical after {kills} kills, {torn} of them in a write"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=", ".join(JOBS))
    parser.add_argument("--kills", type=int, default=10, help="at most this many for each job")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    for name in args.jobs:
        with TemporaryDirectory() as folder:
            print(trial(name, args.kills, random.Random(args.seed), Path(folder)), flush=True)
