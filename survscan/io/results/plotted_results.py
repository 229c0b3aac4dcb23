"""Reading what the plots need from whole tables: each row's p-value, position and name, in some 40 bytes a row."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, Floats, Indices, Integers, Singles
from survscan.association.haplotypes.haplotype_estimates import GLOBAL_TERM
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.genotypes.genotype_file import VariantLabels
from survscan.io.results.result_file import ResultFile
from survscan.io.results.result_rows import ResultRows
from survscan.io.text.cells import distinct_words, equal_to
from survscan.io.text.table_text import TextColumn, format_rows

log = logging.getLogger(__name__)

NO_CHROMOSOME = -1  # the chromosome index of a row that has no position

# The kinds of table, named by what has a row. Messages use these words.
VARIANT_ROWS = "variants"
SET_ROWS = "sets"
HAPLOTYPE_FIT_ROWS = "fits"

# The columns, besides P, by which each kind of table is recognised. The first has the rows' names.
_IDENTIFYING_COLUMNS = {
    VARIANT_ROWS: ("SNP", "CHR", "POS"),
    SET_ROWS: ("SET", "CHR", "START", "END"),
    HAPLOTYPE_FIT_ROWS: ("SET", "TERM"),
}


class RowNames:
    """The rows' names, kept as chunks of text, since ten million Python strings would take a gigabyte.

    Each of `chunks` has one name a line, and `sizes` gives the number of names in each.
    """

    def __init__(self, chunks: list[bytes], sizes: list[int]) -> None:
        self._chunks = chunks
        self._first_rows = np.cumsum([0, *sizes])

    def __getitem__(self, row: int) -> str:
        chunk = int(self._first_rows.searchsorted(row, side="right")) - 1
        names = self._chunks[chunk].split(b"\n")
        return names[row - self._first_rows[chunk]].decode(errors="replace")

    def rows_of(self, name: str) -> list[int]:
        """The indices of all the rows that have this name."""
        wanted = name.encode(errors="surrogateescape")
        rows = []
        for first_row, chunk in zip(self._first_rows.tolist(), self._chunks, strict=False):
            if wanted in chunk:  # which spares splitting most chunks
                rows += [first_row + k for k, row_name in enumerate(chunk.split(b"\n")) if row_name == wanted]
        return rows


class LabelledRows(NamedTuple):
    """Some rows of a `PlottedResults`, with their variants' alleles."""

    rows: Integers
    labels: VariantLabels
    path: Path  # of their table


@dataclass(frozen=True)
class PlottedResults:
    """The rows that have a p-value, from one or more tables of one kind. Each array has shape `(rows,)`."""

    unit: str  # VARIANT_ROWS, SET_ROWS or HAPLOTYPE_FIT_ROWS
    chromosomes: list[str]  # as the tables spell them: the numbered ones in order, and then the others as they came
    karyotype: Karyotype
    names: RowNames
    chromosome: Indices  # into `chromosomes`; NO_CHROMOSOME for a set that spans several, and for haplotypes
    start: Integers  # in base pairs
    end: Integers  # in base pairs; equal to `start` for a variant
    neg_log10_p: Floats
    minor_frequency: Singles  # of the minor allele; NaN for a row that is not a variant
    labelled: list[LabelledRows]  # the variants at the positions that were asked for, if their tables have alleles

    def __len__(self) -> int:
        return len(self.neg_log10_p)


def read_plotted_results(
    paths: Sequence[Path], column: str = "P", labelled_positions: Sequence[int] = ()
) -> list[PlottedResults]:
    """Read the p-values in `column` of these tables, and return one result for each kind of table among them.

    At least one kind must have `column`, and a kind that lacks it gives its P. So a plot of a region can show a column
    of the sets with the variants' own p-values. Alleles are kept only at the `labelled_positions`.
    """
    if not _is_p_value_column(column):
        raise UsageError(f"--column {quoted(column)} is not a column of p-values, whose names are P or start with P_")
    collectors: dict[str, _RowCollector] = {}
    for number, path in enumerate(paths):
        if path in paths[:number]:
            raise UsageError(f"the table {path} is given twice")
        with closing(ResultFile(path)) as table:
            unit = _kind_of_table(table)
            if unit not in collectors:
                collectors[unit] = _RowCollector(unit, column, labelled_positions)
            collectors[unit].add_table(table)
    if not any(collector.has_column for collector in collectors.values()):
        offered = dict.fromkeys(name for collector in collectors.values() for name in collector.p_value_columns)
        raise InputError(f"{paths[0]}, line 1: there is no --column {quoted(column)}. It has {examples(offered, 10)}.")
    results = [collector.results() for collector in collectors.values() if collector.has_rows]
    if not results:
        raise InputError(f"{paths[0]}: no row has a value of {column}")
    return results


