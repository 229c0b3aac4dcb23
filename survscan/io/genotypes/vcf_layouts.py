"""Finding the people and the records of a VCF, which is text, or of a BCF, which is its binary form.

Only the header, and each record's offset and labels, are read here. The genotypes are left to htslib.
"""

import codecs
import io
import re
import struct
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.genotypes.positions import position_error, read_position
from survscan.io.genotypes.record_files import BrokenRecordError, RecordLabels

# These limits, in bytes, refuse a file before it fills memory.
_LONGEST_RECORD = 1 << 28
_LONGEST_HEADER = 1 << 27

_FIXED_COLUMNS = b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"  # the people's columns follow these
_ALT_COLUMN = 4
_FORMAT_COLUMN = 8  # so a record has this many tabs, and one more for each person
_LEADING_PHASE_VERSION = (4, 4)  # from this one on, a GT may start with a mark of phase, as in |0|1

_BCF_MAGIC = b"BCF\x02"
_BCF_PREAMBLE_BYTES = 9  # the magic, a minor version, and four bytes for the length of the header
# The start of a record: the lengths of its two parts, its contig, its position from 0, and its number of alleles.
_BCF_RECORD_START = struct.Struct("<IIii10xH4x")
_BCF_LENGTHS_BYTES = 8  # the two lengths do not count themselves
_BCF_CHARACTER_TYPE = 7
_BCF_INTEGER_BYTES = {1: 1, 2: 2, 3: 4}  # for each type of integer
_BCF_LENGTH_FOLLOWS = 15  # in place of a length that does not fit in four bits


class VcfLayout(ABC):
    """The header of a VCF or a BCF, which has been read from a stream, and the way to list its records.

    Attributes:
        sample_ids: The people's IDs.
        format_fields: The FORMAT fields that the header declares, such as "GT".
        record_offsets: Where each record starts in the decompressed content, and where the last ends. It is complete
            once `records` has been read to its end.
    """

    def __init__(self, path: Path, stream: io.BufferedReader, header: bytes, header_end: int) -> None:
        self._path = path
        self._stream = stream
        self._header = header
        self.record_offsets = array("q", [header_end])
        if len(header) == _LONGEST_HEADER:
            raise InputError(f"{path}: the header is longer than {_LONGEST_HEADER:,} bytes")
        _, _, column_line = header.rstrip(b"\0\r\n\t").rpartition(b"\n")
        if not column_line.startswith(_FIXED_COLUMNS):
            shown = quoted(column_line.decode(errors="replace"))
            raise InputError(f"{path}: the header must end in #CHROM to FORMAT and the people, with tabs, not {shown}")
        self.sample_ids = column_line.removeprefix(_FIXED_COLUMNS).decode(errors="replace").split("\t")
        self.format_fields = {name.decode() for name in re.findall(rb"^##FORMAT=<.*?\bID=(\w+)", header, re.MULTILINE)}

    @abstractmethod
    def records(self) -> Iterator[RecordLabels]:
        """Read the rest of the stream, yield the labels of each record, and note its offset."""

    @abstractmethod
    def as_file(self, records: list[bytes], field: str | None) -> list[bytes]:
        """The pieces of a file that holds only these records, from which htslib can read GT and `field`."""


def open_layout(path: Path, stream: io.BufferedReader) -> VcfLayout:
    """Read the header from a stream of the decompressed content of `path`."""
    if stream.peek(len(_BCF_MAGIC)).startswith(_BCF_MAGIC):
        return _BcfLayout(path, stream)
    return _TextLayout(path, stream)


