"""What an export format is, and the rules that several formats share.

A format turns each chunk of a scan's rows into the columns that another program reads. On the way it leaves out the
rows that the program cannot take and changes some cells, and each of those rows is counted under its reason.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from survscan.arrays import Flags
from survscan.errors import InputError, quoted
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.results.result_file import ResultFile
from survscan.io.results.result_rows import ResultRows
from survscan.io.tables.place_names import is_missing_id
from survscan.io.text.cells import consists_of, distinct_words, format_numbers, replace_cells
from survscan.io.text.table_text import Exponentials, TextColumn

log = logging.getLogger(__name__)

# What can happen to a row, in the words that start a warning.
LEFT_OUT = "Left out"
CHANGED = "Changed"
# The reasons to leave a row out that --variant-ids removes.
NO_ID = "the variant has no ID"
REPEATED_ID = "another variant has the same ID"

BASES = b"ACGT"
# The bytes that are safe in a cell. The programs split lines at any white space, and pandas reads on to the end of a
# quotation.
_PLAIN_TEXT_BYTES = bytes(byte for byte in range(33, 256) if byte != ord('"'))
_GENOME_WIDE_NEG_LOG10_P = -math.log10(5e-8)

ExportColumns = dict[str, TextColumn | np.ndarray]  # by name, in the order written; each has shape (rows,)


@dataclass
class _ReasonCount:
    first_row: str  # its ID and line, worded for the warning
    rows: int = 0
    significant_rows: int = 0


class ExportReport:
    """Counts the rows of a whole table that an export leaves out or changes, by reason."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], _ReasonCount] = {}

    def add(self, action: str, reason: str, first_id: str, first_line: int, significant: Flags) -> None:
        """Count some rows, of which the first has this variant ID and line number.

        `action` is LEFT_OUT or CHANGED. `significant` has a flag for each of the rows: whether its P is below 5e-8.
        """
        count = self._counts.setdefault((action, reason), _ReasonCount(f"{quoted(first_id)}, on line {first_line}"))
        count.rows += len(significant)
        count.significant_rows += int(significant.sum())

    def log_warnings(self, id_advice: str) -> None:
        """Log one warning for each reason. `id_advice` ends those about missing and repeated IDs."""
        for (action, reason), count in self._counts.items():
            rows = f"{count.rows:,} rows" if count.rows > 1 else f"{count.rows:,} row"
            significant = f", {count.significant_rows:,} with P < 5e-8" if count.significant_rows else ""
            advice = id_advice if reason in (NO_ID, REPEATED_ID) else ""
            log.warning("%s %s%s: %s. The first is %s.%s", action, rows, significant, reason, count.first_row, advice)


class ExportSelection:
    """Which rows of one chunk are still to be written. A row is counted under the first reason to leave it out.

    Attributes:
        rows: the chunk.
        kept: whether each row is still to be written, with shape `(rows,)`.
        significant: whether each row's P is below 5e-8, with shape `(rows,)`.
    """

    def __init__(self, rows: ResultRows, report: ExportReport) -> None:
        self.rows = rows
        self.kept = np.ones(len(rows), bool)
        self.significant = rows.neg_log10_p > _GENOME_WIDE_NEG_LOG10_P
        self._report = report

    def leave_out(self, where: Flags, reason: str) -> None:
        """Drop the flagged rows, and count those that were still kept."""
        self._count(LEFT_OUT, where, reason)
        self.kept &= ~where

    def note_change(self, where: Flags, change: str) -> None:
        """Count the flagged rows that are still kept as changed. The caller makes the change."""
        self._count(CHANGED, where, change)

    def _count(self, action: str, where: Flags, reason: str) -> None:
        affected = np.flatnonzero(where & self.kept)
        if len(affected):
            first = int(affected[0])
            self._report.add(
                action,
                reason,
                first_id=self.rows.cell("SNP", first),
                first_line=self.rows.first_line + first,
                significant=self.significant[affected],
            )


class ExportFormat(ABC):
    """Converts one table to a format. The constructor raises InputError for a table that the format cannot hold."""

    # Whether the program knows a variant by the first column alone, so that rows which share an ID must be left out.
    keyed_by_id: ClassVar[bool] = True
    # Whether the program also reads the genotypes, and so sees the IDs of variants that have no row.
    reads_genotypes: ClassVar[bool] = False

    def __init__(self, table: ResultFile) -> None:
        self.table = table

    @abstractmethod
    def columns(self, selection: ExportSelection) -> ExportColumns:
        """Return the format's cells for every row of a chunk, and leave out of `selection` the rows not to write."""

    def finish(self, rows_written: int, out: str) -> None:  # noqa: B027
        """Warn of what only the whole output shows. `out` is the value of --out."""


