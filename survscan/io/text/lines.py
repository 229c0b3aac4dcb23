"""Reading the lines of a user's text file, whether it is compressed or not, and whatever its encoding.

Tables, lists and the .fam are all read here. A file is opened only by `path.open("rb")` and named only by `str(path)`,
so a subclass of `Path` can supply text that it holds in memory. It is read once from its start, so it may be a pipe.
"""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from survscan.errors import InputError, quoted
from survscan.io.text.table_layout import SEPARATOR_MARKS, is_blank

# These limits refuse a file before it fills memory.
LONGEST_LINE = 16_000_000  # characters
MOST_FIELDS = 1_000_000  # in one line; each field takes some 60 bytes once the line is split
MOST_REPEATED_LINES = 2_000_000  # in a row; a spreadsheet may end in a million empty ones
MOST_REPEATED_CHARACTERS = 100_000_000  # in those of such lines that are not blank
MOST_LONG_WORD_CHARACTERS = 100_000_000  # in all the long words of a file together

_CHUNK = 1 << 20  # characters that are read at a time
_REMEMBERED_LINES = 1_000_000  # different ones, among which repeats are looked for
_LONG_WORD = 1000  # a word is long if it has more characters, as only the ID or the allele of a large indel should
_WORD_END = re.compile(f"[\n {re.escape(''.join(SEPARATOR_MARKS))}]")
_UP_TO_LAST_WORD_END = re.compile(f".*{_WORD_END.pattern}", re.DOTALL)

GZIP_MAGIC = b"\x1f\x8b"  # the first bytes of a gzipped file
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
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
    return _refuse_endless_repeats(path, _checked_batches(path))


def _checked_batches(path: Path) -> Iterator[list[str]]:
    with report_read_errors(path), path.open("rb") as raw, _as_text(raw, path) as stream:
        lines_read = 0
        long_word_characters = 0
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

            long_word_characters += _count_long_word_characters(text)
            if long_word_characters > MOST_LONG_WORD_CHARACTERS:
                raise InputError(
                    f"{path}, line {lines_read}: words of over {_LONG_WORD:,} characters, such as "
                    f"{quoted(max(_WORD_END.split(text), key=len))}, have more than {MOST_LONG_WORD_CHARACTERS:,} "
                    "in all, which is the limit. Shorten them, or leave out their column."
                )
            yield lines


def _refuse_endless_repeats(path: Path, batches: Iterator[list[str]]) -> Iterator[list[str]]:
    """Pass the batches on, unless too many in a row only repeat earlier lines. A small gzipped file can hold billions.

    Such batches are held back until something new comes, so that no time goes on parsing a file that is refused.
    """
    earlier_lines = _EarlierLines()
    held: list[list[str]] = []
    lines_read = 0
    repeated_lines = 0
    repeated_characters = 0
    for lines in batches:
        lines_read += len(lines)
        if not earlier_lines.are_repeated_by(lines):
            yield from held
            yield lines
            held = []
            repeated_lines = 0
            repeated_characters = 0
            continue
        held.append(list(map(sys.intern, lines)))  # so that the copies of a line share their memory
        repeated_lines += len(lines)
        if not all(map(is_blank, set(lines))):
            repeated_characters += sum(map(len, lines))
        if repeated_lines > MOST_REPEATED_LINES:
            amount = f"{MOST_REPEATED_LINES:,} lines"
        elif repeated_characters > MOST_REPEATED_CHARACTERS:
            amount = f"{MOST_REPEATED_CHARACTERS:,} characters"
        else:
            continue
        raise InputError(
            f"{path}, line {lines_read}: more than {amount} in a row only repeat earlier lines, "
            f"such as {quoted(lines[-1])}. Remove the repeats."
        )
    yield from held


class _EarlierLines:
    """The hashes of a file's lines so far. A batch whose last line is new is passed over, as nearly all are."""

    def __init__(self) -> None:
        self._last_lines: set[int] = set()
        self._lines: set[int] = set()

    def are_repeated_by(self, lines: list[str]) -> bool:
        """Whether each line of this batch has come before. They count as earlier lines from now on."""
        last_line = hash(lines[-1])
        if last_line not in self._last_lines and lines.count(lines[-1]) == 1:
            self._last_lines.add(last_line)
            return False
        if len(self._lines) > _REMEMBERED_LINES:
            self._lines.clear()
        known_count = len(self._lines)
        self._lines.update(map(hash, lines))
        return len(self._lines) == known_count


def _count_long_word_characters(text: str) -> int:
    """The characters in the long words of a text, which is looked at only once in every `_LONG_WORD` characters."""
    count = 0
    start = 0  # of a word; those before it have been counted
    while start + _LONG_WORD < len(text):
        short_words = _UP_TO_LAST_WORD_END.match(text, start, start + _LONG_WORD + 1)
        if short_words:
            start = short_words.end()
            continue
        word_end = _WORD_END.search(text, start)
        end = word_end.start() if word_end else len(text)
        count += end - start
        start = end + 1
    return count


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
    elif raw.peek(4)[:4] == _ZSTD_MAGIC:
        raw = _open_zstd(raw, path)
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


def _open_zstd(raw: Any, path: Path) -> Any:
    try:
        from survscan.io.text.zstd_stream import ZstdStream
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path}: this is compressed with zstd, which needs the package {error.name}. "
            "Install it with: pip install 'survscan[formats]', or give the file as plain or gzipped text."
        ) from None
    return io.BufferedReader(ZstdStream(raw))


def _looks_like_utf16(low_bytes: bytes, high_bytes: bytes) -> bool:
    """With no byte-order mark, UTF-16 still shows itself: every other byte of Latin text is zero."""
    return bool(high_bytes) and all(low_bytes) and not any(high_bytes)


def _decode_as_windows_1252(error: Any) -> tuple[str, int]:
    """A handler of decoding errors, which reads the bytes that are not UTF-8 as Windows-1252."""
    undecoded = error.object[error.start : error.end]
    text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in undecoded)
    return text, error.end


codecs.register_error("windows-1252", _decode_as_windows_1252)
