"""survscan permute on the workload of Mendolia et al. (2014), and on a hundred times its variants."""

from collections import defaultdict

from tests.benchmarks.cohorts import Cohort, survscan, write_all
from tests.benchmarks.measure import check, measure

PAPER = Cohort("paper", 2000, 1000, event_rate=0.7)
HUNDREDFOLD = Cohort("paper100", 2000, 100_000, event_rate=0.7)
TIMED = ("--test cox-snell", "--test lin")
OTHERS = ("--coding genotypic", "--test lin --coding genotypic", "--test score", "--test wald --resamples 100")


def run(folder, rounds):
    write_all([PAPER, HUNDREDFOLD], folder)
    log, costs = folder / "messages.txt", defaultdict(list)

    def command(cohort, options):
        return [*survscan("permute", folder / cohort.name), *options.split(), "--out", folder / "permuted"]

    for test in ("cox-snell", "lin", "score"):  # compiles
        measure(command(PAPER, f"--test {test} --resamples 1"), log)
    for _ in range(rounds):
        for options in (*TIMED, *OTHERS):
            costs[PAPER, options].append(measure(command(PAPER, options), log))
    for options in TIMED:  # once, as minutes even out the noise
        costs[HUNDREDFOLD, options].append(measure(command(HUNDREDFOLD, options), log))

    best = {key: min(found, key=lambda cost: cost.seconds) for key, found in costs.items()}
    print(f"\n| Options, for {PAPER.people:,} people | Variants | Seconds | MB |\n|---|---|---|---|")
    for (cohort, options), cost in best.items():
        print(f"| {options} | {cohort.variants:,} | {cost.seconds:.1f} | {cost.megabytes:.0f} |")
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    for options in TIMED:
        small, large = best[PAPER, options], best[HUNDREDFOLD, options]
        check(f"{options}: seconds", small.seconds, most=10)
        check(f"{options}: 100 times the variants, time", large.seconds / small.seconds, most=110)
        check(f"{options}: 100 times the variants, memory", large.megabytes / small.megabytes, most=1.5)
