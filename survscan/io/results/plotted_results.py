"""The p-values of whole tables, with their places and names, in some 40 bytes a row."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Floats, Indices, Integers, Singles
from survscan.association.haplotypes.haplotype_estimates import GLOBAL_TERM
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.io.genotypes.chromosomes import HUMAN, Karyotype
from survscan.io.results.result_file import ResultFile
from survscan.io.results.result_rows import ResultRows
from survscan.io.text.cells import distinct_words, equal_to
from survscan.io.text.table_text import format_rows

log = logging.getLogger(__name__)

NO_CHROMOSOME = -1
VARIANT_ROWS, SET_ROWS, HAPLOTYPE_FIT_ROWS = "variants", "sets", "fits"
_PLACES = {
    VARIANT_ROWS: ("SNP", "CHR", "POS"),
    SET_ROWS: ("SET", "CHR", "START", "END"),
    HAPLOTYPE_FIT_ROWS: ("SET", "TERM"),
}


class RowNames:
    """Runs of lines, as ten million Python strings would take a gigabyte."""

    def __init__(self, runs: list[bytes], sizes: list[int]) -> None:
        self._runs, self._starts = runs, np.cumsum([0, *sizes])

    def __getitem__(self, row: int) -> str:
        run = int(self._starts.searchsorted(row, side="right")) - 1
        return self._runs[run].split(b"\n")[row - self._starts[run]].decode(errors="replace")

    def rows_of(self, name: str) -> list[int]:
        wanted = name.encode(errors="surrogateescape")
        holders = ((start, run) for start, run in zip(self._starts.tolist(), self._runs, strict=False) if wanted in run)
        return [start + k for start, run in holders for k, own in enumerate(run.split(b"\n")) if own == wanted]


@dataclass(frozen=True)
class PlottedResults:
    """The rows that have a p-value."""

    unit: str
    chromosomes: list[str]  # as the tables spell them, in their natural order
    karyotype: Karyotype
    names: RowNames
    chromosome: Indices  # NOWHERE for a set that spans several, and for haplotypes
    start: Integers
    end: Integers
    neg_log10_p: Floats  # −log10 P
    minor_frequency: Singles  # of the minor allele; NaN but for variants

    def __len__(self) -> int:
        return len(self.neg_log10_p)


def read_plotted_results(paths: Sequence[Path], column: str = "P") -> list[PlottedResults]:
    """One for each kind of table."""
    if column != "P" and not column.startswith("P_"):
        raise UsageError(f"--column {quoted(column)} is not a column of p-values, whose names are P or start with P_")
    readers: dict[str, _Reader] = {}
    for number, path in enumerate(paths):
        if path in paths[:number]:
            raise UsageError(f"the table {path} is given twice")
        with closing(ResultFile(path)) as table:
            unit = _unit(table)
            readers.setdefault(unit, _Reader(unit, column)).add(table)
    if not any(reader.has_column for reader in readers.values()):
        offered = dict.fromkeys(x for reader in readers.values() for x in reader.p_columns)
        raise InputError(f"{paths[0]}, line 1: there is no --column {quoted(column)}. It has {examples(offered, 10)}.")
    found = [reader.findings() for reader in readers.values() if any(reader.sizes)]
    if not found:
        raise InputError(f"{paths[0]}: no row has a value of {column}")
    return found


def _unit(table: ResultFile) -> str:
    for unit, needed in _PLACES.items():
        if {*needed, "P"} <= {*table.columns}:
            return unit
    unit = SET_ROWS if "SET" in table.columns else VARIANT_ROWS
    table.require((*_PLACES[unit], "P"), "a scan's table")
    return unit


class _Reader:
    def __init__(self, unit: str, column: str) -> None:
        self._unit, self._column, self._karyotype = unit, column, HUMAN
        self.has_column, self.p_columns, self.sizes = False, list[str](), list[int]()
        self._keys: dict[str, int] = {"NA": NO_CHROMOSOME, "": NO_CHROMOSOME}
        self._spellings, self._names, self._pieces = list[str](), list[bytes](), list[tuple[np.ndarray, ...]]()

    def add(self, table: ResultFile) -> None:
        """In a region, a column of the sets may go with the variants' own P."""
        own = self._column in table.columns
        if self.sizes and own != self.has_column:
            raise InputError(f"{table.path}, line 1: only some of the tables have --column {quoted(self._column)}")
        self.has_column, self._karyotype, lacking = own, table.karyotype, 0
        self.p_columns = [name for name in table.columns if name == "P" or name.startswith("P_")]
        endpoints = set[str]()
        for rows in table:
            height = rows.neg_log10(self._column if own else "P")
            wanted = (
                equal_to(rows.texts("TERM"), GLOBAL_TERM.encode())
                if self._unit == HAPLOTYPE_FIT_ROWS
                else np.ones(len(rows), bool)
            )
            endpoints |= {*distinct_words(rows.texts("ENDPOINT"))[0]} if "ENDPOINT" in rows.columns else set()
            if len(endpoints) > 1:
                raise InputError(
                    f"{table.path}: it has the endpoints {examples(sorted(endpoints))}. Draw one at a time."
                )
            kept = np.flatnonzero(wanted & ~np.isnan(height))
            lacking += int(wanted.sum()) - len(kept)
            self._pieces.append(tuple(x[kept] for x in (*self._places(rows), height, _frequency(rows))))
            self._names.append(format_rows([rows.texts(_PLACES[self._unit][0]).take(kept)]))
            self.sizes.append(len(kept))
        if lacking:
            log.info("%s %s of %s have no p-value", f"{lacking:,}", self._unit, table.path)

    def findings(self) -> PlottedResults:
        keys = list(self._keys)[2:]
        order = sorted(range(len(keys)), key=lambda k: (0, int(keys[k])) if keys[k].isdecimal() else (1, k))
        chromosome, *others = map(np.concatenate, zip(*self._pieces, strict=True))
        places = np.append(np.argsort(order), NO_CHROMOSOME).astype(np.int32)[chromosome]
        spellings, names = [self._spellings[k] for k in order], RowNames(self._names, self.sizes)
        return PlottedResults(self._unit, spellings, self._karyotype, names, places, *others)

    def _places(self, rows: ResultRows) -> tuple[Indices, Integers, Integers]:
        if self._unit == HAPLOTYPE_FIT_ROWS:
            return np.full(len(rows), NO_CHROMOSOME, np.int32), (none := np.zeros(len(rows), np.int64)), none
        words, which = distinct_words(rows.texts("CHR"))
        chromosome = np.array([self._number(word) for word in words], np.int32)[which]
        first, last = ("POS", "POS") if self._unit == VARIANT_ROWS else ("START", "END")
        chromosome[np.isnan(rows.numbers(first) + rows.numbers(last))] = NO_CHROMOSOME
        return chromosome, rows.integers(first), rows.integers(last)

    def _number(self, chromosome: str) -> int:
        chromosome = chromosome.removesuffix(".0")  # as pandas writes a column that has an NA
        key = self._karyotype.standard_name(chromosome)
        if key not in self._keys:
            self._keys[key] = len(self._spellings)
            self._spellings.append(chromosome)
        return self._keys[key]


def _frequency(rows: ResultRows) -> Singles:
    if "EAF" in rows.columns:
        frequency = rows.numbers("EAF")
    elif "N_0" in rows.columns:
        none, one, two = (rows.numbers(f"N_{copies}") for copies in range(3))
        frequency = (one / 2 + two) / np.maximum(none + one + two, 1)
    else:
        frequency = np.full(len(rows), np.nan)
    return np.minimum(frequency, 1 - frequency).astype(np.float32)