def _is_p_value_column(name: str) -> bool:
    return name == "P" or name.startswith("P_")


def _kind_of_table(table: ResultFile) -> str:
    for unit, columns in _IDENTIFYING_COLUMNS.items():
        if {*columns, "P"} <= set(table.columns):
            return unit
    # It is of no kind, so report the columns that it lacks for the likeliest one.
    unit = SET_ROWS if "SET" in table.columns else VARIANT_ROWS
    table.require((*_IDENTIFYING_COLUMNS[unit], "P"), "a scan's table")
    return unit


class _Positions(NamedTuple):
    chromosome: Indices  # numbered in order of first appearance
    start: Integers
    end: Integers


class _KeptRows(NamedTuple):
    """The arrays of `PlottedResults`, for one chunk of a table."""

    chromosome: Indices  # numbered in order of first appearance
    start: Integers
    end: Integers
    neg_log10_p: Floats
    minor_frequency: Singles


class _RowCollector:
    """Collects the rows that have a p-value from tables of one kind."""

    def __init__(self, unit: str, column: str, labelled_positions: Sequence[int]) -> None:
        self.has_column = False  # whether the tables have `column`; if not, their P is read
        self.p_value_columns: list[str] = []  # those of the last table
        self._unit = unit
        self._column = column
        self._labelled_positions = labelled_positions if unit == VARIANT_ROWS else ()
        self._labelled: list[LabelledRows] = []
        self._karyotype = HUMAN
        self._index_of_chromosome: dict[str, int] = {}  # by standard name, in order of first appearance
        self._chromosome_spellings: list[str] = []  # in the same order
        self._chunks: list[_KeptRows] = []
        self._name_chunks: list[bytes] = []
        self._chunk_sizes: list[int] = []

    @property
    def has_rows(self) -> bool:
        return any(self._chunk_sizes)

    def add_table(self, table: ResultFile) -> None:
        has_column = self._column in table.columns
        if self._chunks and has_column != self.has_column:
            raise InputError(f"{table.path}, line 1: only some of the tables have --column {quoted(self._column)}")
        self.has_column = has_column
        self._karyotype = table.karyotype
        self.p_value_columns = [name for name in table.columns if _is_p_value_column(name)]
        endpoints: set[str] = set()
        rows_without_p = 0
        for rows in table:
            neg_log10_p = rows.neg_log10(self._column if has_column else "P")
            plottable = self._plottable_rows(rows)
            if "ENDPOINT" in rows.columns:
                endpoint_names, _ = distinct_words(rows.texts("ENDPOINT"))
                endpoints.update(endpoint_names)
            if len(endpoints) > 1:
                raise InputError(
                    f"{table.path}: it has the endpoints {examples(sorted(endpoints))}. Draw one at a time."
                )
            kept = np.flatnonzero(plottable & ~np.isnan(neg_log10_p))
            rows_without_p += int(plottable.sum()) - len(kept)
            self._keep_rows(rows, neg_log10_p, kept)
        if rows_without_p:
            log.info("%s %s of %s have no p-value", f"{rows_without_p:,}", self._unit, table.path)

    def results(self) -> PlottedResults:
        """Join the chunks, and renumber the chromosomes in the order in which they are drawn."""
        standard_names = list(self._index_of_chromosome)

        def drawing_order(index: int) -> tuple[int, int]:
            name = standard_names[index]
            return (0, int(name)) if name.isdecimal() else (1, index)

        order = sorted(range(len(standard_names)), key=drawing_order)
        # NO_CHROMOSOME is -1, so as an index it takes the last entry, which is itself.
        new_index = np.append(np.argsort(order), NO_CHROMOSOME).astype(np.int32)
        return PlottedResults(
            unit=self._unit,
            chromosomes=[self._chromosome_spellings[index] for index in order],
            karyotype=self._karyotype,
            names=RowNames(self._name_chunks, self._chunk_sizes),
            chromosome=new_index[np.concatenate([chunk.chromosome for chunk in self._chunks])],
            start=np.concatenate([chunk.start for chunk in self._chunks]),
            end=np.concatenate([chunk.end for chunk in self._chunks]),
            neg_log10_p=np.concatenate([chunk.neg_log10_p for chunk in self._chunks]),
            minor_frequency=np.concatenate([chunk.minor_frequency for chunk in self._chunks]),
            labelled=self._labelled,
        )

    def _plottable_rows(self, rows: ResultRows) -> Flags:
        """A haplotype fit has a row for each term, and only that of its global test is plotted."""
        if self._unit == HAPLOTYPE_FIT_ROWS:
            return equal_to(rows.texts("TERM"), GLOBAL_TERM.encode())
        return np.ones(len(rows), bool)

    def _keep_rows(self, rows: ResultRows, neg_log10_p: Floats, kept: Integers) -> None:
        positions = self._positions(rows)
        if self._labelled_positions and {"EFFECT_ALLELE", "OTHER_ALLELE"} <= set(rows.columns):
            self._keep_labels(rows, positions.start, kept)
        self._chunks.append(
            _KeptRows(
                chromosome=positions.chromosome[kept],
                start=positions.start[kept],
                end=positions.end[kept],
                neg_log10_p=neg_log10_p[kept],
                minor_frequency=_minor_frequency(rows)[kept],
            )
        )
        name_column = _IDENTIFYING_COLUMNS[self._unit][0]
        self._name_chunks.append(format_rows([rows.texts(name_column).take(kept)]))
        self._chunk_sizes.append(len(kept))

    def _keep_labels(self, rows: ResultRows, position: Integers, kept: Integers) -> None:
        among_kept = np.flatnonzero(np.isin(position[kept], self._labelled_positions))
        if not len(among_kept):
            return
        chosen = kept[among_kept]

        def copied(name: str) -> TextColumn:
            return TextColumn.of([rows.cell(name, row) for row in chosen.tolist()])

        labels = VariantLabels(
            chromosome=copied("CHR"),
            position=position[chosen],
            name=copied("SNP"),
            effect_allele=copied("EFFECT_ALLELE"),
            other_allele=copied("OTHER_ALLELE"),
        )
        self._labelled.append(LabelledRows(sum(self._chunk_sizes) + among_kept, labels, rows.path))

    def _positions(self, rows: ResultRows) -> _Positions:
        if self._unit == HAPLOTYPE_FIT_ROWS:
            zeros = np.zeros(len(rows), np.int64)
            return _Positions(chromosome=np.full(len(rows), NO_CHROMOSOME, np.int32), start=zeros, end=zeros)
        spellings, spelling_of_row = distinct_words(rows.texts("CHR"))
        chromosome = np.array([self._chromosome_index(spelling) for spelling in spellings], np.int32)[spelling_of_row]
        start_column = "POS" if self._unit == VARIANT_ROWS else "START"
        end_column = "POS" if self._unit == VARIANT_ROWS else "END"
        lacks_position = np.isnan(rows.numbers(start_column) + rows.numbers(end_column))
        chromosome[lacks_position] = NO_CHROMOSOME
        return _Positions(chromosome=chromosome, start=rows.integers(start_column), end=rows.integers(end_column))

    def _chromosome_index(self, spelling: str) -> int:
        """The chromosome's number in order of first appearance. All spellings of a chromosome share one."""
        spelling = spelling.removesuffix(".0")  # as pandas writes a column that has an NA
        name = self._karyotype.standard_name(spelling)
        if name in ("NA", ""):
            return NO_CHROMOSOME
        if name not in self._index_of_chromosome:
            self._index_of_chromosome[name] = len(self._chromosome_spellings)
            self._chromosome_spellings.append(spelling)
        return self._index_of_chromosome[name]


def _minor_frequency(rows: ResultRows) -> Singles:
    """From EAF, or from the genotype counts in a table of `curves`. It is NaN in other tables."""
    if "EAF" in rows.columns:
        frequency = rows.numbers("EAF")
    elif "N_0" in rows.columns:
        no_copies = rows.numbers("N_0")
        one_copy = rows.numbers("N_1")
        two_copies = rows.numbers("N_2")
        frequency = (one_copy / 2 + two_copies) / np.maximum(no_copies + one_copy + two_copies, 1)
    else:
        frequency = np.full(len(rows), np.nan)
    return np.minimum(frequency, 1 - frequency).astype(np.float32)
