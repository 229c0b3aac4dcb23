"""Lines of text from a user's file, however it is compressed or encoded. Tables, lists and the .fam all come here."""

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

LONGEST_LINE = 16_000_000
MOST_FIELDS = 1_000_000  # in a line; each takes some 60 bytes once it is split
MOST_ALIKE = 2_000_000  # lines in a row; a spreadsheet may end in a million empty ones
_CHUNK = 1 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    undecoded = error.object[error.start : error.end]
    return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in undecoded), error.end


codecs.register_error("windows-1252", _as_windows_1252)


@contextmanager
def report_read_errors(path: Path) -> Iterator[None]:
    """Turn a failure to read into a message that names the file."""
    try:
        yield
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}") from None


def read_lines(path: Path) -> Iterator[str]:
    """The lines, without their ends. The file is read once, so it may be a pipe."""
    return chain.from_iterable(read_runs(path))


def read_runs(path: Path) -> Iterator[list[str]]:
    """The same, a megabyte at a time."""
    with report_read_errors(path), path.open("rb") as raw, _decoded(raw, path) as stream:
        before = alike = 0
        while text := stream.read(_CHUNK):
            rest = stream.readline(LONGEST_LINE)
            text += rest
            if len(rest) == LONGEST_LINE:
                line = before + text.count("\n", 0, -1) + 1
                raise InputError(f"{path}, line {line}: longer than {LONGEST_LINE:,} characters")
            if "\0" in text:
                line = before + text.count("\n", 0, text.index("\0")) + 1
                raise InputError(f"{path}, line {line}: holds a zero byte, so this is not a text file")
            # Marks inside a file come from joining files; Ctrl-Z ends one from DOS.
            lines = text.replace("\ufeff", "").replace("\x1a", "").removesuffix("\n").split("\n")
            before += len(lines)
            if _is_too_wide(lines[-1]):  # the others are within one chunk
                raise InputError(f"{path}, line {before}: more than {MOST_FIELDS:,} fields, which is the limit")
            alike = alike + len(lines) if lines[0] == lines[-1] and lines.count(lines[0]) == len(lines) else 0
            if alike > MOST_ALIKE:  # a small gzipped file can hold billions
                raise InputError(
                    f"{path}, line {before}: more than {MOST_ALIKE:,} lines in a row are {quoted(lines[0])}"
                )
            yield lines


def _is_too_wide(line: str) -> bool:
    if len(line) < MOST_FIELDS:
        return False
    return max(map(line.count, "\t,;|")) >= MOST_FIELDS or len(line.split(None, MOST_FIELDS)) > MOST_FIELDS


def _decoded(raw: Any, path: Path) -> io.TextIOWrapper:
    if raw.peek(2)[:2] == b"\x1f\x8b":
        raw = gzip.GzipFile(fileobj=raw)
    head = raw.peek(8)[:8]
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{path}: this is {what}. Give it as plain or gzipped text.")
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return io.TextIOWrapper(raw, encoding)
    for encoding, letters, zeros in ("utf-16-le", head[0::2], head[1::2]), ("utf-16-be", head[1::2], head[0::2]):
        if zeros and all(letters) and not any(zeros):
            return io.TextIOWrapper(raw, encoding)
    return io.TextIOWrapper(raw, "utf-8", "windows-1252")
