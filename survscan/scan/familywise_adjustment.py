"""The last step of `permute`, which needs every variant: after a whole scan, or in the merge of its parts."""

import logging
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.errors import UsageError
from survscan.io.results.permutation_files import (
    ADJUSTED_COLUMNS,
    ALL_ENDPOINTS,
    EXTREMES_HEADER,
    as_printed,
    extremes_rows,
    read_extremes,
    thresholds_table,
    with_cells,
)
from survscan.io.results.sidecar import EXTREMES_SUFFIX, TABLE_SUFFIX
from survscan.io.results.stored_scans import read_column
from survscan.io.text.table_text import TableRows, align_for_log
from survscan.stats.permutation_p_values import (
    ExceedanceRanges,
    WestfallYoungAdjustment,
    familywise_threshold_log_p,
    observed_thresholds,
)

log = logging.getLogger(__name__)

_FEW_BEYOND = 10  # resamples beyond the threshold. With fewer, it is uncertain by over a third.

Reader = Callable[[], Iterator[bytes]]  # of a file: its header, and then runs of its lines


class FamilywiseAdjuster:
    """The extremes of one endpoint's resamples, over the variants so far. `options` are as in a fingerprint."""

    def __init__(self, options: Mapping[str, str]) -> None:
        self.resamples, self.alpha = int(options["--resamples"]), float(options["--alpha"])
        self.extremes = ExceedanceRanges.empty()

    def add(self, more: ExceedanceRanges) -> TableRows:
        """Returns the lines that a file of the extremes so far now lacks. Later blocks change fewer and fewer."""
        before, self.extremes = self.extremes, ExceedanceRanges.union(self.extremes, more)
        return extremes_rows(self.extremes.not_in(before))

    def load_extremes(self, texts: Iterator[bytes]) -> None:
        for more in read_extremes(texts):
            self.extremes = ExceedanceRanges.union(self.extremes, more)

    def final_texts(self, table: Reader) -> dict[str, Iterator[bytes]]:
        """The text of the files that this step rewrites."""
        return {
            TABLE_SUFFIX: self._adjusted_table(table),
            EXTREMES_SUFFIX: iter([EXTREMES_HEADER, extremes_rows(self.extremes).to_text()]),
        }

    def adjust_columns(self, columns: dict[str, np.ndarray], report: bool) -> None:
        """Fill in the adjusted P of a whole table that is kept in memory, and log the counts if asked to `report`."""
        observed = as_printed(columns["NEG_LOG10_P"])
        adjusted = _adjusted_p(self._adjustment(observed), observed)
        for name, values in zip(ADJUSTED_COLUMNS, adjusted, strict=True):
            columns[name][:] = values
        if report:
            suspects = _count_suspects(observed, as_printed(columns["P_EMPIRICAL"]))
            self._report((adjusted <= self.alpha).sum(axis=1), suspects)

    def _adjusted_table(self, table: Reader) -> Iterator[bytes]:
        header = next(texts := table())
        observed = np.concatenate([[], *(read_column(header, rows, "NEG_LOG10_P") for rows in texts)])
        adjustment = self._adjustment(observed)
        width, passed = len(header.split()), np.zeros(2, np.int64)
        suspects = 0
        yield next(texts := table())
        for rows in texts:
            own, observed = np.split(observed, [rows.count(b"\n")])
            adjusted = _adjusted_p(adjustment, own)
            passed += (adjusted <= self.alpha).sum(axis=1)
            suspects += _count_suspects(own, read_column(header, rows, "P_EMPIRICAL"))
            yield with_cells(rows, width, width - len(ADJUSTED_COLUMNS), list(adjusted))
        self._report(passed, suspects)

    def _adjustment(self, observed: Floats) -> WestfallYoungAdjustment:
        return WestfallYoungAdjustment(
            self.extremes, self.resamples, observed_thresholds(observed[~np.isnan(observed)])
        )

    def _report(self, passed: np.ndarray, suspects: int) -> None:
        log.info("Variants that pass at %g: %d in a single step, and %d by stepping down", self.alpha, *passed)
        if suspects:
            log.warning(
                "%s variants with a P above 0.1 have a P_EMPIRICAL under a tenth of it. A covariate may explain their "
                "carriers' events, which permutations cannot show: give it as --strata, or raise --maf",
                f"{suspects:,}",
            )


def _adjusted_p(adjustment: WestfallYoungAdjustment, observed: Floats) -> FloatMatrix:
    adjusted, tested = np.full((2, len(observed)), np.nan), ~np.isnan(observed)
    adjusted[:, tested] = adjustment(observed_thresholds(observed[tested]))
    return adjusted


def _count_suspects(observed: Floats, empirical_p: Floats) -> int:
    return int(((observed < 1) & (empirical_p < 10**-observed / 10)).sum())


def check_endpoint_names(prefixes: list[str]) -> None:
    if f"{ALL_ENDPOINTS}." in prefixes:
        raise UsageError(
            f"the row {ALL_ENDPOINTS} of the thresholds is for all endpoints together. Rename that event column."
        )


def report_thresholds(families: Mapping[str, FamilywiseAdjuster]) -> bytes:
    """A row for each endpoint, and one for the least P of them all in each resample."""
    greatest = [(name, x.extremes.greatest_strengths(x.resamples)) for name, x in sorted(families.items())]
    if len(greatest) > 1:
        greatest.append((ALL_ENDPOINTS, np.max([each for _, each in greatest], axis=0)))
    alpha = next(iter(families.values())).alpha
    log_p = np.array([familywise_threshold_log_p(each, alpha) for _, each in greatest])
    table = thresholds_table([name for name, _ in greatest], alpha, log_p)
    log.info(align_for_log(table))
    if alpha * (1 + len(greatest[0][1])) < _FEW_BEYOND:
        log.warning("for a steady threshold at --alpha %g, give --resamples %d or more", alpha, _FEW_BEYOND / alpha)
    return table
