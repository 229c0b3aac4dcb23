"""PLINK 2 filesets: .pgen, .pvar and .psam."""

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
from survscan.io.genotypes.record_files import BrokenRecordError, Decoded, Record, RecordFile
from survscan.io.genotypes.sample_files import PeopleReader
from survscan.io.text.lines import report_read_errors

_thread = threading.local()  # each has one reader at a time, or many files × many threads would be too many to open


class PgenFileset(RecordFile):
    """It gives `dosages` if it or another chromosome's has any."""

    def __init__(self, prefix: str, dosages: bool, karyotype: Karyotype, read_people: PeopleReader) -> None:
        self._pgen, self.has_dosages = RangeReader(Path(f"{prefix}.pgen")), dosages
        pvar = Path(f"{prefix}.pvar")
        if not pvar.exists() and Path(f"{pvar}.zst").exists():
            pvar = Path(f"{pvar}.zst")
        super().__init__(pvar, _records(pvar), read_people(Path(f"{prefix}.psam")), karyotype)
        last = np.array([self.variant_count - 1])
        if next(self._decode(last, np.empty((1, len(self.people)), np.float32))):
            raise InputError(f"{self._pgen.path}: the last variant cannot be read. The file may be cut short.")
        self.thread_memory = 17 * self._listing.records + 200 * len(self.people)

    @property
    def digest(self) -> str:
        return self._digest_with(np.array([self._pgen.size]), self._pgen.sample())

    @property
    def modification_time(self) -> str:
        return self._pgen.modified

    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[Decoded]:
        if getattr(_thread, "file", None) is not self._pgen:
            _thread.reader, _thread.file = self._open(), self._pgen
        records, alleles, _ = self._listing.locate(numbers)
        for record, allele, row in zip(records.tolist(), alleles.tolist(), out, strict=True):
            try:
                _thread.reader.read_dosages(record, row, allele)
            except RuntimeError as error:
                _thread.reader = self._open()  # a failure leaves it in an unknown state
                yield BrokenRecordError(f"pgenlib reports {error}")
            else:
                yield BrokenRecordError("a dosage is above 2") if self.has_dosages and row.max() > 2 else None

    def _open(self) -> Any:
        listing, path, offsets = self._listing, self._pgen.path, None
        if listing.count > listing.records:
            offsets = (listing.firsts + np.arange(listing.records + 1)).astype(np.uintp)
        try:
            return pgenlib.PgenReader(os.fsencode(path), len(self.people), listing.records, None, offsets)
        except (RuntimeError, UnicodeError) as error:
            raise InputError(
                f"{path}: cannot read it as the {len(self.people):,} people of {self.people.source} and the "
                f"{listing.records:,} records of {self.variants_path}: {_reason(error)}"
            ) from None


def _records(path: Path) -> Iterator[Record]:
    with report_read_errors(path), path.open("rb"):
        pass
    try:
        with pgenlib.PvarReader(os.fsencode(path)) as pvar:
            for k in range(pvar.get_variant_ct()):
                alleles = [pvar.get_allele_code(k, allele) for allele in range(pvar.get_allele_ct(k))]
                yield pvar.get_variant_chrom(k), pvar.get_variant_pos(k), pvar.get_variant_id(k), alleles
    except (RuntimeError, UnicodeError) as error:
        raise InputError(f"{path}: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    said = error.args[0]
    return " ".join((said.decode(errors="replace") if isinstance(said, bytes) else str(error)).split())
