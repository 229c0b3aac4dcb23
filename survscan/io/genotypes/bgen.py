"""BGEN files. The `bgen` package reads the header and lists the records.

The .bgi beside a BGEN, which spares a seek to every record.

Records of a BGEN as dosages, by versions 1.1 to 1.3 of the specification.
"""

import logging
import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import deflate
import numpy as np
import zstandard
from bgen import BgenReader

from survscan.arrays import Bytes, Flags, IntegerMatrix, Integers, SingleMatrix, Singles
from survscan.errors import InputError
from survscan.genotypes.ploidy import Inheritance
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.record_files import LEAST_TOTAL, BrokenRecordError, Decoded, Record, RecordFile
from survscan.io.genotypes.sample_files import embedded_people, refuse_other_order
from survscan.io.tables.people_ids import People
from survscan.kernels.genotypes import bgen_records as bgen
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE

log = logging.getLogger(__name__)

_SUMMARY = """SELECT count(*), min(file_start_position), max(file_start_position + size_in_bytes), sum(size_in_bytes),
    max(number_of_alleles != 2 OR rsid IN ('', '.')) FROM Variant"""
_ROWS = """SELECT file_start_position, CAST(chromosome AS BLOB), CAST(position AS INTEGER), CAST(rsid AS BLOB),
    CAST(allele1 AS BLOB), CAST(allele2 AS BLOB) FROM Variant ORDER BY file_start_position"""


def index_serves(index: Path, count: int, first: int, size: int) -> bool:
    """It must cover the file's records exactly. It holds only two alleles, and one of a record's two IDs."""
    if not index.exists():
        return False
    try:
        with closing(_connect(index)) as database:
            *extent, lacking = database.execute(_SUMMARY).fetchone()
    except sqlite3.Error as error:
        log.warning("%s is not used, since it cannot be read: %s", index, error)
        return False
    if extent != [count, first, size, size - first]:
        log.warning("%s is not used, since it is the index of another file", index)
        return False
    if lacking:
        log.info("%s is not used, since some records have no rsID, or over two alleles", index)
    return not lacking


def indexed_records(index: Path) -> Iterator[tuple[int, Record]]:
    """Each with its offset, and with its alleles in the file's order."""
    with closing(_connect(index)) as database:
        for offset, chromosome, position, name, first, second in database.execute(_ROWS):
            yield offset, (chromosome, position, name, (first, second or b""))


def _connect(index: Path) -> sqlite3.Connection:
    # Immutable, as locks fail on many network file systems.
    return sqlite3.connect(f"{index.resolve().as_uri()}?immutable=1", uri=True)


_DAMAGED = -1
_FAULTS = {
    _DAMAGED: "it is damaged",
    bgen.WRONG_HEADER: "its data do not have the people or the alleles of its header",
    bgen.WRONG_SIZE: "its data have the wrong length",
    bgen.POLYPLOID: "someone has more than two copies of the chromosome",
    bgen.PROBABILITIES_ABOVE_ONE: "someone's probabilities add up to more than 1",
}
_ONE = 32768  # in layout 1


@dataclass(frozen=True)
class RecordFormat:
    layout: int
    compression: str | None
    people: int

    def split(self, content: Bytes, edges: Integers) -> IntegerMatrix:
        """The rows of `split_records`, for the records between these edges."""
        headers = np.empty((4, len(edges) - 1), np.int64)
        bgen.read_record_headers(content, edges, self.layout, bool(self.compression), headers)
        return headers

    def decode(
        self, content: Bytes, edges: Integers, headers: IntegerMatrix, allele: Integers, on_x: Flags, out: SingleMatrix
    ) -> list[Decoded]:
        (_, alleles, starts, sizes), people = headers, self.people
        most = 10 + people * (1 + 2 * alleles * (alleles + 1))  # at 32 bits. A damaged size must not fill memory.
        sizes = np.where(sizes <= most, sizes, 0) if self.layout == 2 else np.full(len(sizes), 6 * people)
        blocks = list(self._inflate(content.data, starts, edges[1:], sizes))
        data, ends = np.frombuffer(bytearray().join(blocks), np.uint8), np.cumsum([0, *map(len, blocks)])
        faults = np.empty(len(blocks), np.int64)
        if self.layout == 2:
            bgen.decode_layout_2(data, ends, alleles, allele, people, out, faults)
        else:
            for r, (start, end) in enumerate(pairwise(ends)):
                faults[r] = _decode_layout_1(data[start:end], allele[r], out[r, :people])
        decoded: list[Decoded] = [None] * len(blocks)
        for r in np.flatnonzero(on_x & (self.layout == 2)).tolist():
            decoded[r] = data[ends[r] + bgen.PLOIDY_OFFSET :][:people] & np.uint8(63)
        for r in np.flatnonzero(faults).tolist():
            decoded[r] = BrokenRecordError(_FAULTS[faults[r] if len(blocks[r]) else _DAMAGED])
        return decoded

    def _inflate(
        self, content: memoryview, starts: Integers, stops: Integers, sizes: Integers
    ) -> Iterator[bytes | bytearray | memoryview]:
        """A block that is damaged comes out empty."""
        zstd = zstandard.ZstdDecompressor() if self.compression == "zstd" else None
        for start, stop, size in zip(starts.tolist(), stops.tolist(), sizes.tolist(), strict=True):
            block = content[start:stop]
            try:
                if zstd:
                    yield zstd.decompress(block, size) if zstandard.frame_content_size(block) in (size, -1) else b""
                else:
                    yield deflate.zlib_decompress(block, size) if self.compression else block
            except (deflate.DeflateError, zstandard.ZstdError, ValueError):
                yield b""


def _decode_layout_1(data: Bytes, allele: int, out: Singles) -> int:
    """All three probabilities are stored. They may add up to less than 1, and to 0 for a missing genotype."""
    if len(data) != 6 * len(out):
        return bgen.WRONG_SIZE
    chances = data.view("<u2").reshape(-1, 3).T.astype(np.float32)
    total, copies = chances[0] + chances[1] + chances[2], chances[1] + 2 * chances[2 * allele]
    out[:] = np.where(total > LEAST_TOTAL * _ONE, copies / np.maximum(total, 1), MISSING_DOSAGE)
    return bgen.PROBABILITIES_ABOVE_ONE if total.max() > bgen.MAX_PROBABILITY_SUM * _ONE else bgen.NO_FAULT


_DECODED_AT_ONCE = 1 << 18  # genotypes, which stay in the cache from reading to decoding


class BgenFile(RecordFile):
    """`people` are those of its .sample. The REF allele is a record's first, unless it is its last."""

    has_dosages = True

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
    def modification_time(self) -> str:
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