class _TextLayout(VcfLayout):
    """A VCF in text, with a line for each record."""

    def __init__(self, path: Path, stream: io.BufferedReader) -> None:
        line = stream.readline(_LONGEST_HEADER)
        if not line.removeprefix(codecs.BOM_UTF8).startswith(b"##fileformat=VCF"):
            found = f"starts with {quoted(line[:30].decode(errors='replace'))}" if line else "is empty"
            raise InputError(f"{path}: the file {found}, but a VCF starts with ##fileformat=VCF")
        header = bytearray(line)
        while line and line.removeprefix(codecs.BOM_UTF8).startswith((b"##", b"\n", b"\r\n")):
            line = stream.readline(_LONGEST_HEADER - len(header))
            header += line
        super().__init__(path, stream, bytes(header), header_end=len(header))
        version = re.search(rb"##fileformat=VCFv(\d{1,3})\.(\d{1,3})", self._header[:30])
        self._may_lead_with_phase = version is not None and tuple(map(int, version.groups())) >= _LEADING_PHASE_VERSION
        numbers_for_ids = b"\t".join(b"%d" % k for k in range(len(self.sample_ids)))
        self._numbered_column_line = _FIXED_COLUMNS + numbers_for_ids + b"\n"

    def records(self) -> Iterator[RecordLabels]:
        line_number = self._header.count(b"\n")
        line_end = self.record_offsets.pop()  # blank lines may come before the first record
        last_record = b"\n"
        while line := self._stream.readline(_LONGEST_RECORD):
            line_number += 1
            line_end += len(line)
            if line.isspace():
                continue
            last_record = line
            place = f"{self._path}, line {line_number}"
            if len(line) == _LONGEST_RECORD:
                raise InputError(f"{place}: longer than {_LONGEST_RECORD:,} characters")
            fields = line.split(b"\t", 5)  # the five labels, and the rest in one piece
            if len(fields) < 6 or line.startswith(b"#"):
                raise InputError(f"{place}: this is not a record: {quoted(line[:99].decode(errors='replace').strip())}")
            chromosome, position_field, name, reference, alternatives, _ = fields
            position = read_position(position_field)
            if position is None:
                raise position_error(place, position_field)
            self.record_offsets.append(line_end - len(line))
            yield chromosome, position, name, (reference, *alternatives.split(b","))
        if not last_record.endswith(b"\n") and last_record.count(b"\t") < _FORMAT_COLUMN + len(self.sample_ids):
            raise InputError(f"{self._path}, line {line_number}: the file is cut short here")
        self.record_offsets.append(line_end)

    def as_file(self, records: list[bytes], field: str | None) -> list[bytes]:
        """The header and each record's site are made up, so that a fault in a field that is not read costs nothing."""
        pieces = []
        field_types: dict[bytes, bytes] = {}
        for record in records:
            line = record.rstrip()
            people_count = line.count(b"\t") - _FORMAT_COLUMN
            if people_count != len(self.sample_ids):
                raise BrokenRecordError(
                    f"it has {max(people_count, 0):,} people, and the header {len(self.sample_ids):,}"
                )
            *site, format_and_genotypes = line.split(b"\t", _FORMAT_COLUMN)
            record_fields = format_and_genotypes[: format_and_genotypes.index(b"\t")].split(b":")
            if self._may_lead_with_phase and record_fields[0] == b"GT":  # not every htslib can read the mark
                format_and_genotypes = format_and_genotypes.replace(b"\t|", b"\t").replace(b"\t/", b"\t")
            field_types |= dict.fromkeys(record_fields, b"String")
            alt_count = site[_ALT_COLUMN].count(b",") + 1
            made_up_site = b"1\t1\t.\tA\t%b\t.\t.\t.\t" % b",".join([b"C"] * alt_count)
            pieces += [made_up_site, format_and_genotypes, b"\n"]
        if field:
            field_types[field.encode()] = b"Float"
        declarations = [
            b'##FORMAT=<ID=%b,Number=.,Type=%b,Description="">\n' % (name, field_type)
            for name, field_type in field_types.items()
        ]
        return [b"##fileformat=VCFv4.4\n##contig=<ID=1>\n", *declarations, self._numbered_column_line, *pieces]


class _BcfLayout(VcfLayout):
    """A BCF, as section 6 of the VCF specification describes it."""

    def __init__(self, path: Path, stream: io.BufferedReader) -> None:
        self._preamble = stream.read(_BCF_PREAMBLE_BYTES)
        header_bytes = int.from_bytes(self._preamble[-4:], "little")
        header = stream.read(min(header_bytes, _LONGEST_HEADER))
        super().__init__(path, stream, header, header_end=len(self._preamble) + len(header))

        # A record gives its contig by number: the IDX of its line in the header, or else the order of that line.
        self._contig_names = {}
        for order, line in enumerate(re.findall(rb"^##contig=<.*", header, re.MULTILINE)):
            name = re.search(rb"[<,]ID=([^,>]+)", line)
            number = re.search(rb"[<,]IDX=(\d{1,9})[,>]", line)
            self._contig_names[int(number[1]) if number else order] = name[1] if name else b""

    def records(self) -> Iterator[RecordLabels]:
        while start := self._stream.read(_BCF_RECORD_START.size):
            try:
                site_bytes, genotype_bytes, contig, position, allele_count = _BCF_RECORD_START.unpack(start)
                rest_bytes = _BCF_LENGTHS_BYTES + site_bytes + genotype_bytes - len(start)
                if not 0 < rest_bytes < _LONGEST_RECORD:
                    raise ValueError
                rest = self._stream.read(rest_bytes)
                if len(rest) < rest_bytes:
                    raise ValueError
                name, *alleles = _read_bcf_strings(rest, 1 + allele_count)
                chromosome = self._contig_names[contig]
            except (struct.error, LookupError, ValueError):
                raise InputError(f"{self._path}: record {len(self.record_offsets):,} is damaged or cut short") from None
            self.record_offsets.append(self.record_offsets[-1] + len(start) + rest_bytes)
            yield chromosome, position + 1, name, alleles or [b""]

    def as_file(self, records: list[bytes], field: str | None) -> list[bytes]:
        return [self._preamble, self._header, *records]


def _read_bcf_strings(data: bytes, count: int) -> Iterator[bytes]:
    """The first `count` strings in `data`. Before each is a byte with its length in the high half, and a type."""
    offset = 0
    for _ in range(count):
        length = data[offset] >> 4
        value_type = data[offset] & 0x0F
        offset += 1
        if length and value_type != _BCF_CHARACTER_TYPE:
            raise ValueError
        if length == _BCF_LENGTH_FOLLOWS:  # as an integer, after a byte with its own type
            integer_bytes = _BCF_INTEGER_BYTES[data[offset] & 0x0F]
            offset += 1
            length = int.from_bytes(data[offset : offset + integer_bytes], "little")
            offset += integer_bytes
        yield data[offset : offset + length].rstrip(b"\0")
        offset += length
