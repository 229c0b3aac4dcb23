"""survscan curves on 10,000 null variants."""

import sys
from pathlib import Path

import pandas as pd

from tests.benchmarks.measure import check, measure

# Some 2,000 sampled siblings.
STUDY = ["--ascertained", "--families", 2250, "--variants", 10_000, "--causal", 0, "--rare", 0, "--linkage", 0]


def run(folder, rounds):
    folder.mkdir(parents=True, exist_ok=True)
    program, prefix, log = Path(sys.executable).with_name("survscan"), folder / "carriers", folder / "messages.txt"
    measure([program, "simulate", *STUDY, "--out", prefix], log)
    scan = [program, "curves", "--bfile", prefix, "--pheno", f"{prefix}.pheno", "--time", "time", "--event", "event"]
    scan += ["--cluster", "FID", "--incidence", f"{prefix}.incidence", "--out", prefix]
    one = [*scan, "--chr", 1, "--from-bp", 0, "--to-bp", 10_000, "--copula-check"]
    checking = min(measure(one, log).seconds for _ in range(2))  # the first compiles
    best = min((measure(scan, log) for _ in range(rounds)), key=lambda cost: cost.seconds)
    rows, people = pd.read_csv(f"{prefix}.curves.tsv", sep="\t"), len(Path(f"{prefix}.fam").read_text().splitlines())
    print(f"{people:,} people, {len(rows):,} variants, {rows.RESAMPLES.mean():,.0f} resamples each on average")
    print(f"{best.megabytes:.0f} MB; one variant with --copula-check takes {checking:.1f} s")
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    check("Seconds", best.seconds, most=300)
