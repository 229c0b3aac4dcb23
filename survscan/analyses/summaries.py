"""What the logs of all scans say."""

import logging
from collections import Counter
from enum import IntEnum

from survscan.study.filters import Reason

log = logging.getLogger(__name__)

MEDIAN_CHISQ = 0.454936423119572  # with one degree of freedom

_NOT_FILTERS = {
    Reason.MONOMORPHIC: "do not vary under the coding",
    Reason.NO_WEIGHT: "have no weight",
    Reason.COLLINEAR: "are explained by the covariates and strata",
}


def report_skipped(variants: int, reasons: Counter[int]) -> None:
    for reason in list(Reason)[1:]:
        if count := reasons[reason]:
            variants -= count
            why = _NOT_FILTERS.get(reason) or f"fail --{reason.name.lower().replace('_', '-')}"
            level = logging.WARNING if reason == Reason.NO_WEIGHT else logging.INFO
            log.log(level, "%s variants left: %s %s", f"{variants:,}", f"{count:,}", why)


def count_words(kind: type[IntEnum], counts: Counter[int]) -> str:
    return ", ".join(f"{count:,} {kind(code).name}" for code, count in sorted(counts.items()) if count)
