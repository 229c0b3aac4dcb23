"""Reading the lines of a user's text file, whether it is gzipped or not, and whatever its encoding.

Tables, lists and the .fam are all read here. A file is opened only by `path.open("rb")` and named only by `str(path)`,
so a subclass of `Path` can supply text that it holds in memory. It is read once from its start, so it may be a pipe.
"""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from survscan.errors import InputError, quoted
from survscan.io.text.table_layout import SEPARATOR_MARKS

# These limits refuse a file before it fills memory.
LONGEST_LINE = 16_000_000  # characters
MOST_FIELDS = 1_000_000  # in one line; each field takes some 60 bytes once the line is split
MOST_IDENTICAL_LINES = 2_000_000  # in a row; a spreadsheet may end in a million empty ones

_CHUNK = 1 << 20  # characters that are read at a time

GZIP_MAGIC = b"\x1f\x8b"  # the first bytes of a gzipped file
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The first bytes of files that are given by mistake, and what to call each in the message.
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


@contextmanager
def report_read_errors(path: Path) -> Iterator[None]:
    """Turn a failure to read into an `InputError` that names the file."""
    try:
        yield
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}") from None


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a text file, without their line ends."""
    return chain.from_iterable(read_line_batches(path))


def read_line_batches(path: Path) -> Iterator[list[str]]:
    """The lines of a text file, without their line ends, in lists of about a megabyte."""
    with report_read_errors(path), path.open("rb") as raw, _as_text(raw, path) as stream:
        lines_read = 0
        identical_lines = 0
        while text := stream.read(_CHUNK):
            rest_of_line = stream.readline(LONGEST_LINE)
            text += rest_of_line
            if len(rest_of_line) == LONGEST_LINE:
                number = lines_read + text.count("\n", 0, -1) + 1
                raise InputError(f"{path}, line {number}: longer than {LONGEST_LINE:,} characters")
            if "\0" in text:
                number = lines_read + text.count("\n", 0, text.index("\0")) + 1
                raise InputError(f"{path}, line {number}: holds a zero byte, so this is not a text file")

            # Byte-order marks inside a file come from joining files. Ctrl-Z ends a file from DOS.
            lines = text.replace("\ufeff", "").replace("\x1a", "").removesuffix("\n").split("\n")
            lines_read += len(lines)
            if _has_too_many_fields(lines[-1]):  # the other lines are no longer than a chunk
                raise InputError(f"{path}, line {lines_read}: more than {MOST_FIELDS:,} fields, which is the limit")

            all_identical = lines[0] == lines[-1] and lines.count(lines[0]) == len(lines)
            identical_lines = identical_lines + len(lines) if all_identical else 0
            if identical_lines > MOST_IDENTICAL_LINES:  # a small gzipped file can hold billions
                raise InputError(
                    f"{path}, line {lines_read}: more than {MOST_IDENTICAL_LINES:,} lines in a row "
                    f"are {quoted(lines[0])}"
                )
            yield lines


def _has_too_many_fields(line: str) -> bool:
    """Whether any separator would split the line into more than `MOST_FIELDS` fields."""
    if len(line) < MOST_FIELDS:
        return False
    if max(map(line.count, SEPARATOR_MARKS)) >= MOST_FIELDS:
        return True
    return len(line.split(None, MOST_FIELDS)) > MOST_FIELDS


def _as_text(raw: Any, path: Path) -> io.TextIOWrapper:
    """Decompress and decode a binary stream, as its first bytes suggest."""
    if raw.peek(2)[:2] == GZIP_MAGIC:
        raw = gzip.GzipFile(fileobj=raw)
    head = raw.peek(8)[:8]
    for magic, description in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path}: this is {description}. Give it as plain or gzipped text.")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return io.TextIOWrapper(raw, encoding)
    if _looks_like_utf16(low_bytes=head[0::2], high_bytes=head[1::2]):
        return io.TextIOWrapper(raw, "utf-16-le")
    if _looks_like_utf16(low_bytes=head[1::2], high_bytes=head[0::2]):
        return io.TextIOWrapper(raw, "utf-16-be")
    return io.TextIOWrapper(raw, "utf-8", errors="windows-1252")


def _looks_like_utf16(low_bytes: bytes, high_bytes: bytes) -> bool:
    """With no byte-order mark, UTF-16 still shows itself: every other byte of Latin text is zero."""
    return bool(high_bytes) and all(low_bytes) and not any(high_bytes)


def _decode_as_windows_1252(error: Any) -> tuple[str, int]:
    """A handler of decoding errors, which reads the bytes that are not UTF-8 as Windows-1252."""
    undecoded = error.object[error.start : error.end]
    text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in undecoded)
    return text, error.end


codecs.register_error("windows-1252", _decode_as_windows_1252)
