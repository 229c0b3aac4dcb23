"""What an export format is, and the rules that several share.

The rows that an export leaves out or changes, counted by reason.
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
from survscan.io.text.cells import consists_of, distinct_words, equal_to, format_numbers, replace_cells
from survscan.io.text.table_text import Exponentials, TextColumn

log = logging.getLogger(__name__)

LEFT_OUT, CHANGED = "Left out", "Changed"


@dataclass
class _Count:
    first: str
    rows: int = 0
    significant: int = 0


class ExportReport:
    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], _Count] = {}

    def add(self, verb: str, reason: str, first_id: str, first_line: int, significant: Flags) -> None:
        """`significant` has a flag for each of the rows."""
        count = self._counts.setdefault((verb, reason), _Count(f"{quoted(first_id)}, on line {first_line}"))
        count.rows += len(significant)
        count.significant += int(significant.sum())

    def report(self) -> None:
        for (verb, reason), count in self._counts.items():
            hits = f", {count.significant:,} with P < 5e-8" if count.significant else ""
            rows = f"{count.rows:,} row{'s' * (count.rows > 1)}"
            log.warning("%s %s%s: %s. The first is %s.", verb, rows, hits, reason, count.first)


class ExportSelection:
    """Which of some rows are still to be written. A row is counted under the first reason to leave it out."""

    def __init__(self, rows: ResultRows, tally: ExportReport) -> None:
        self.rows, self.kept, self._tally = rows, np.ones(len(rows), bool), tally
        self.significant = rows.neg_log10_p > -math.log10(5e-8)

    def leave_out(self, where: Flags, reason: str) -> None:
        self._count(LEFT_OUT, where, reason)
        self.kept &= ~where

    def note_change(self, where: Flags, how: str) -> None:
        self._count(CHANGED, where, how)

    def _count(self, verb: str, where: Flags, reason: str) -> None:
        if len(found := np.flatnonzero(where & self.kept)):
            rows, first = self.rows, int(found[0])
            self._tally.add(verb, reason, rows.cell("SNP", first), rows.first_line + first, self.significant[found])


ExportColumns = dict[str, TextColumn | np.ndarray]
BASES = b"ACGT"
# The programs split lines at any white space, and pandas reads on to the end of a quotation.
_PLAIN = bytes(byte for byte in range(33, 256) if byte != ord('"'))


class ExportFormat(ABC):
    """One run's writer of a format. It refuses, as it is made, a table that the format cannot hold."""

    keyed_by_id: ClassVar[bool] = True  # whether the program knows a variant by the first column alone
    reads_genotypes: ClassVar[bool] = False  # and so sees the IDs of variants that have no row, too

    def __init__(self, table: ResultFile) -> None:
        self.table = table

    @abstractmethod
    def columns(self, selection: ExportSelection) -> ExportColumns:
        """The cells of all the rows, of which it leaves out those that the program must not see."""

    def finish(self, written: int, out: str) -> None:  # noqa: B027
        """Warn of what only the whole output shows."""


class EffectSizeFormat(ExportFormat):
    """A format that has an effect for each copy of an allele."""

    takes_interaction: ClassVar[bool] = False

    def __init__(self, table: ResultFile) -> None:
        super().__init__(table)
        self._untimed = False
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
        rows = selection.rows
        keep_tested(selection, ["OK"])
        for name in "BETA", "SE", "EAF", "N":
            selection.leave_out(np.isnan(rows.numbers(name)), f"{name} is NA")
        selection.leave_out(rows.numbers("SE") == 0, "SE is 0")
        self._untimed |= bool((selection.kept & np.isnan(rows.numbers("N_EVENT"))).any())

    def warn_of_scale(self, column: str) -> None:
        if self._untimed:
            log.warning("%s is Somers' D from --model rank, and no log hazard ratio. There are no events.", column)
        elif self.table.option("--model", "cox") == "po":
            log.warning("%s is a log odds ratio from --model po, and no log hazard ratio.", column)


def keep_tested(selection: ExportSelection, statuses: Collection[str]) -> None:
    words, which = distinct_words(selection.rows.texts("STATUS"))
    for k, word in enumerate(words):
        if word not in statuses:
            selection.leave_out(which == k, f"STATUS is {quoted(word)}")
    selection.leave_out(np.isnan(selection.rows.neg_log10_p), "P is NA")


def keep_plain_text(selection: ExportSelection, *names: str) -> None:
    for name in names:
        plain = consists_of(selection.rows.texts(name), _PLAIN)
        selection.leave_out(~plain, f"{name} is empty, or has a space or a quotation mark")


def lacks_id(rows: ResultRows) -> Flags:
    ids = rows.texts("SNP")
    return equal_to(ids, b".") | equal_to(ids, b"NA") | equal_to(ids, b"")


def p_values(selection: ExportSelection) -> TextColumn:
    rows, lost = selection.rows, selection.rows.underflowed
    selection.note_change(lost, "P was rounded to the range of a double, and is taken from NEG_LOG10_P")
    return replace_cells(rows.texts("P"), lost, format_numbers(Exponentials(-math.log(10) * rows.neg_log10_p[lost])))


def floored_p(selection: ExportSelection, exponent: int, why: str) -> TextColumn:
    """P, but at least 10^-exponent."""
    small = selection.rows.neg_log10_p > exponent
    selection.note_change(small, f"P is raised to 1e-{exponent}, as {why}")
    return replace_cells(p_values(selection), small, TextColumn.of([f"1e-{exponent}"]))


def chromosome_key(name: str, karyotype: Karyotype) -> str:
    """PLINK's number, but with the pseudo-autosomal regions on X, whose positions they have."""
    key = karyotype.standard_name(name)
    return karyotype.standard_name("X") if key in (karyotype.standard_name("XY"), "PAR1", "PAR2") else key