class EffectSizeFormat(ExportFormat):
    """A format that has an effect for each copy of an allele, and so needs a scan with the additive coding."""

    takes_interaction: ClassVar[bool] = False  # whether the effect may be that of the product term of --interaction

    def __init__(self, table: ResultFile) -> None:
        super().__init__(table)
        self._is_rank_test = False  # set once a row is exported with N_EVENT of NA, as --model rank writes it
        if table.coding != "additive":
            raise InputError(
                f"{table.path}: its scan had --coding {table.coding}, and this format needs the effect of each copy "
                "of an allele. Scan with --coding additive; --format plink takes any coding."
            )
        if table.has_interaction and not self.takes_interaction:
            raise InputError(
                f"{table.path}: its scan had --interaction, so BETA and P are the product's, and would be taken for "
                "the variant's. Scan without it; --format metal and --format plink take this table."
            )
        if not table.sidecar:
            log.warning(
                "%s has no sidecar, so it is taken to be from an additive scan of human chromosomes. "
                "The table itself does not show --coding dominant or recessive, --model po or --autosomes.",
                table.path,
            )

    def keep_effects(self, selection: ExportSelection) -> None:
        """Leave out the rows that lack a p-value, an effect, a positive standard error, a frequency or a count."""
        rows = selection.rows
        keep_tested(selection, ["OK"])
        for name in "BETA", "SE", "EAF", "N":
            selection.leave_out(np.isnan(rows.numbers(name)), f"{name} is NA")
        selection.leave_out(rows.numbers("SE") == 0, "SE is 0")
        if (selection.kept & np.isnan(rows.numbers("N_EVENT"))).any():
            self._is_rank_test = True

    def warn_of_scale(self, column: str) -> None:
        """Warn if the effect, which the format calls `column`, is not a log hazard ratio."""
        if self._is_rank_test:
            log.warning("%s is Somers' D from --model rank, and no log hazard ratio. There are no events.", column)
        elif self.table.option("--model", "cox") == "po":
            log.warning("%s is a log odds ratio from --model po, and no log hazard ratio.", column)


def keep_tested(selection: ExportSelection, statuses: Collection[str]) -> None:
    """Leave out the rows whose STATUS is not one of `statuses`, or whose P is NA."""
    found_statuses, status_of_row = distinct_words(selection.rows.texts("STATUS"))
    for k, status in enumerate(found_statuses):
        if status not in statuses:
            selection.leave_out(status_of_row == k, f"STATUS is {quoted(status)}")
    selection.leave_out(np.isnan(selection.rows.neg_log10_p), "P is NA")


def keep_plain_text(selection: ExportSelection, *names: str) -> None:
    """Leave out the rows in which one of these columns has a cell that another program would not read as one word."""
    for name in names:
        is_plain = consists_of(selection.rows.texts(name), _PLAIN_TEXT_BYTES)
        selection.leave_out(~is_plain, f"{name} is empty, or has a space or a quotation mark")


def lacks_id(rows: ResultRows) -> Flags:
    """Whether each row's variant ID is '.', NA or empty."""
    return is_missing_id(rows.texts("SNP"))


def p_values(selection: ExportSelection) -> TextColumn:
    """The column P as it is written, but restored from NEG_LOG10_P where R or pandas has rounded it."""
    rows = selection.rows
    underflowed = rows.underflowed
    selection.note_change(underflowed, "P was rounded to the range of a double, and is taken from NEG_LOG10_P")
    log_p = -math.log(10) * rows.neg_log10_p[underflowed]
    return replace_cells(rows.texts("P"), underflowed, format_numbers(Exponentials(log_p)))


def floored_p(selection: ExportSelection, exponent: int, reason: str) -> TextColumn:
    """The p-values, raised to at least 10^-exponent. `reason` completes the warning about those that are raised."""
    too_small = selection.rows.neg_log10_p > exponent
    selection.note_change(too_small, f"P is raised to 1e-{exponent}, as {reason}")
    return replace_cells(p_values(selection), too_small, TextColumn.of([f"1e-{exponent}"]))


def chromosome_key(name: str, karyotype: Karyotype) -> str:
    """PLINK's number for a chromosome, but with the pseudo-autosomal regions on X, whose positions they have."""
    key = karyotype.standard_name(name)
    if key in (karyotype.standard_name("XY"), "PAR1", "PAR2"):
        return karyotype.standard_name("X")
    return key
