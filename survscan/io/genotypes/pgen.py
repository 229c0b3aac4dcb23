"""Reading a PLINK 2 fileset: the genotypes in a .pgen, the variants in a .pvar, and the people in a .psam.

The package `pgenlib` decodes the .pgen.
"""

import logging
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pgenlib

from survscan.arrays import Integers, SingleMatrix
from survscan.errors import InputError
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.positions import ExcludedRecords
from survscan.io.genotypes.pvar import read_pvar
from survscan.io.genotypes.record_files import BrokenRecordError, DecodeResult, RecordFile, RecordLabels
from survscan.io.genotypes.sample_files import PeopleReader

log = logging.getLogger(__name__)

# A .pgen has probably lost its data if this many bytes at its end are zero, or the last quarter of a smaller file.
_MOST_FINAL_ZEROS = 1 << 16
_FEWEST_FINAL_ZEROS = 64  # fewer may be those of one sound record

# The memory that is allowed for one of pgenlib's readers.
_READER_BYTES_PER_RECORD = 17
_READER_BYTES_PER_PERSON = 200

# A thread keeps one `reader`, for the `file` that it read last. One for each file and thread may be too many to open.
_this_thread = threading.local()


class PgenFileset(RecordFile):
    """A .pgen with its .pvar and .psam.

    Args:
        prefix: The files' path without the ending.
        dosages: Whether to give dosages. It is true if this .pgen has any, or that of another chromosome has.
        karyotype: What the names of the chromosomes mean.
        read_people: The function that reads the .psam.
    """

    def __init__(self, prefix: str, dosages: bool, karyotype: Karyotype, read_people: PeopleReader) -> None:
        self._pgen = RangeReader(Path(f"{prefix}.pgen"))
        self.has_dosages = dosages
        pvar = Path(f"{prefix}.pvar")
        if not pvar.exists() and Path(f"{pvar}.zst").exists():
            pvar = Path(f"{pvar}.zst")
        people = read_people(Path(f"{prefix}.psam"))
        super().__init__(pvar, self._kept_records(pvar), people, karyotype)
        self._warn_of_final_zeros()
        self._check_last_variant()
        self.thread_memory = _READER_BYTES_PER_RECORD * self._index.record_count + _READER_BYTES_PER_PERSON * len(
            self.people
        )

    @property
    def digest(self) -> str:
        return self._digest_with(np.array([self._pgen.size]), self._pgen.sample())

    @property
    def modification_time(self) -> str:
        return self._pgen.modification_time

    def _kept_records(self, pvar: Path) -> Iterator[RecordLabels]:
        """The records of the .pvar, but for those with a negative position, which are noted in `_excluded`."""
        self._excluded_allele_counts: list[int] = []
        numbers = []
        for number, record in enumerate(read_pvar(pvar)):
            _, position, _, alleles = record
            if position < 0:
                numbers.append(number)
                self._excluded_allele_counts.append(len(alleles))
            else:
                yield record
        self._excluded = ExcludedRecords(pvar, np.array(numbers, np.int64), record_count=number + 1)

    def _warn_of_final_zeros(self) -> None:
        size = self._pgen.size
        length = min(size // 4, _MOST_FINAL_ZEROS)
        if length >= _FEWEST_FINAL_ZEROS and not self._pgen.read(np.array([size - length]), np.array([size])).any():
            log.warning(
                "%s ends in %s or more zero bytes, as after a copy that failed. Compare it with its source.",
                self._pgen.path,
                f"{length:,}",
            )

    def _check_last_variant(self) -> None:
        last_variant = np.array([self.variant_count - 1])
        result = next(self._decode(last_variant, np.empty((1, len(self.people)), np.float32)))
        if isinstance(result, BrokenRecordError):
            raise InputError(f"{self._pgen.path}: the last variant cannot be read. The file may be cut short.")

    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[DecodeResult]:
        if getattr(_this_thread, "file", None) is not self._pgen:
            _this_thread.reader = self._open_reader()
            _this_thread.file = self._pgen
        location = self._index.locate(numbers)
        records = self._excluded.numbers_in_file(location.records)
        for record, allele, row in zip(records.tolist(), location.alt_alleles.tolist(), out, strict=True):
            try:
                _this_thread.reader.read_dosages(record, row, allele)
            except RuntimeError as error:
                _this_thread.reader = self._open_reader()  # a failure leaves the reader in an unknown state
                yield BrokenRecordError(f"pgenlib reports {error}")
            else:
                is_out_of_range = self.has_dosages and row.max() > 2
                yield BrokenRecordError("a dosage is above 2") if is_out_of_range else None
        self._pgen.check_unchanged()

    def _open_reader(self) -> Any:
        path = self._pgen.path
        self._pgen.check_unchanged(by_name=True)  # pgenlib opens it by name
        record_count = self._index.record_count + len(self._excluded.numbers)
        allele_offsets = None
        if self._index.variant_count > self._index.record_count or max(self._excluded_allele_counts, default=0) > 2:
            # For each record, pgenlib needs the number of alleles before it: their ALT alleles, and a REF for each.
            kept_counts = np.diff(self._index.first_variants) + 1
            allele_counts = np.insert(kept_counts, self._excluded.kept_before, self._excluded_allele_counts)
            allele_offsets = np.append(0, allele_counts.cumsum()).astype(np.uintp)
        try:
            return pgenlib.PgenReader(os.fsencode(path), len(self.people), record_count, None, allele_offsets)
        except (RuntimeError, UnicodeError) as error:
            raise InputError(
                f"{path}: cannot read it as the {len(self.people):,} people of {self.people.source} and the "
                f"{record_count:,} records of {self.variants_path}: {_error_text(error)}"
            ) from None


def _error_text(error: Exception) -> str:
    """The message of one of pgenlib's errors, which may be in bytes, as one line."""
    message = error.args[0]
    text = message.decode(errors="replace") if isinstance(message, bytes) else str(error)
    return " ".join(text.split())
