"""survscan sets: windows of common variants in a small cohort, and sets of rare ones in a biobank."""

import sys
from collections import defaultdict

from tests.benchmarks.cohorts import Cohort, survscan, write_all
from tests.benchmarks.measure import check, measure, warm

COMMON = Cohort("common", 2000, 25_000, event_rate=0.4)
RARE = Cohort("rare", 100_000, 50_000, sequence=True, highest=0.01)
GENES, GENE_SIZE = 20_000, 50
SIMREG = ["--kernel", "ibs", "--weights", "power:-0.75", "--variance", "robust"]
ALL = ["--test", "kernel,burden,skato,acat,minp"]


def work(folder):
    """The cohort and the options of each measurement."""
    # The genes go round the file, which would otherwise take 25 GB. Neighbours share no variant, so none is reused.
    firsts = (gene * GENE_SIZE % RARE.variants + 1 for gene in range(GENES))
    lines = [f"1 {100 * first} {100 * (first + GENE_SIZE - 1)} gene{k}\n" for k, first in enumerate(firsts)]
    (folder / "genes.txt").write_text("".join(lines))
    sliding = ["--window", 25, "--step", 10]
    return {
        "windows, step 10": (COMMON, sliding),
        "windows, step 1": (COMMON, ["--window", 25, "--step", 1]),
        "windows, step 25": (COMMON, ["--window", 25]),
        "windows, step 10, po": (COMMON, [*sliding, "--model", "po"]),
        "windows, step 10, SimReg": (COMMON, [*sliding, *SIMREG]),
        "windows, step 10, five tests": (COMMON, [*sliding, *ALL]),
        "genes": (RARE, ["--sets", folder / "genes.txt"]),
        "genes, five tests": (RARE, ["--window", GENE_SIZE, *ALL]),
    }


def run(folder, rounds):
    write_all([COMMON, RARE], folder)
    costs, rows = defaultdict(list), {}
    for number in range(1, rounds + 1):
        print(f"sets: round {number} of {rounds}", file=sys.stderr)
        for name, (cohort, options) in work(folder).items():
            warm(folder / f"{cohort.name}.bed")
            command = [*survscan("sets", folder / cohort.name), *options, "--out", folder / "out"]
            costs[name].append(measure(command, folder / "messages.txt"))
            rows[name] = (folder / "out.sets.tsv").read_text().count("\tOK\n")

    best = {name: min(cost.seconds for cost in runs) for name, runs in costs.items()}
    print("\n| Work | Sets | Seconds, best (worst) | ms a set | MB |\n|---|---|---|---|---|")
    for name, runs in costs.items():
        spread, memory = f"{best[name]:.1f} ({max(x.seconds for x in runs):.1f})", max(x.megabytes for x in runs)
        print(f"| {name} | {rows[name]:,} | {spread} | {1000 * best[name] / rows[name]:.2f} | {memory:.0f} |")
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    check("ms a window, step 10", 1000 * best["windows, step 10"] / rows["windows, step 10"], most=2)
    check("Seconds for 20,000 genes", best["genes"], most=120)
