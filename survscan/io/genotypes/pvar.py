"""Listing the records of a .pvar, by PLINK 2's specification.

Lines that start with # come first, and the last of them may name the columns. With no such names, the columns are those
of a .bim.
"""

import codecs
import gzip
import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import zstandard

from survscan.errors import InputError, quoted
from survscan.io.genotypes.positions import lacks_genetic_distance, position_error, read_position
from survscan.io.genotypes.record_files import RecordLabels
from survscan.io.text.lines import GZIP_MAGIC, report_read_errors

_LONGEST_LINE = 1 << 28  # bytes; a VCF with its genotypes may serve as a .pvar
_MOST_ALT_ALLELES = 254  # that a .pgen can hold
_USED_COLUMNS = (b"POS", b"ID", b"REF", b"ALT")  # beside the chromosome, which is always first
_BIM_COLUMNS = [b"#CHROM", b"ID", b"CM", b"POS", b"ALT", b"REF"]

_NumberedLines = Iterator[tuple[int, bytes]]


def read_pvar(path: Path) -> Iterator[RecordLabels]:
    """The labels of each record. The file may be compressed with zstd or gzip."""
    with _open_lines(path) as all_lines:
        columns, lines = _read_header(path, all_lines)
        position_column, name_column, ref_column, alt_column = columns
        width = max(columns) + 1
        has_records = False
        for number, line in lines:
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{path}, line {number}: longer than {_LONGEST_LINE:,} characters")
            fields = line.split(None, width)
            if not fields:
                continue
            if fields[0].startswith(b"#"):
                raise InputError(
                    f"{path}, line {number}: a header among the variants: {_shown(line)}. "
                    "To join filesets, use plink2 --pmerge-list, or name them all, as in --pfile 'chr{1..22}'."
                )
            if len(fields) < width:
                raise InputError(f"{path}, line {number}: {len(fields)} fields, of {width} or more: {_shown(line)}")
            position = read_position(fields[position_column])
            if position is None:
                raise position_error(f"{path}, line {number}", fields[position_column])
            alternatives = fields[alt_column].split(b",")
            if len(alternatives) > _MOST_ALT_ALLELES or not all(alternatives):
                raise InputError(
                    f"{path}, line {number}: ALT must list 1 to {_MOST_ALT_ALLELES} alleles, none of them empty, "
                    f"and is {_shown(fields[alt_column])}"
                )
            has_records = True
            yield fields[0], position, fields[name_column], (fields[ref_column], *alternatives)
    if not has_records:
        raise InputError(f"{path}: the file lists no variants")


@contextmanager
def _open_lines(path: Path) -> Iterator[_NumberedLines]:
    """The decompressed lines, each with its number."""
    with report_read_errors(path), path.open("rb") as raw:
        head = raw.peek(len(zstandard.FRAME_HEADER))
        stream: Any = raw
        if head.startswith(GZIP_MAGIC):
            stream = gzip.GzipFile(fileobj=raw)
        elif head.startswith(zstandard.FRAME_HEADER):
            frames: Any = zstandard.ZstdDecompressor().stream_reader(raw, read_across_frames=True)
            stream = io.BufferedReader(frames)
        try:
            yield enumerate(iter(partial(stream.readline, _LONGEST_LINE), b""), 1)
        except zstandard.ZstdError as error:
            raise InputError(f"{path}: cannot read it: {error}") from None


def _read_header(path: Path, lines: _NumberedLines) -> tuple[list[int], _NumberedLines]:
    """Where each of `_USED_COLUMNS` is, and the lines after the header."""
    for number, marked_line in lines:
        line = marked_line.removeprefix(codecs.BOM_UTF8)
        first_fields = line.split(None, len(_BIM_COLUMNS))
        if not first_fields:
            continue
        if first_fields[0] == b"#CHROM":
            names = line.partition(b"\tFORMAT\t")[0].split()  # the people of a VCF follow FORMAT
            for name in _USED_COLUMNS:
                if names.count(name) != 1:
                    raise InputError(f"{path}, line {number}: the header must have one column {name.decode()}")
            return [names.index(name) for name in _USED_COLUMNS], lines
        if not first_fields[0].startswith(b"#"):
            has_distance = not lacks_genetic_distance(first_fields)
            names = [name for name in _BIM_COLUMNS if has_distance or name != b"CM"]
            return [names.index(name) for name in _USED_COLUMNS], chain([(number, line)], lines)
    raise InputError(f"{path}: the file lists no variants")


def _shown(text: bytes) -> str:
    return quoted(text[:99].decode(errors="replace").strip())
