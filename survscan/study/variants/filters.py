"""Filters on a variant's allele frequency and quality, as measured in the people who are analysed.

Sidecars store the names of the filters' fields and of the reasons for skipping, so those must not change.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from survscan.arrays import Integers
from survscan.errors import UsageError
from survscan.genotypes.calls import GenotypeBlock


class SkipReason(IntEnum):
    """Why a variant was skipped: the first filter, in this order, that it fails."""

    NONE = 0
    UNREADABLE = 1
    GENO = 2
    MAC = 3
    MAF = 4
    MAX_MAF = 5
    HWE = 6
    MIN_INFO = 7
    # Only for sets: a single variant gets a row with a status instead.
    MONOMORPHIC = 8
    NO_WEIGHT = 9
    COLLINEAR = 10


@dataclass(frozen=True)
class VariantFilters:
    """The limits that a variant must meet, named as their options are. A variant on a limit passes, as in PLINK."""

    mac: float = 5  # the least count of the minor allele
    maf: float = 0.0  # the least minor allele frequency
    max_maf: float = 0.5  # the greatest minor allele frequency
    geno: float = 1.0  # the greatest fraction of missing calls, among the people who have the chromosome
    hwe: float = 0.0  # the least p-value for Hardy-Weinberg equilibrium
    min_info: float = 0.0  # the least imputation r²

    def __post_init__(self) -> None:
        if self.maf > self.max_maf:
            raise UsageError(f"--maf {self.maf:g} is above --max-maf {self.max_maf:g}, so no variant could pass")

    def skip_reasons(self, calls: GenotypeBlock) -> Integers:
        """The `SkipReason` of each variant in the block, which is NONE (0) for one that passes."""
        frequency = calls.minor_frequency
        people = calls.people_with_chromosome
        missing_fraction = (people - calls.people_called) / np.maximum(people, 1)
        failed = {
            SkipReason.UNREADABLE: calls.unreadable,
            SkipReason.GENO: missing_fraction > self.geno,
            SkipReason.MAC: calls.minor_copies < self.mac,
            SkipReason.MAF: frequency < self.maf,
            SkipReason.MAX_MAF: frequency > self.max_maf,
        }
        if self.hwe:
            failed[SkipReason.HWE] = calls.hard_calls.hardy_weinberg_p < self.hwe
        if self.min_info:
            failed[SkipReason.MIN_INFO] = ~(calls.imputation_r2 >= self.min_info)  # so that NaN fails
        return np.select(list(failed.values()), [int(reason) for reason in failed], int(SkipReason.NONE))
