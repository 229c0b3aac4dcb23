"""How much memory to ask a scheduler for. docs/cluster.md compares these bounds with measured peaks."""

import math
import resource
from dataclasses import dataclass
from typing import Self

from survscan.io.results.sidecar import EXTREMES
from survscan.scan.plan import Plan

_START = 500_000_000  # Python, numba, and compiling the kernels on a cold cache
_SPARE = 1.25


@dataclass(frozen=True)
class Memory:
    """In megabytes, as SLURM counts them, for each job of a scan."""

    null: int
    scan: int
    merge: int

    @classmethod
    def needed(cls, plan: Plan, threads: int) -> Self:
        genotypes, models = plan.genotypes, sum(x.kind.memory(x.data, x.settings) for x in plan.cohorts)
        held = _START + 700 * len(genotypes.people) + 40 * genotypes.variant_count + genotypes.memory + models
        working = sum(plan.work.memory(cohort.data, threads) for cohort in plan.cohorts)
        working += threads * genotypes.thread_memory
        # Reading a dense kinship or a deep pedigree may take more than the model does, and we have just done that.
        null = max(held, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        merge = _START + 16 * genotypes.variant_count
        if EXTREMES in plan.scan.headers:  # the adjustment sorts the variants' P and the resamples' extremes
            adjusting = 64 * genotypes.variant_count + 500 * int(plan.scan.options["--resamples"]) * len(plan.cohorts)
            working, merge = working + adjusting, merge + adjusting
        return cls(*map(_megabytes, (null, held + working, merge)))


def _megabytes(size: int) -> int:
    return 100 * math.ceil(_SPARE * size / (100 << 20))
