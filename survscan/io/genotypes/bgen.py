"""Reading a BGEN file as dosages, by versions 1.1 to 1.3 of the specification.

The package `bgen` reads the header, and lists the records unless a .bgi index does. The genotype
probabilities are decoded here and in `kernels.genotypes.bgen_records`.

The specification has two layouts of a record. Layout 1 has two alleles, and three 16-bit probabilities for each person.
Layout 2 has any number of alleles and of bits, may be phased, and gives each person's ploidy.
"""

import logging
import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import deflate
import numpy as np
import zstandard
from bgen import BgenReader

from survscan.arrays import Bytes, Flags, Integers, SingleMatrix, Singles
from survscan.errors import InputError
from survscan.genotypes.ploidy import Inheritance
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.record_files import (
    MIN_PROBABILITY_SUM,
    BrokenRecordError,
    DecodeResult,
    RecordFile,
    RecordLabels,
)
from survscan.io.genotypes.sample_files import embedded_people, refuse_reordered_sample
from survscan.io.tables.people_ids import People
from survscan.kernels.genotypes import bgen_records
from survscan.kernels.genotypes.dosage_rows import MISSING_DOSAGE

log = logging.getLogger(__name__)

_DECODED_AT_ONCE = 1 << 18  # genotypes; so few stay in the processor's cache from reading to decoding
_OFFSET_FIELD_BYTES = 4  # the file starts with the offset of its first record, which is counted from after this field
_LAYOUT_1_CERTAINTY = 32768  # a probability of 1, as layout 1 stores it
_LAYOUT_1_PERSON_BYTES = 6  # three probabilities of two bytes
_PLOIDY_BITS = np.uint8(63)  # of a person's byte of ploidy in layout 2

_DAMAGED = -1  # a fault beside those of the kernel: the record cannot be decompressed
_FAULT_MESSAGES = {
    _DAMAGED: "it is damaged",
    bgen_records.WRONG_HEADER: "its data do not have the people or the alleles of its header",
    bgen_records.WRONG_SIZE: "its data have the wrong length",
    bgen_records.POLYPLOID: "someone has more than two copies of the chromosome",
    bgen_records.PROBABILITIES_ABOVE_ONE: "someone's probabilities add up to more than 1",
}

_INDEX_SUMMARY_QUERY = """
    SELECT count(*), min(file_start_position), max(file_start_position + size_in_bytes), sum(size_in_bytes),
        max(number_of_alleles != 2 OR rsid IN ('', '.'))
    FROM Variant"""
_INDEX_RECORDS_QUERY = """
    SELECT file_start_position, CAST(chromosome AS BLOB), CAST(position AS INTEGER), CAST(rsid AS BLOB),
        CAST(allele1 AS BLOB), CAST(allele2 AS BLOB)
    FROM Variant ORDER BY file_start_position"""


