"""`hybrid` against `particles` on the Near East map, at three populations.

The table has the years until a share of the herds have wool sheep, and how far `hybrid` is off.
"""

from importlib.resources import files

from _tables import difference, header, mean_of, row, spread_of

import dkfem

# Agents, years simulated, and runs of hybrid and of particles.
STUDIES = ((4000, 2800, 600, 600), (10**5, 1700, 30, 24), (10**6, 1550, 40, 12))

header("Herds", "Runs", "Share", "`particles`, years", "Mean", "Spread")
for agents, years, *runs in STUDIES:
    model = dkfem.Model.from_file(
        str(files("dkfem") / "examples" / "sheep.toml"),
        overrides={
            "parameters.herds": agents,
            "time.end": years - 6000,
            "time.save_every": years,
        },
    )
    results = [
        dkfem.simulate(model, method=method, runs=count, seed=seed)
        for seed, (method, count) in enumerate(zip(("hybrid", "particles"), runs, strict=True))
    ]
    for share in (0.25, 0.5, 0.75):
        hybrid, particles = (r.time_to_share("wool", share).values + 6000 for r in results)
        row(
            f"{agents:,}",
            "{}, {}".format(*runs),
            f"{share:.0%}",
            f"{particles.mean():.0f} ± {particles.std(ddof=1):.0f}",
            difference(mean_of(hybrid), mean_of(particles)),
            difference(spread_of(hybrid), spread_of(particles)) if min(runs) > 100 else "",
        )
