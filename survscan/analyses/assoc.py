"""`survscan assoc`: test each variant."""

import logging
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.analyses.blocks import Running, map_in_order
from survscan.analyses.fitting import ModelToFit, null_model
from survscan.analyses.summaries import MEDIAN_CHISQ, count_words, report_skipped
from survscan.arrays import Integers
from survscan.association.results import Estimator, Status, Tail, VariantResults
from survscan.association.score import ScoreTest
from survscan.calls import Sample
from survscan.formats.genotypes import GenotypeFile
from survscan.formats.output import Outputs
from survscan.formats.result_tables import ASSOC_COLUMNS, SKIPPED_COLUMNS, assoc_rows, skipped_rows
from survscan.formats.rows import format_header
from survscan.study.filters import Filters, Reason
from survscan.study.people import PeopleChoice
from survscan.study.variants import VariantChoice, choose_variants

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scan:
    """What to test, and how."""

    people: PeopleChoice
    variants: VariantChoice
    filters: Filters
    tail: Tail
    refit_below: float


def run_assoc(
    genotypes: GenotypeFile, source: ModelToFit | Path, scan: Scan, outputs: Outputs, running: Running
) -> None:
    skipped, table = outputs.file("assoc.skipped.tsv"), outputs.table("assoc.tsv")
    chosen = choose_variants(genotypes, scan.variants)
    fitted = null_model(genotypes.people, scan.people, source)
    sample = Sample(fitted.positions, len(genotypes.people), fitted.model.data.event)
    test = ScoreTest(fitted.model, sample, scan.tail, scan.refit_below)

    def scan_block(numbers: Integers) -> tuple[bytes, bytes, Integers, VariantResults]:
        variants, calls = genotypes.variants(numbers), genotypes.calls(numbers, sample)
        reasons = scan.filters.reasons(calls)
        failed, left_out = np.flatnonzero(reasons), b""
        if len(failed):
            left_out = skipped_rows(variants.take(failed), calls.take(failed), reasons[failed], Reason.__members__)
            passed = np.flatnonzero(reasons == Reason.NONE)
            variants, calls = variants.take(passed), calls.take(passed)
        results = test(calls)
        return table.encode(assoc_rows(variants, calls, results)), left_out, reasons, results

    table.write(table.encode(format_header(ASSOC_COLUMNS)))
    skipped.write(format_header(SKIPPED_COLUMNS))
    blocks = (chosen[first : first + genotypes.block_size] for first in range(0, len(chosen), genotypes.block_size))
    summary = _Summary(len(chosen))
    with running.progress(len(chosen), "variants") as advance:
        for rows, left_out, reasons, results in map_in_order(scan_block, blocks, running.threads):
            table.write(rows)
            skipped.write(left_out)
            summary.add(reasons, results)
            advance(len(reasons))
    summary.report()
    log.info("Results: %s%s", table.name, "" if outputs.piped else f"; skipped variants: {skipped.name}")


class _Summary:
    """What the log says of a scan."""

    def __init__(self, variants: int) -> None:
        self._variants, self._tested = variants, 0
        self._chisq = np.empty(variants, np.float32)
        self._counts = {kind: Counter[int]() for kind in (Reason, Status, Estimator)}

    def add(self, reasons: Integers, results: VariantResults) -> None:
        for kind, codes in (Reason, reasons), (Status, results.status), (Estimator, results.estimator):
            self._counts[kind].update(dict(enumerate(np.bincount(codes).tolist())))
        chisq = results.chisq[~np.isnan(results.chisq)]
        self._chisq[self._tested : self._tested + len(chisq)] = chisq
        self._tested += len(chisq)

    def report(self) -> None:
        report_skipped(self._variants, self._counts[Reason])
        if not self._tested:
            log.warning("no variant could be tested")
        if statuses := count_words(Status, self._counts[Status]):
            refits, firth = (self._counts[Estimator][kind] for kind in (Estimator.REFIT, Estimator.FIRTH))
            log.info("Rows: %s. Full fits: %s, of which %s by Firth's method", statuses, refits + firth, firth)
        if self._tested:
            inflation = np.median(self._chisq[: self._tested], overwrite_input=True) / MEDIAN_CHISQ
            log.info("Genomic inflation (median chi-square of %s variants): %.4f", f"{self._tested:,}", inflation)
