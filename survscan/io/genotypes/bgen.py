"""BGEN files. The `bgen` package reads the header and lists the records."""

import logging
import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from bgen import BgenReader

from survscan.arrays import Integers, SingleMatrix
from survscan.errors import InputError
from survscan.genotypes.ploidy import Inheritance
from survscan.io.genotypes.bgen_bgen_index import index_serves, indexed_records
from survscan.io.genotypes.bgen_bgen_records import RecordFormat
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.record_files import Decoded, RecordFile
from survscan.io.genotypes.record_files_listing import Record
from survscan.io.genotypes.sample_files_sample import embedded_people, refuse_other_order
from survscan.io.tables.people_ids import People

_DECODED_AT_ONCE = 1 << 18  # genotypes, which stay in the cache from reading to decoding


class BgenFile(RecordFile):
    """`people` are those of its .sample. The REF allele is a record's first, unless it is its last."""

    dosages = True

    def __init__(self, path: Path, people: People | None, ref_last: bool, karyotype: Karyotype) -> None:
        self._file, self._ref_last, self._offsets = RangeReader(path), ref_last, array("q")
        # By the descriptor, or the package would open the index too, and fail if it is damaged.
        with _reading_bgen(path), BgenReader(self._file.opened) as reader:
            header = reader.header
            self._format = RecordFormat(header.layout, header.compression, header.nsamples)
            people = _checked_people(path, reader, people)
            super().__init__(path, self._records(path, reader), people, karyotype)
        self._offsets.append(self._file.size)
        self.memory += 8 * len(self._offsets)
        self._find_sexes()

    @property
    def digest(self) -> str:
        return self._digest_with(np.array([self._file.size]), self._file.sample())

    @property
    def modified(self) -> str:
        return self._file.modified

    def _records(self, path: Path, reader: Any) -> Iterator[Record]:
        header, index, size = reader.header, Path(f"{path}.bgi"), self._file.size
        indexed = index_serves(index, header.nvariants, header.offset + 4, size)
        for offset, record in indexed_records(index) if indexed else _walk(path, reader, size):
            self._offsets.append(offset)
            yield (*record[:3], (record[3][-1], *record[3][:-1])) if self._ref_last else record

    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[Decoded]:
        records, alleles, _ = self._listing.locate(numbers)
        on_x, positions = self.inheritance(numbers) == Inheritance.X, self._listing.positions(records)
        offsets, step = np.asarray(self._offsets), max(_DECODED_AT_ONCE // len(self.people), 1)
        for first in range(0, len(records), step):
            some = slice(first, first + step)
            starts, stops = offsets[records[some]], offsets[records[some] + 1]
            content, edges = self._file.read(starts, stops), np.append(0, np.cumsum(stops - starts))
            headers = self._format.split(content, edges)
            for r in np.flatnonzero(headers[0] != positions[some])[:1]:
                raise InputError(
                    f"{self._file.path}: the record at {headers[0, r]} was listed at {positions[first + r]}. "
                    "Either the file is damaged, or its .bgi is that of another."
                )
            allele = alleles[some] - self._ref_last
            yield from self._format.decode(content, edges, headers, allele, on_x[some], out[some])


def _checked_people(path: Path, reader: Any, people: People | None) -> People:
    header = reader.header
    if people is None:
        if not header.has_sample_ids:
            raise InputError(f"{path}: the file does not name its people. Give its .sample file with --sample.")
        return embedded_people(path, reader.samples)
    if len(people) != header.nsamples or not header.nsamples:
        raise InputError(f"{people.source}: {len(people):,} people, but {path} has {header.nsamples:,}")
    if header.has_sample_ids:
        refuse_other_order(people, path, reader.samples)
    return people


def _walk(path: Path, reader: Any, size: int) -> Iterator[tuple[int, Record]]:
    end, count = reader.header.offset + 4, reader.header.nvariants
    for variant in islice(reader, count):
        name = variant.rsid if variant.rsid not in ("", ".") else variant.varid
        alleles = [allele.encode() for allele in variant.alleles] or [b""]
        yield end, (variant.chrom.encode(), variant.pos, name.encode(), alleles)
        end = variant.next_variant_offset
    if end != size:
        raise InputError(
            f"{path}: {size:,} bytes, but its {count:,} records take {end:,}. "
            f"The file is {'cut short' if end > size else 'damaged, or several were joined without cat-bgen'}."
        )


@contextmanager
def _reading_bgen(path: Path) -> Iterator[None]:
    # The package logs to the root logger. If that has no handler, it would get one that repeats all our messages.
    logging.root.addHandler(silent := logging.NullHandler())
    try:
        yield
    except (ValueError, RuntimeError, OSError, IndexError, OverflowError, MemoryError, sqlite3.Error) as error:
        raise InputError(f"{path}: cannot read it as a BGEN file: {error}") from None
    finally:
        logging.root.removeHandler(silent)