class BgenFile(RecordFile):
    """A BGEN file.

    Args:
        path: The file.
        people: The people of its .sample, or None to use the IDs inside.
        ref_last: Whether REF is the last allele of each record, and not the first.
        karyotype: What the names of the chromosomes mean.
        index_path: The .bgi that the user named, or None to look for one beside the file.
    """

    has_dosages = True

    def __init__(
        self, path: Path, people: People | None, ref_last: bool, karyotype: Karyotype, index_path: Path | None = None
    ) -> None:
        self._file = RangeReader(path)
        self._ref_last = ref_last
        self._record_offsets = array("q")  # where each record starts, and where the last ends
        # Given the file's own name, the package would open the index too, and fail if that is damaged.
        with _report_bgen_errors(path), BgenReader(self._file.descriptor_path) as reader:
            header = reader.header
            self._decoder = _RecordDecoder(header.layout, header.compression, people_count=header.nsamples)
            people = _checked_people(path, reader, people)
            super().__init__(path, self._list_records(path, reader, index_path), people, karyotype)
        self._record_offsets.append(self._file.size)
        self.memory += self._record_offsets.itemsize * len(self._record_offsets)
        self._infer_sexes_from_ploidy()

    @property
    def digest(self) -> str:
        return self._digest_with(np.array([self._file.size]), self._file.sample())

    @property
    def modification_time(self) -> str:
        return self._file.modification_time

    def _list_records(self, path: Path, reader: Any, named_index: Path | None) -> Iterator[RecordLabels]:
        """The labels of each record, with REF first. Its offset is appended to `_record_offsets`."""
        index_path = named_index or Path(f"{path}.bgi")
        first_offset = reader.header.offset + _OFFSET_FIELD_BYTES
        if _is_usable_index(index_path, reader.header.nvariants, first_offset, self._file, is_named=bool(named_index)):
            records = _records_from_index(index_path)
        else:
            records = _records_from_file(path, reader, first_offset, self._file.size)
        for offset, labels in records:
            self._record_offsets.append(offset)
            if self._ref_last:
                chromosome, position, name, alleles = labels
                yield chromosome, position, name, (alleles[-1], *alleles[:-1])
            else:
                yield labels

    def _decode(self, numbers: Integers, out: SingleMatrix) -> Iterator[DecodeResult]:
        records, alt_alleles, _ = self._index.locate(numbers)
        counted_alleles = alt_alleles - 1 if self._ref_last else alt_alleles  # from 0, in the order of the file
        on_x = self.inheritance(numbers) == Inheritance.X
        listed_positions = self._index.record_positions[records]
        offsets = np.asarray(self._record_offsets)
        batch_size = max(_DECODED_AT_ONCE // len(self.people), 1)
        for first in range(0, len(records), batch_size):
            batch = slice(first, first + batch_size)
            starts = offsets[records[batch]]
            stops = offsets[records[batch] + 1]
            content = self._file.read(starts, stops)
            headers = self._decoder.read_headers(content, edges=np.append(0, np.cumsum(stops - starts)))
            self._check_positions(headers.positions, listed_positions[batch])
            yield from self._decoder.decode(content, headers, counted_alleles[batch], on_x[batch], out[batch])

    def _check_positions(self, found: Integers, listed: Integers) -> None:
        wrong = np.flatnonzero(found != listed)
        if len(wrong):
            raise InputError(
                f"{self._file.path}: the record at {found[wrong[0]]} was listed at {listed[wrong[0]]}. "
                "Either the file is damaged, or its .bgi is that of another."
            )


def _checked_people(path: Path, reader: Any, people: People | None) -> People:
    """The people of the .sample if they fit the file, or with no .sample those whom the file names."""
    header = reader.header
    if people is None:
        if not header.has_sample_ids:
            raise InputError(f"{path}: the file does not name its people. Give its .sample file with --sample.")
        return embedded_people(path, reader.samples)
    if len(people) != header.nsamples or not header.nsamples:
        raise InputError(f"{people.source}: {len(people):,} people, but {path} has {header.nsamples:,}")
    if header.has_sample_ids:
        refuse_reordered_sample(people, path, reader.samples)
    return people


@contextmanager
def _report_bgen_errors(path: Path) -> Iterator[None]:
    """Turn any failure of the package `bgen` into an `InputError` that names the file."""
    # The package logs to the root logger. If that has no handler, it would get one that repeats all our messages.
    silent_handler = logging.NullHandler()
    logging.root.addHandler(silent_handler)
    try:
        yield
    except (ValueError, RuntimeError, OSError, IndexError, OverflowError, MemoryError, sqlite3.Error) as error:
        raise InputError(f"{path}: cannot read it as a BGEN file: {error}") from None
    finally:
        logging.root.removeHandler(silent_handler)


# Listing the records. Each comes as its offset and its labels, with the alleles in the order of the file.


def _records_from_file(
    path: Path, reader: Any, first_offset: int, file_size: int
) -> Iterator[tuple[int, RecordLabels]]:
    """List the records with a seek to each one. They must end where the file does."""
    record_count = reader.header.nvariants
    offset = first_offset
    for variant in islice(reader, record_count):
        name = variant.rsid if variant.rsid not in ("", ".") else variant.varid
        alleles = [allele.encode() for allele in variant.alleles] or [b""]
        yield offset, (variant.chrom.encode(), variant.pos, name.encode(), alleles)
        offset = variant.next_variant_offset
    if offset != file_size:
        problem = "cut short" if offset > file_size else "damaged, or several were joined without cat-bgen"
        raise InputError(
            f"{path}: {file_size:,} bytes, but its {record_count:,} records take {offset:,}. The file is {problem}."
        )


def _records_from_index(index_path: Path) -> Iterator[tuple[int, RecordLabels]]:
    """List the records from the .bgi, which spares the seeks."""
    with closing(_open_index(index_path)) as database:
        for offset, chromosome, position, name, first_allele, second_allele in database.execute(_INDEX_RECORDS_QUERY):
            yield offset, (chromosome, position, name, (first_allele, second_allele or b""))


def _is_usable_index(index_path: Path, record_count: int, first_offset: int, bgen: RangeReader, is_named: bool) -> bool:
    """Whether there is a .bgi that covers the file's records exactly, and has all their labels.

    An index holds only two of a record's alleles, and only the rsID of its two IDs. If it `is_named` by --bgi, it is
    an error for it to be missing, damaged or another file's.
    """

    def reject(reason: str) -> None:
        if is_named:
            raise InputError(f"{index_path} cannot serve {bgen.path}, since {reason}. Correct --bgi, or leave it out.")
        log.warning("%s is not used, since %s", index_path, reason)

    if not index_path.exists():
        if is_named:
            reject("there is no such file")
        return False
    try:
        with closing(_open_index(index_path)) as database:
            count, start, end, total_size, lacks_labels = database.execute(_INDEX_SUMMARY_QUERY).fetchone()
    except sqlite3.Error as error:
        reject(f"it cannot be read: {error}")
        return False
    if count != record_count or start != first_offset or end != bgen.size or total_size != bgen.size - first_offset:
        reject("it is the index of another file")
        return False
    if lacks_labels:
        level = logging.WARNING if is_named else logging.INFO
        log.log(level, "%s is not used, since some records have no rsID, or over two alleles", index_path)
        return False
    return True


def _open_index(index_path: Path) -> sqlite3.Connection:
    # It is opened as immutable, since locks fail on many network file systems.
    return sqlite3.connect(f"{index_path.resolve().as_uri()}?immutable=1", uri=True)


# Decoding the records


class _RecordHeaders(NamedTuple):
    """What some records say before their genotype data. Each field has the shape `(records,)`."""

    positions: Integers  # in base pairs
    allele_counts: Integers
    data_starts: Integers  # where the data begin, among the bytes that were read
    data_stops: Integers
    decompressed_sizes: Integers  # of the data, in bytes, or 0 if the record does not tell


@dataclass(frozen=True)
class _RecordDecoder:
    """Turns the records of one file into dosages."""

    layout: int  # 1 or 2
    compression: str | None  # "zlib" or "zstd"
    people_count: int

    def read_headers(self, content: Bytes, edges: Integers) -> _RecordHeaders:
        """The headers of the records in `content`, which lie between the `(records + 1,)` offsets in `edges`."""
        fields = np.empty((4, len(edges) - 1), np.int64)
        bgen_records.read_record_headers(content, edges, self.layout, bool(self.compression), fields)
        positions, allele_counts, data_starts, decompressed_sizes = fields
        return _RecordHeaders(
            positions=positions,
            allele_counts=allele_counts,
            data_starts=data_starts,
            data_stops=edges[1:],
            decompressed_sizes=decompressed_sizes,
        )

    def decode(
        self, content: Bytes, headers: _RecordHeaders, counted_alleles: Integers, on_x: Flags, out: SingleMatrix
    ) -> list[DecodeResult]:
        """Write into each row of `out` the dosages of one record's counted allele, as `RecordFile._decode` does."""
        blocks = list(self._decompress(content.data, headers))
        data = np.frombuffer(bytearray().join(blocks), np.uint8)
        edges = np.cumsum([0, *map(len, blocks)])
        faults = np.empty(len(blocks), np.int64)
        results: list[DecodeResult] = [None] * len(blocks)
        if self.layout == 2:
            bgen_records.decode_layout_2(
                data, edges, headers.allele_counts, counted_alleles, self.people_count, out, faults
            )
            for row in np.flatnonzero(on_x).tolist():
                ploidy_start = edges[row] + bgen_records.PLOIDY_OFFSET
                results[row] = data[ploidy_start : ploidy_start + self.people_count] & _PLOIDY_BITS
        else:
            for row, (start, end) in enumerate(pairwise(edges)):
                faults[row] = _decode_layout_1(data[start:end], counted_alleles[row], out[row, : self.people_count])

        for row in np.flatnonzero(faults).tolist():
            fault = faults[row] if len(blocks[row]) else _DAMAGED
            results[row] = BrokenRecordError(_FAULT_MESSAGES[fault])
        return results

    def _decompress(self, content: memoryview, headers: _RecordHeaders) -> Iterator[bytes | bytearray | memoryview]:
        """Each record's genotype data. Those that are damaged come out empty."""
        zstd = zstandard.ZstdDecompressor() if self.compression == "zstd" else None
        sizes = self._expected_sizes(headers).tolist()
        for start, stop, size in zip(headers.data_starts.tolist(), headers.data_stops.tolist(), sizes, strict=True):
            block = content[start:stop]
            try:
                if zstd:
                    size_agrees = zstandard.frame_content_size(block) in (size, -1)  # -1 if the frame does not tell
                    yield zstd.decompress(block, size) if size_agrees else b""
                elif self.compression:
                    yield deflate.zlib_decompress(block, size)
                else:
                    yield block
            except (deflate.DeflateError, zstandard.ZstdError, ValueError):
                yield b""

    def _expected_sizes(self, headers: _RecordHeaders) -> Integers:
        """The bytes of each record's decompressed data. An impossible size becomes 0, so that it cannot fill memory."""
        if self.layout != 2:
            return np.full(len(headers.positions), _LAYOUT_1_PERSON_BYTES * self.people_count)
        # Beside 10 fixed bytes, each person has a byte of ploidy, and at most 32 bits for each possible genotype.
        genotype_counts = headers.allele_counts * (headers.allele_counts + 1) // 2
        largest_sizes = 10 + self.people_count * (1 + 4 * genotype_counts)
        return np.where(headers.decompressed_sizes <= largest_sizes, headers.decompressed_sizes, 0)


def _decode_layout_1(data: Bytes, counted_allele: int, out: Singles) -> int:
    """Write the `(people,)` dosages of allele 0 or 1 into `out`, and return a code of fault from `bgen_records`.

    All three probabilities are stored. They may add up to less than 1, and they add up to 0 for a missing genotype.
    """
    if len(data) != _LAYOUT_1_PERSON_BYTES * len(out):
        return bgen_records.WRONG_SIZE
    first_homozygote, heterozygote, second_homozygote = data.view("<u2").reshape(-1, 3).T.astype(np.float32)
    total = first_homozygote + heterozygote + second_homozygote
    copies = heterozygote + 2 * (second_homozygote if counted_allele else first_homozygote)
    is_called = total > MIN_PROBABILITY_SUM * _LAYOUT_1_CERTAINTY
    out[:] = np.where(is_called, copies / np.maximum(total, 1), MISSING_DOSAGE)
    if total.max() > bgen_records.MAX_PROBABILITY_SUM * _LAYOUT_1_CERTAINTY:
        return bgen_records.PROBABILITIES_ABOVE_ONE
    return bgen_records.NO_FAULT
