"""The jobs of `survscan slurm`, run by bash: their time at the scale of a biobank, and the memory that they ask for."""

import os
import re
import subprocess
import tempfile

from tests.benchmarks.assoc import TINY
from tests.benchmarks.cohorts import Cohort, survscan, write_all
from tests.benchmarks.families import COPULA, COX, FAMILIES
from tests.benchmarks.measure import measure, warm
from tests.benchmarks.sets import ALL, COMMON, SIMREG

VARIANTS, PARTS = 10_000_000, 500
GENOME = Cohort("genome", 500_000, VARIANTS // PARTS)
LONG = Cohort("long", TINY.people, TINY.variants, event_rate=0.4)
SHEBANG = "#!/usr/bin/env bash\n"


def lengthen(folder):
    """Give both cohorts ten million variants. Those of LONG repeat; beyond its first part, GENOME's .bed is a hole."""
    size = 3 + VARIANTS * GENOME.people // 4
    if (folder / "genome.bed").stat().st_size == size:
        return
    for name in (GENOME.name, LONG.name):
        with (folder / f"{name}.bim").open("w") as bim:
            bim.writelines(f"{1 + j * 22 // VARIANTS}\trs{j}\t0\t{100 * (j + 1)}\tA\tG\n" for j in range(VARIANTS))
    with (folder / "long.bed").open("r+b") as bed:
        rows = bed.read(3 + LONG.variants * LONG.people // 4)[3:]
        bed.writelines(rows for _ in range(VARIANTS // LONG.variants - 1))
    os.truncate(folder / "genome.bed", size)


def jobs(folder, cohort, parts, command, *options):
    """The scripts of the null fit, the array and the merge."""
    program, *scan = survscan(command, folder / cohort.name)
    words = [program, "slurm", "--dry-run", "--jobs", parts, *scan, *options, "--quiet", "--out", folder / "jobs"]
    printed = subprocess.run(list(map(str, words)), stdout=subprocess.PIPE, text=True, check=True).stdout
    return printed.split(SHEBANG)[1:]


def run_job(folder, script, task=1, cores=1, **env):
    return measure(["bash", "-c", script], folder / "messages.txt", cores, {"SLURM_ARRAY_TASK_ID": str(task), **env})


def memory(folder, name, script, cores=1):
    with tempfile.TemporaryDirectory() as cache:  # compiling takes the most
        peak = run_job(folder, script, cores=cores, NUMBA_CACHE_DIR=cache).megabytes * 1e6 / 2**20
    asked = int(re.search(r"--mem=(\d+)M", script)[1])
    print(f"| {name} | {asked:,} | {peak:,.0f} | {'enough' if peak < asked else 'TOO LITTLE'} |", flush=True)


def run(folder, rounds):
    def seconds(script):
        return min(run_job(folder, script).seconds for _ in range(rounds))

    write_all([GENOME, LONG, FAMILIES, COMMON], folder)
    lengthen(folder)
    fit, task, _ = jobs(folder, GENOME, PARTS, "assoc")
    fitting = seconds(fit)
    warm(folder / "genome.bed", GENOME.variants * GENOME.people // 4)
    whole, tenth = seconds(task), seconds(jobs(folder, GENOME, 10 * PARTS, "assoc")[1])
    fit, task, merge = jobs(folder, LONG, 4, "assoc")
    for script, number in [(fit, 1), *((task, k) for k in range(1, 5))]:
        run_job(folder, script, number)
    each = (whole - tenth) / (0.9 * GENOME.variants)
    print(f"{GENOME.people:,} people and {VARIANTS:,} variants: the null fit takes {fitting:.1f} s")
    print(f"A task takes {whole - each * GENOME.variants:.1f} s, and {1000 * each:.3f} ms a variant")
    print(f"The merge takes {seconds(merge):.1f} s, for {(folder / 'jobs.assoc.tsv').stat().st_size / 1e6:,.0f} MB")

    print("\n| Job | Asks for, MiB | Peak | |\n|---|---|---|---|")
    memory(folder, "merge of ten million rows", merge)
    scans_memory(folder)


def scans_memory(folder):
    permuted = ["--pvalue", "permutation", "--resamples", 2000]
    firth = ["--test", "firth", "--maf", 0.45]  # a fit takes a second, and a few in each block fill the memory
    for name, cohort, parts, scan in [
        ("500,000 people, assoc", GENOME, PARTS, ["assoc"]),
        ("... 8 threads", GENOME, PARTS, ["assoc", "--threads", 8]),
        ("... 8 threads of Firth fits", GENOME, 10 * PARTS, ["assoc", "--threads", 8, *firth]),
        ("... po", GENOME, PARTS, ["assoc", "--model", "po"]),
        ("... sets of 50, five tests", GENOME, 10 * PARTS, ["sets", "--window", 50, *ALL]),
        ("... sets of 100, SimReg", GENOME, 100 * PARTS, ["sets", "--window", 100, *SIMREG]),
        ("2,000 people, sets of 4,000", COMMON, 7, ["sets", "--window", 4000, *ALL]),
        ("100,000 in families, cox", FAMILIES, 5, ["assoc", *COX]),
        ("... copula", FAMILIES, 5, ["assoc", *COPULA]),
        ("... copula, permuted sets", FAMILIES, 100, ["sets", "--window", 100, *COPULA, *permuted]),
    ]:
        fit, task, _ = jobs(folder, cohort, parts, *scan)
        memory(folder, f"{name}: null", fit)
        memory(folder, f"{name}: task", task, cores=2 if "--threads" in scan else 1)
    for path in folder.glob("jobs.*.tsv"):
        path.unlink()
