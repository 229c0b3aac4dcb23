"""survscan assoc beside its peers and the BLAS limit."""

import os
import sys
import tempfile
from collections import defaultdict

from tests.benchmarks.cohorts import COVARIATES, Cohort, study, survscan, write_all
from tests.benchmarks.measure import blas_rate, check, measure, warm

ARRAY = Cohort("array", 100_000, 50_000)
SEQUENCE = Cohort("sequence", 100_000, 50_000, sequence=True)
SMALL = Cohort("small", 2000, 500_000, event_rate=0.4)
ARRAY_START = Cohort("array-500", 100_000, 500)
SMALL_TENTH = Cohort("small-tenth", 2000, 50_000, event_rate=0.4)
TINY = Cohort("tiny", 500, 500, event_rate=0.4)
BIOBANK = Cohort("biobank", 500_000, 50_000)
COHORTS = (TINY, ARRAY_START, ARRAY, SEQUENCE, SMALL, SMALL_TENTH, BIOBANK)
SPEED_TARGETS = {ARRAY: 10, SEQUENCE: 6, SMALL: 3}  # times GRAB2
MULTIPLY_ADDS = len(COVARIATES) + 2  # a genotype: the residual, μ, and HX


def grab2(prefix):
    model = ["--pheno-name", "time:event", "--covar-name", ",".join(COVARIATES)]
    return ["--method", "SPACox", *study(prefix), *model, "--threads", 1]


def regenie(prefix):
    files = ["--bed", prefix, "--phenoFile", f"{prefix}.pheno", "--covarFile", f"{prefix}.covar"]
    model = ["--t2e", "--phenoColList", "time", "--eventColList", "event", "--ignore-pred"]
    return ["--step", 2, *files, *model, "--bsize", 400, "--threads", 1]


def plink2(prefix):
    return ["--bfile", prefix, "--freq", "--threads", 1]


PEERS = {"grab2": grab2, "regenie": regenie, "plink2": plink2}
ONCE = {"regenie"}  # it takes longer than all the rest, and no target depends on it


def run_round(folder, peers, costs):
    """Every measurement once. Those that a ratio compares are next to each other in time."""
    out, log = ["--out", folder / "out"], folder / "messages.txt"
    for cohort in COHORTS:
        prefix = folder / cohort.name
        scan = survscan("assoc", prefix) + out
        warm(f"{prefix}.bed")
        if cohort == TINY:
            with tempfile.TemporaryDirectory() as cache:
                costs["first use", TINY].append(measure(scan, log, env={"NUMBA_CACHE_DIR": cache}))
            measure(scan, log)  # fills the usual cache
        costs["survscan", cohort].append(measure(scan, log))
        if cohort in (ARRAY, ARRAY_START) and len(os.sched_getaffinity(0)) > 1:
            costs["two threads", cohort].append(measure(scan, log, cores=2))
        if cohort == ARRAY:
            costs["survscan, po", ARRAY].append(measure([*scan, "--model", "po"], log))
            costs["limit", ARRAY].append(MULTIPLY_ADDS * ARRAY.people * ARRAY.variants / blas_rate(log))
        for name, program in peers.items() if cohort in SPEED_TARGETS else ():
            warm(f"{prefix}.bed")
            costs[name, cohort].append(measure([program, *PEERS[name](prefix), *out], log))


def report(peers, costs):
    def seconds(who, cohort):
        return min(cost.seconds for cost in costs[who, cohort])

    def memory(who, cohort):
        return max(cost.megabytes for cost in costs[who, cohort])

    def growing(who):
        return seconds(who, ARRAY) - seconds(who, ARRAY_START)

    print("| Program | Cohort | Seconds, best (worst) | MB | Times survscan's |\n|---|---|---|---|---|")
    for (who, cohort), runs in costs.items():
        if who != "limit":
            times = sorted(cost.seconds for cost in runs)
            spread = f"{times[0]:.2f} ({times[-1]:.2f})"
            ratio = times[0] / seconds("survscan", cohort)
            print(f"| {who} | {cohort.name} | {spread} | {memory(who, cohort):.0f} | {ratio:.2f} |")

    limit = min(costs["limit", ARRAY])
    print(f"\nBLAS limit for array: {limit:.2f} s\n\n| Measure | Value | Target | |\n|---|---|---|---|")
    for cohort, target in SPEED_TARGETS.items() if "grab2" in peers else ():
        check(f"Times faster than GRAB2, {cohort.name}", seconds("grab2", cohort) / seconds("survscan", cohort), target)
    check("Growing part of array, over the BLAS limit", growing("survscan") / limit, most=3)
    if costs["two threads", ARRAY]:
        check("Gain from two threads, growing part", growing("survscan") / growing("two threads"), least=1.7)
    check("Seconds for 500 × 500", seconds("survscan", TINY), most=2)
    check("Seconds for 500 × 500, first use", seconds("first use", TINY), most=20)
    check("MB for 500,000 people", memory("survscan", BIOBANK), most=1000)
    check("Time for 500,000 people, over 100,000", seconds("survscan", BIOBANK) / seconds("survscan", ARRAY), most=5)
    more = 1e6 * (memory("survscan", SMALL) - memory("survscan", SMALL_TENTH))
    check("Bytes for each further variant", more / (SMALL.variants - SMALL_TENTH.variants), most=100)


def run(folder, rounds, peers):
    write_all(COHORTS, folder)
    costs = defaultdict(list)
    for number in range(1, rounds + 1):
        print(f"assoc: round {number} of {rounds}", file=sys.stderr)
        timed = {name: program for name, program in peers.items() if number == 1 or name not in ONCE}
        run_round(folder, timed, costs)
    report(peers, costs)
