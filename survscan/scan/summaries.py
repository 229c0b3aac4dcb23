"""What the logs of all scans, and of their merges, say of the rows."""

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

_REGIONS = "regions"

_NOT_FILTERS = {
    SkipReason.UNREADABLE: "have a record that cannot be read",
    SkipReason.MONOMORPHIC: "do not vary under the coding",
    SkipReason.NO_WEIGHT: "have no weight",
    SkipReason.COLLINEAR: "are explained by the covariates and strata",
}


def count_codes(group: str, kind: type[IntEnum], codes: Integers | Sequence[int]) -> Counter[str]:
    """Counts with names such as 'status OK', which add up over blocks and parts."""
    return Counter({f"{group} {kind(code).name}": n for code, n in enumerate(np.bincount(codes).tolist()) if n})


def report_skipped(counts: Counter[str]) -> None:
    variants = _group("filter", counts).total()
    for reason in list(SkipReason)[1:]:
        if count := counts[f"filter {reason.name}"]:
            variants -= count
            why = _NOT_FILTERS.get(reason) or f"fail --{reason.name.lower().replace('_', '-')}"
            level = logging.WARNING if reason in (SkipReason.UNREADABLE, SkipReason.NO_WEIGHT) else logging.INFO
            log.log(level, "%s variants left: %s %s", f"{variants:,}", f"{count:,}", why)


class ScanSummary:
    """Gathers a scan's p-values."""

    def __init__(self, unit: str) -> None:
        self._unit, self._log_p = unit, list[Singles]()

    def add(self, log_p: Floats) -> None:
        self._log_p.append(log_p[~np.isnan(log_p)].astype(np.float32))

    def add_rows(self, header: bytes, rows: bytes) -> None:
        if self._unit == _REGIONS:  # each fit counts once
            rows = b"".join(
                line + b"\n" for line in rows.split(b"\n")[:-1] if line.split(b"\t")[3] == GLOBAL_TERM.encode()
            )
        if rows:
            self.add(read_column(header, rows, "NEG_LOG10_P") * -math.log(10))

    def add_while_yielding(self, table: Iterator[bytes]) -> Iterator[bytes]:
        """A header and then runs of lines, which are added as they go by."""
        yield (header := next(table))
        for rows in table:
            self.add_rows(header, rows)
            yield rows

    def report(self, counts: Counter[str]) -> None:
        report_skipped(counts)
        if statuses := _group("status", counts):
            log.info("Rows: %s", ", ".join(f"{count:,} {word}" for word, count in statuses.most_common()))
        if fits := _group("fit", counts):
            log.info("Full fits: %s, of which %s by Firth's method", fits["REFIT"] + fits["FIRTH"], fits["FIRTH"])
        if few := statuses["FEW_EVENTS"]:
            log.warning("%s rows have a genotype group with too few events: their P is NA or too small", f"{few:,}")
        if mixed := statuses["MIXED_PLOIDY"]:
            log.warning(
                "%s rows would compare the sexes, and have no P: scan X for each sex, with --keep", f"{mixed:,}"
            )
        if dependent := _group("dependent", counts):
            log.warning(
                "haplotypes vary with %s. The model takes them to be independent, so it adjusts for that only as far "
                "as genotypes and phase are known. Analyse each ancestry on its own.",
                ", ".join(f"{name} (in {fits:,} of the fits)" for name, fits in sorted(dependent.items())),
            )
        if (large := statuses["TOO_LARGE"]) and self._unit == _REGIONS:
            log.warning("%s regions have too many variants or haplotypes: shorten them", f"{large:,}")
        elif large:
            log.warning("%s sets have over %s variants: split or filter them", f"{large:,}", f"{MAX_SET_VARIANTS:,}")
        if tested := sum(map(len, self._log_p)):
            inflation = genomic_inflation(np.concatenate(self._log_p))
            unit = "fits" if self._unit == _REGIONS else self._unit
            log.info("Genomic inflation (from the median P of %s %s): %.4f", f"{tested:,}", unit, inflation)
        elif counts:  # an empty part is no cause for alarm
            log.warning("no %s could be tested", self._unit.removesuffix("s"))


def _group(group: str, counts: Counter[str]) -> Counter[str]:
    return Counter({key.removeprefix(f"{group} "): n for key, n in counts.items() if key.startswith(f"{group} ")})
