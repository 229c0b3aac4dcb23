"""What the log says of a scan's rows, or of a merge's: counts of filters and statuses, and the genomic inflation.

Counts are kept in a `Counter` whose keys are a group and a name, such as "status OK" or "filter MAC". They add up over
blocks and parts, and are stored in journals and sidecars.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from survscan.arrays import Floats, Integers, Singles
from survscan.association.haplotypes.haplotype_estimates import GLOBAL_TERM
from survscan.association.sets.set_tester import MAX_SET_VARIANTS
from survscan.io.results.stored_scans import read_column
from survscan.stats.normal_tails import genomic_inflation
from survscan.study.variants.filters import SkipReason

log = logging.getLogger(__name__)

# The unit of `haplo`, whose table has several rows for each fit.
_REGIONS = "regions"
# Where TERM is among the columns of that table, counted from 0.
_TERM_COLUMN = 3

# The log's words for the reasons that are not the name of an option.
_REASONS_IN_WORDS = {
    SkipReason.UNREADABLE: "have a record that cannot be read",
    SkipReason.MONOMORPHIC: "do not vary under the coding",
    SkipReason.NO_WEIGHT: "have no weight",
    SkipReason.COLLINEAR: "are explained by the covariates and strata",
}


def count_codes(group: str, enum: type[IntEnum], codes: Integers | Sequence[int]) -> Counter[str]:
    """How often each member of `enum` is among the codes, under keys such as "status OK" for the group "status"."""
    counts = np.bincount(codes).tolist()
    return Counter({f"{group} {enum(code).name}": count for code, count in enumerate(counts) if count})


def _counts_in_group(group: str, counts: Counter[str]) -> Counter[str]:
    """The counts of one group, by their names alone."""
    prefix = f"{group} "
    return Counter({key.removeprefix(prefix): count for key, count in counts.items() if key.startswith(prefix)})


def report_skipped(counts: Counter[str]) -> None:
    """Log how many variants each filter removed, in the order in which they apply, and how many it left."""
    by_reason = _counts_in_group("filter", counts)
    variants_left = by_reason.total()
    for reason in SkipReason:
        count = by_reason[reason.name]
        if reason == SkipReason.NONE or not count:
            continue
        variants_left -= count
        why = _REASONS_IN_WORDS.get(reason) or f"fail --{reason.name.lower().replace('_', '-')}"
        level = logging.WARNING if reason in (SkipReason.UNREADABLE, SkipReason.NO_WEIGHT) else logging.INFO
        log.log(level, "%s variants left: %s %s", f"{variants_left:,}", f"{count:,}", why)


class ScanSummary:
    """Gathers one table's p-values, in four bytes each, and logs its summary. `unit` is that of the `Scan`."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._log_p: list[Singles] = []

    def add(self, log_p: Floats) -> None:
        """Add the natural logarithms of some P. A NaN is a row with no test."""
        self._log_p.append(log_p[~np.isnan(log_p)].astype(np.float32))

    def add_lines(self, header: bytes, lines: bytes) -> None:
        """Add the P of some whole lines of a table that was written earlier."""
        if self._unit == _REGIONS:  # each fit counts once, by its global test
            global_term = GLOBAL_TERM.encode()
            lines = b"".join(
                line + b"\n" for line in lines.split(b"\n")[:-1] if line.split(b"\t")[_TERM_COLUMN] == global_term
            )
        if lines:
            self.add(read_column(header, lines, "NEG_LOG10_P") * -math.log(10))

    def add_while_yielding(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Pass on a table's header and then its runs of lines, and add their P as they go by."""
        header = next(chunks)
        yield header
        for lines in chunks:
            self.add_lines(header, lines)
            yield lines

    def report(self, counts: Counter[str]) -> None:
        """Log the summary, given the counts of the whole table."""
        report_skipped(counts)
        statuses = _counts_in_group("status", counts)
        if statuses:
            log.info("Rows: %s", ", ".join(f"{count:,} {word}" for word, count in statuses.most_common()))
        fits = _counts_in_group("fit", counts)
        if fits:
            log.info("Full fits: %s, of which %s by Firth's method", fits["REFIT"] + fits["FIRTH"], fits["FIRTH"])
        self._warn_of_problems(statuses, dependent_covariates=_counts_in_group("dependent", counts))

        test_count = sum(map(len, self._log_p))
        if test_count:
            inflation = genomic_inflation(np.concatenate(self._log_p))
            tested = "fits" if self._unit == _REGIONS else self._unit
            log.info("Genomic inflation (from the median P of %s %s): %.4f", f"{test_count:,}", tested, inflation)
        elif counts:  # an empty part is no cause for alarm
            log.warning("no %s could be tested", self._unit.removesuffix("s"))

    def _warn_of_problems(self, statuses: Counter[str], dependent_covariates: Counter[str]) -> None:
        if statuses["FEW_EVENTS"]:
            log.warning(
                "%s rows have a genotype group with too few events: their P is NA or too small",
                f"{statuses['FEW_EVENTS']:,}",
            )
        if statuses["MIXED_PLOIDY"]:
            log.warning(
                "%s rows would compare the sexes, and have no P: scan X for each sex, with --keep",
                f"{statuses['MIXED_PLOIDY']:,}",
            )
        if dependent_covariates:
            log.warning(
                "haplotypes vary with %s. The model takes them to be independent, so it adjusts for that only as far "
                "as genotypes and phase are known. Analyse each ancestry on its own.",
                ", ".join(f"{name} (in {fits:,} of the fits)" for name, fits in sorted(dependent_covariates.items())),
            )
        too_large = statuses["TOO_LARGE"]
        if too_large and self._unit == _REGIONS:
            log.warning("%s regions have too many variants or haplotypes: shorten them", f"{too_large:,}")
        elif too_large:
            log.warning(
                "%s sets have over %s variants: split or filter them", f"{too_large:,}", f"{MAX_SET_VARIANTS:,}"
            )
