"""survscan assoc on dosages, beside its peers on the same BGEN files."""

import multiprocessing
import sys
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bgen import BgenWriter

from tests.benchmarks import assoc
from tests.benchmarks.cohorts import Cohort, survscan
from tests.benchmarks.measure import check, measure, warm
from tests.imputation import haplotype_chances

FREQUENCIES, QUALITIES = np.geomspace(0.001, 0.5, 20), (0.5, 0.8, 0.95)


@dataclass(frozen=True)
class Imputed:
    """Eight bits a probability, as in UK Biobank."""

    name: str
    people: int
    variants: int
    compression: str
    event_rate: float = 0.1

    def write(self, folder):
        prefix, rng = Path(folder) / self.name, np.random.default_rng(0)
        if Path(f"{prefix}.sample").exists():
            return
        Cohort(self.name, self.people, 1, event_rate=self.event_rate).write(folder)
        names = [f"p{i}" for i in range(self.people)]
        with (
            warnings.catch_warnings(action="ignore"),
            BgenWriter(f"{prefix}.bgen", self.people, names, self.compression) as writer,
        ):
            for j in range(1, self.variants + 1):
                a, b = haplotype_chances(rng, rng.choice(FREQUENCIES), rng.choice(QUALITIES), [self.people])
                a, b = a.astype(float), b.astype(float)
                chances = np.column_stack([(1 - a) * (1 - b), a * (1 - b) + b * (1 - a), a * b])
                writer.add_variant(f"rs{j}", f"rs{j}", "1", 100 * j, ["G", "A"], chances, bit_depth=8)
        Path(f"{prefix}.sample").write_text("ID_1 ID_2 missing\n0 0 0\n" + "".join(f"{x} {x} 0\n" for x in names))


COHORTS = (
    Imputed("imputed-zlib", 100_000, 10_000, "zlib"),
    Imputed("imputed-zstd", 100_000, 10_000, "zstd"),
    Imputed("imputed-small", 2000, 200_000, "zlib", event_rate=0.4),
)
AFTER_BGEN = {
    "survscan": ["--sample", "{}.sample"],
    "grab2": ["ref-first"],
    "regenie": ["--ref-first", "--sample", "{}.sample"],
}


def from_bgen(name, command, prefix):
    """A command for the .bed, made to read the BGEN."""
    at = next(k for k, word in enumerate(command) if word in ("--bfile", "--bed"))
    files = ["--bgen", f"{prefix}.bgen", *(word.format(prefix) for word in AFTER_BGEN[name])]
    return [*command[:at], *files, *command[at + 2 :]]


def run(folder, rounds, peers):
    folder.mkdir(parents=True, exist_ok=True)
    with multiprocessing.Pool(1) as pool:  # as in `write_all`
        pool.starmap(Imputed.write, [(cohort, folder) for cohort in COHORTS])
    costs, peers = defaultdict(list), {name: program for name, program in peers.items() if name in AFTER_BGEN}
    for number in range(rounds):
        print(f"imputed: round {number + 1} of {rounds}", file=sys.stderr)
        for cohort in COHORTS:
            prefix, out, log = folder / cohort.name, ["--out", folder / "out"], folder / "messages.txt"
            commands = {"survscan": survscan("assoc", prefix)}
            if not costs:  # fills the cache of compiled code
                brief = ["--to-bp", 50_000, "--refit-below", 0.01]
                measure([*from_bgen("survscan", commands["survscan"], prefix), *brief, *out], log)
            commands |= {name: [program, *assoc.PEERS[name](prefix)] for name, program in peers.items()}
            for name, command in commands.items():
                warm(f"{prefix}.bgen")
                costs[name, cohort].append(measure([*from_bgen(name, command, prefix), *out], log))
    report(costs, peers)


def report(costs, peers):
    best = {key: min(cost.seconds for cost in runs) for key, runs in costs.items()}
    print("| Program | Cohort | Seconds, best (worst) | MB |\n|---|---|---|---|")
    for (who, cohort), runs in costs.items():
        worst, memory = max(cost.seconds for cost in runs), max(cost.megabytes for cost in runs)
        print(f"| {who} | {cohort.name} | {best[who, cohort]:.2f} ({worst:.2f}) | {memory:.0f} |")
    print("\n| Measure | Value | Target | |\n|---|---|---|---|")
    for name in peers:
        for cohort in COHORTS:
            check(f"Times faster than {name}, {cohort.name}", best[name, cohort] / best["survscan", cohort], least=1)
