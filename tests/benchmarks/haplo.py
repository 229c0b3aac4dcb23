"""survscan haplo on one region of five variants, as the cohort grows."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from survscan.simulation.sampling_designs import sample_case_cohort
from tests.benchmarks.measure import check, measure
from tests.haplotype_twin import XRCC1, draw_pairs, write_cohort

PEOPLE, REGIONS = (2000, 20_000), 10
OPTIONS = ("--haplotype GAAGG", "--compare each", "--compare joint", "--compare each --transform po")


def write(prefix, people):
    """The paper's case-cohort design, with the region repeated."""
    rng = np.random.default_rng(1)
    genotypes, x = draw_pairs(rng, XRCC1, people, 0.025)[1], rng.integers(0, 2, people)
    onset, end = np.sqrt(rng.exponential(size=people) / 0.09 / np.exp(x / 2)), rng.uniform(0, 5, people).clip(max=1)
    table = pd.DataFrame({"time": np.minimum(onset, end), "event": (onset <= end) * 1, "x": x})
    typed = sample_case_cohort(rng, table.time, onset <= end, 2)[0][:, None] & (rng.random(genotypes.shape) > 0.1)
    return write_cohort(table, np.tile(np.where(typed, genotypes, np.nan), REGIONS), prefix)


def run(folder, rounds):
    folder.mkdir(parents=True, exist_ok=True)
    program, log, best = Path(sys.executable).with_name("survscan"), folder / "messages.txt", {}

    def cost(*command, times=rounds):
        return min((measure(command, log) for _ in range(times)), key=lambda found: found.seconds)

    for people in PEOPLE:
        scan = [program, "haplo", *write(folder / "haplo", people), "--interaction", "x", "--out", folder / "haplo"]
        measure([*scan, "--snps", "v1"], log)  # compiles
        for options in OPTIONS:
            one = cost(*scan, *options.split(), "--snps", "v1,v2,v3,v4,v5", times=max(rounds, 3))  # short, so noisy
            many = cost(*scan, *options.split(), "--window", 5)
            best[people, options] = one, (many.seconds - one.seconds) / (REGIONS - 1)

    print(f"\n| Options | {' | '.join(f'{people:,} people' for people in PEOPLE)} |\n{'|---' * (1 + len(PEOPLE))}|")
    for options in OPTIONS:
        costs = (best[people, options] for people in PEOPLE)
        cells = (f"{x.seconds:.1f} s ({more:.2f}), {x.megabytes:.0f} MB" for x, more in costs)
        print(f"| `{options}` | {' | '.join(cells)} |")
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    for options in OPTIONS:
        check(f"{options}: seconds for 2,000", best[PEOPLE[0], options][0].seconds, most=2)
        growth = best[PEOPLE[1], options][1] / best[PEOPLE[0], options][1]
        check(f"{options}: a region's time for 20,000 over 2,000", growth, most=12)
