"""The rank test: its null fit as the people grow, and its scans."""

import math
import sys
from collections import defaultdict
from pathlib import Path

from tests.benchmarks.cohorts import Cohort, study, write_all
from tests.benchmarks.measure import check, measure

COHORTS = [
    Cohort(f"rank-{people}", people, 20_000, event_rate=1, families=True) for people in (600, 2000, 6000, 20_000)
]
WINDOW = 10


def run(folder, rounds):
    write_all(COHORTS, folder)
    program, costs = Path(sys.executable).with_name("survscan"), defaultdict(list)
    for cohort in [COHORTS[0], *COHORTS * rounds]:  # the first compiles
        prefix, out = folder / cohort.name, ["--out", folder / "rank"]
        fit = [program, "null", *study(prefix), "--model", "rank", "--trait", "time", "--cluster", "FID", *out]
        saved = ["--bfile", prefix, "--null", folder / "rank.null.npz", *out]
        commands = {
            "null, 12 covariates": fit,
            "null, 4 covariates": [*fit, "--covar-name", "C1-C4"],
            "sets": [program, "sets", *saved, "--window", WINDOW, "--weights", "flat"],
            "assoc": [program, "assoc", *saved],
        }
        for name, command in commands.items():
            costs[cohort.people, name].append(measure(command, folder / "messages.txt"))

    best = {key: min(found, key=lambda cost: cost.seconds) for key, found in costs.items()}
    print(f"\n| People | {' | '.join(commands)} |\n{'|---' * (1 + len(commands))}|")
    for cohort in COHORTS:
        cells = (f"{x.seconds:.1f} s, {x.megabytes:.0f} MB" for x in (best[cohort.people, name] for name in commands))
        print(f"| {cohort.people:,} | {' | '.join(cells)} |")
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    check("Milliseconds a set at 600 people", 1000 * best[600, "sets"].seconds * WINDOW / COHORTS[0].variants, most=5)
    for name in list(commands)[:2]:
        check(f"{name}: seconds at 600 people", best[600, name].seconds, most=10)
        growth = best[20_000, name].seconds / best[2000, name].seconds
        check(f"{name}: time for 20,000 over 2,000", growth, most=10 * math.log(20_000) / math.log(2000))
