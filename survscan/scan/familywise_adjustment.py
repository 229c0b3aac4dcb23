"""The last step of `permute`: the P that are adjusted for the family-wise error rate, and the thresholds.

It needs every variant, so it comes after a whole scan or in the merge of its parts. `stats.permutation_p_values` has
the method. The observed statistic of a variant is its NEG_LOG10_P as the table prints it, to six digits, since a merge
has nothing else to go by and must give the same result as a whole scan.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Floats
from survscan.errors import UsageError
from survscan.io.results.permutation_files import (
    ADJUSTED_COLUMNS,
    ALL_ENDPOINTS,
    EXTREMES_HEADER,
    as_printed,
    extremes_rows,
    read_extremes,
    replace_last_columns,
    thresholds_table,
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

# With fewer resamples than this beyond a threshold, it is uncertain by over a third.
_MIN_RESAMPLES_BEYOND_THRESHOLD = 10

# Reads a table from its start each time that it is called: its header, and then runs of whole lines.
TableReader = Callable[[], Iterator[bytes]]


class FamilywiseAdjuster:
    """Gathers the extremes of one endpoint's resamples over all variants, and then adjusts its table's P.

    `options` are the scan's, as a fingerprint has them.
    """

    def __init__(self, options: Mapping[str, str]) -> None:
        self.resamples = int(options["--resamples"])
        self.alpha = float(options["--alpha"])
        self.extremes = ExceedanceRanges.empty()

    def add(self, block_extremes: ExceedanceRanges) -> TableRows:
        """Take in a block, and return the rows that the file of extremes now lacks. Later blocks add ever fewer."""
        earlier = self.extremes
        self.extremes = ExceedanceRanges.union(earlier, block_extremes)
        return extremes_rows(self.extremes.not_in(earlier))

    def load_extremes(self, chunks: Iterator[bytes]) -> None:
        """Take in a file of extremes, given as its header and then runs of whole lines."""
        for extremes in read_extremes(chunks):
            self.extremes = ExceedanceRanges.union(self.extremes, extremes)

    def final_texts(self, read_table: TableReader) -> dict[str, Iterator[bytes]]:
        """The new text of the files that this step rewrites, by their suffix. The table is made as it is read."""
        return {
            TABLE_SUFFIX: self._adjusted_table(read_table),
            EXTREMES_SUFFIX: iter([EXTREMES_HEADER, extremes_rows(self.extremes).to_text()]),
        }

    def adjust_columns(self, columns: dict[str, np.ndarray], report: bool) -> None:
        """Fill in the adjusted P of a whole table that is kept in memory, and log the counts if asked to `report`."""
        observed = as_printed(columns["NEG_LOG10_P"])
        adjustment = self._table_adjustment(observed)
        adjusted = adjustment.adjust(observed, empirical_p=as_printed(columns["P_EMPIRICAL"]))
        for name, values in zip(ADJUSTED_COLUMNS, adjusted, strict=True):
            columns[name][:] = values
        if report:
            adjustment.report()

    def _adjusted_table(self, read_table: TableReader) -> Iterator[bytes]:
        """Read the table twice: once for all its observed statistics, and once to fill in its last columns."""
        chunks = read_table()
        header = next(chunks)
        observed = np.concatenate([[], *(read_column(header, lines, "NEG_LOG10_P") for lines in chunks)])
        adjustment = self._table_adjustment(observed)

        chunks = read_table()
        yield next(chunks)
        first_row = 0
        for lines in chunks:
            end_row = first_row + lines.count(b"\n")
            adjusted = adjustment.adjust(observed[first_row:end_row], read_column(header, lines, "P_EMPIRICAL"))
            yield replace_last_columns(lines, len(header.split()), adjusted)
            first_row = end_row
        adjustment.report()

    def _table_adjustment(self, observed: Floats) -> "_TableAdjustment":
        thresholds = observed_thresholds(observed[~np.isnan(observed)])
        return _TableAdjustment(WestfallYoungAdjustment(self.extremes, self.resamples, thresholds), self.alpha)


@dataclass
class _TableAdjustment:
    """Adjusts the rows of one table, some at a time, and counts what the log will say of them."""

    westfall_young: WestfallYoungAdjustment
    alpha: float
    single_step_passes: int = 0
    step_down_passes: int = 0
    suspect_rows: int = 0  # whose P is above 0.1, and whose P_EMPIRICAL is under a tenth of it

    def adjust(self, observed: Floats, empirical_p: Floats) -> list[Floats]:
        """The `ADJUSTED_COLUMNS` of some rows. `observed` is their −log10 P, with NaN for a row that has no test."""
        tested = ~np.isnan(observed)
        single_step = np.full(len(observed), np.nan)
        step_down = np.full(len(observed), np.nan)
        single_step[tested], step_down[tested] = self.westfall_young(observed_thresholds(observed[tested]))
        self.single_step_passes += int((single_step <= self.alpha).sum())
        self.step_down_passes += int((step_down <= self.alpha).sum())
        self.suspect_rows += int(((observed < 1) & (empirical_p < 10**-observed / 10)).sum())
        return [single_step, step_down]

    def report(self) -> None:
        log.info(
            "Variants that pass at %g: %d in a single step, and %d by stepping down",
            self.alpha,
            self.single_step_passes,
            self.step_down_passes,
        )
        if self.suspect_rows:
            log.warning(
                "%s variants with a P above 0.1 have a P_EMPIRICAL under a tenth of it. A covariate may explain their "
                "carriers' events, which permutations cannot show: give it as --strata, or raise --maf",
                f"{self.suspect_rows:,}",
            )


def check_endpoint_names(prefixes: list[str]) -> None:
    """Refuse an endpoint whose name is that of the joint threshold. The prefixes are from `file_prefixes`."""
    if f"{ALL_ENDPOINTS}." in prefixes:
        raise UsageError(
            f"the row {ALL_ENDPOINTS} of the thresholds is for all endpoints together. Rename that event column."
        )


def report_thresholds(adjusters: Mapping[str, FamilywiseAdjuster]) -> bytes:
    """Log the table of thresholds, and return its text. `adjusters` are by the name of their endpoint.

    It has a row for each endpoint. With several, a last row is from the least P of them all in each resample.
    """
    names = sorted(adjusters)
    # For each row, (resamples,): the greatest −log10 P of each resample.
    strengths = [adjusters[name].extremes.greatest_strengths(adjusters[name].resamples) for name in names]
    if len(names) > 1:
        names.append(ALL_ENDPOINTS)
        strengths.append(np.max(strengths, axis=0))
    alpha = next(iter(adjusters.values())).alpha
    log_thresholds = np.array([familywise_threshold_log_p(greatest, alpha) for greatest in strengths])
    table = thresholds_table(names, alpha, log_thresholds)
    log.info(align_for_log(table))
    resamples = len(strengths[0])
    if alpha * (1 + resamples) < _MIN_RESAMPLES_BEYOND_THRESHOLD:
        needed = _MIN_RESAMPLES_BEYOND_THRESHOLD / alpha
        log.warning("for a steady threshold at --alpha %g, give --resamples %d or more", alpha, needed)
    return table
