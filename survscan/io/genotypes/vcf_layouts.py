"""Where the records of a VCF or a BCF lie and what they are called. Their genotypes are left to htslib."""

import codecs
import io
import re
import struct
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.genotypes.record_files import BrokenRecordError, Record
from survscan.io.tables.table_column import to_position

_LONGEST_RECORD, _LONGEST_HEADER = 1 << 28, 1 << 27
_COLUMNS = b"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
_BCF = b"BCF\x02"
_BCF_START = struct.Struct("<IIii10xH4x")  # two lengths, the contig, the position, and the number of alleles
_BCF_CHARACTERS = 7


class Layout(ABC):
    """`records` goes through the rest of the stream, and notes where each starts, and where the last ends."""

    def __init__(self, path: Path, stream: io.BufferedReader, header: bytes, start: int) -> None:
        self._path, self._stream, self._header, self.offsets = path, stream, header, array("q", [start])
        if len(header) == _LONGEST_HEADER:
            raise InputError(f"{path}: the header is longer than {_LONGEST_HEADER:,} bytes")
        columns = header.rstrip(b"\0\r\n\t").rpartition(b"\n")[2]
        if not columns.startswith(_COLUMNS):
            shown = quoted(columns.decode(errors="replace"))
            raise InputError(f"{path}: the header must end in #CHROM to FORMAT and the people, with tabs, not {shown}")
        self.names = columns.removeprefix(_COLUMNS).decode(errors="replace").split("\t")
        self.fields = {name.decode() for name in re.findall(rb"^##FORMAT=<.*?\bID=(\w+)", header, re.MULTILINE)}

    @abstractmethod
    def records(self) -> Iterator[Record]: ...

    @abstractmethod
    def as_file(self, records: list[bytes], field: str | None) -> list[bytes]:
        """The parts of a file of these alone, from which GT and this field will be read."""


def open_layout(path: Path, stream: io.BufferedReader) -> Layout:
    return _Bcf(path, stream) if stream.peek(4).startswith(_BCF) else _Text(path, stream)


class _Text(Layout):
    def __init__(self, path: Path, stream: io.BufferedReader) -> None:
        header = bytearray(line := stream.readline(_LONGEST_HEADER))
        if not line.removeprefix(codecs.BOM_UTF8).startswith(b"##fileformat=VCF"):
            found = f"starts with {quoted(line[:30].decode(errors='replace'))}" if line else "is empty"
            raise InputError(f"{path}: the file {found}, but a VCF starts with ##fileformat=VCF")
        while line and line.removeprefix(codecs.BOM_UTF8).startswith((b"##", b"\n", b"\r\n")):
            header += (line := stream.readline(_LONGEST_HEADER - len(header)))
        super().__init__(path, stream, bytes(header), len(header))
        self._columns = _COLUMNS + b"\t".join(b"%d" % k for k in range(len(self.names))) + b"\n"

    def records(self) -> Iterator[Record]:
        number, end, people, last = self._header.count(b"\n"), self.offsets.pop(), len(self.names), b"\n"
        while line := self._stream.readline(_LONGEST_RECORD):
            number, end = number + 1, end + len(line)
            if line.isspace():
                continue
            last, place = line, f"{self._path}, line {number}"
            if len(line) == _LONGEST_RECORD:
                raise InputError(f"{place}: longer than {_LONGEST_RECORD:,} characters")
            fields = line.split(b"\t", 5)
            if len(fields) < 6 or line.startswith(b"#"):
                raise InputError(f"{place}: this is not a record: {quoted(line[:99].decode(errors='replace').strip())}")
            chromosome, written, name, reference, others, _ = fields
            if (position := to_position(written.decode(errors="replace"))) is None:
                raise InputError(f"{place}: the position {quoted(written.decode(errors='replace'))} is no whole number")
            self.offsets.append(end - len(line))
            yield chromosome, position, name, (reference, *others.split(b","))
        if not last.endswith(b"\n") and last.count(b"\t") < people + 8:
            raise InputError(f"{self._path}, line {number}: the file is cut short here")
        self.offsets.append(end)

    def as_file(self, records: list[bytes], field: str | None) -> list[bytes]:
        """With a header of our own, so that no fault in a field that is not read can cost a record."""
        lines, types = [], dict[bytes, bytes]()
        for record in records:
            line = record.rstrip()
            if (count := line.count(b"\t") - 8) != len(self.names):
                raise BrokenRecordError(f"it has {max(count, 0):,} people, and the header {len(self.names):,}")
            *site, genotypes = line.split(b"\t", 8)
            types |= dict.fromkeys(genotypes[: genotypes.index(b"\t")].split(b":"), b"String")
            lines += [b"1\t1\t.\tA\t%b\t.\t.\t.\t" % b",".join([b"C"] * (site[4].count(b",") + 1)), genotypes, b"\n"]
        types |= {field.encode(): b"Float"} if field else {}
        declared = [b'##FORMAT=<ID=%b,Number=.,Type=%b,Description="">\n' % pair for pair in types.items()]
        return [b"##fileformat=VCFv4.4\n##contig=<ID=1>\n", *declared, self._columns, *lines]


class _Bcf(Layout):
    """By section 6 of the VCF specification."""

    def __init__(self, path: Path, stream: io.BufferedReader) -> None:
        self._start = stream.read(len(_BCF) + 5)
        header = stream.read(min(int.from_bytes(self._start[-4:], "little"), _LONGEST_HEADER))
        super().__init__(path, stream, header, len(self._start) + len(header))
        self._contigs = {}
        for order, line in enumerate(re.findall(rb"^##contig=<.*", header, re.MULTILINE)):
            name, number = re.search(rb"[<,]ID=([^,>]+)", line), re.search(rb"[<,]IDX=(\d{1,9})[,>]", line)
            self._contigs[int(number[1]) if number else order] = name[1] if name else b""

    def records(self) -> Iterator[Record]:
        while start := self._stream.read(_BCF_START.size):
            try:
                shared, genotypes, contig, position, alleles = _BCF_START.unpack(start)
                size = 8 + shared + genotypes - len(start)
                if not 0 < size < _LONGEST_RECORD or len(rest := self._stream.read(size)) < size:
                    raise ValueError
                name, *spelled = _strings(rest, 1 + alleles)
                record = self._contigs[contig], position + 1, name, spelled or [b""]
            except (struct.error, LookupError, ValueError):
                raise InputError(f"{self._path}: record {len(self.offsets):,} is damaged or cut short") from None
            self.offsets.append(self.offsets[-1] + len(start) + size)
            yield record

    def as_file(self, records: list[bytes], field: str | None) -> list[bytes]:
        return [self._start, self._header, *records]


def _strings(data: bytes, count: int) -> Iterator[bytes]:
    """A byte has a type in its low half and a length in its high half, where 15 means that an integer follows."""
    at = 0
    for _ in range(count):
        length, kind, at = data[at] >> 4, data[at] & 15, at + 1
        if length and kind != _BCF_CHARACTERS:
            raise ValueError
        if length == 15:
            size = {1: 1, 2: 2, 3: 4}[data[at] & 15]
            length, at = int.from_bytes(data[at + 1 : at + 1 + size], "little"), at + 1 + size
        yield data[at : (at := at + length)].rstrip(b"\0")
