"""A scan's files while they grow, and the journal from which an interrupted scan goes on.

The journal's first line says which scan it is. Each later line is written after a block, and gives the units done, the
counts so far, and each file's length and checksum. Nothing is synced: a node that fails may lose the end of any file,
so `ScanFiles.resume` trusts only the blocks that it can verify.
"""

import gzip
import json
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from survscan.errors import InputError
from survscan.io.results.output_files import OutputFile, Outputs, partial_path
from survscan.io.results.sidecar import TABLE_SUFFIX, Checksum, describe_differences
from survscan.io.results.stored_scans import read_line_chunks
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_text import TableRows, format_header

# A line of the journal is a CRC-32 in this many hexadecimal digits, a space, and the JSON that it is the CRC of.
_CRC_DIGITS = 8


@dataclass(frozen=True)
class EncodedBlock:
    """What a block adds to each file, by the file's suffix: as text, and as it is stored, which may be gzipped."""

    text: Mapping[str, bytes]
    stored: Mapping[str, bytes]


class _FileState(NamedTuple):
    """One file after a block. The journal has it as a list, in this order."""

    stored_bytes: int
    text_bytes: int
    text_crc32: int


class _JournalLine(NamedTuple):
    end_offset: int  # the length of the journal up to and including this line
    fields: Any


class ScanFiles:
    """The files of one endpoint's scan, which grow together a block at a time.

    Until `start`, an earlier run's progress is left alone, so a mistyped command costs nothing.

    Args:
        outputs: where the files go.
        name: each file is OUT.NAME.SUFFIX.
        headers: each file's column names, by its suffix.
        table_is_draft: whether `rewrite` will replace the main table at the end.

    Attributes:
        by_suffix: the open files.
        interrupted: whether an earlier run has left a journal.
        units_done: the variants, sets or regions that the files cover so far.
        counts: the sum of those blocks' counts.
        checksums: of each file's text so far, by its suffix.
    """

    def __init__(self, outputs: Outputs, name: str, headers: Mapping[str, Sequence[str]], table_is_draft: bool) -> None:
        self._outputs = outputs
        self._header_lines = {suffix: format_header(columns) for suffix, columns in headers.items()}
        self._journal = outputs.journal(name)
        self.by_suffix: dict[str, OutputFile] = {}
        for suffix in headers:
            if suffix != TABLE_SUFFIX:
                self.by_suffix[suffix] = outputs.file(f"{name}.{suffix}", resumable=True)
            elif table_is_draft:
                self.by_suffix[suffix] = outputs.draft_table(f"{name}.{suffix}")
            else:
                self.by_suffix[suffix] = outputs.table(f"{name}.{suffix}", resumable=True)
        self.interrupted = bool(self._journal.stream and self._journal.stream.tell())
        self.units_done = 0
        self.counts = Counter[str]()
        self.checksums = dict.fromkeys(headers, Checksum())
        self._stored_bytes = dict.fromkeys(headers, 0)
        self._verified_journal_bytes = 0
        self._unwritten_identity = b""  # the journal's first line, which is written with the first block's

    def withdraw(self) -> None:
        """Give up all the files, as an earlier run has finished them."""
        self._outputs.withdraw(self._journal, *self.by_suffix.values())

    def resume(self, identity: dict[str, str], take_lines: Callable[[bytes], None]) -> None:
        """Go past the blocks that are whole in every file, and give their lines of the main table to `take_lines`.

        `identity` is what the interrupted run must have in common with this one.
        """
        path = partial_path(Path(self._journal.name))
        lines = _read_journal(self._journal)
        first_line = next(lines, None)
        changed = describe_differences(identity, first_line.fields) if first_line else ""
        if changed:
            raise InputError(
                f"{path}: cannot resume, as this run differs from the interrupted one in {changed}. "
                "Run it without --resume to start again."
            )
        for line in lines:
            states = {suffix: _FileState(*line.fields["files"][suffix]) for suffix in self.by_suffix}
            try:
                texts = {suffix: self._read_up_to(suffix, state.stored_bytes) for suffix, state in states.items()}
            except (EOFError, gzip.BadGzipFile, zlib.error):
                break
            checksums = {suffix: self.checksums[suffix].extended_by(text) for suffix, text in texts.items()}
            if not all(_agrees(checksums[suffix], state) for suffix, state in states.items()):
                break
            header_bytes = 0 if self.units_done else len(self._header_lines[TABLE_SUFFIX])
            take_lines(texts[TABLE_SUFFIX][header_bytes:])
            self.units_done = line.fields["done"]
            self.counts = Counter(line.fields["counts"])
            self.checksums = checksums
            self._stored_bytes = {suffix: state.stored_bytes for suffix, state in states.items()}
            self._verified_journal_bytes = line.end_offset

    def start(self, identity: dict[str, str]) -> None:
        """Drop all that `resume` has not gone past, and write the headers if that is everything."""
        if self._outputs.writes_files:
            self._journal.truncate(self._verified_journal_bytes)
            for suffix, file in self.by_suffix.items():
                file.truncate(self._stored_bytes[suffix])
        if not self.units_done:
            self._unwritten_identity = _format_journal_line(identity)
            self._append(self._encode_texts(self._header_lines))

    def encode(self, rows: Mapping[str, Sequence[TableRows]]) -> EncodedBlock:
        """Format and compress a block's rows, which are by the suffix of their file. Any thread may call this."""
        texts = {suffix: file.format_rows(rows.get(suffix, ())) for suffix, file in self.by_suffix.items()}
        return self._encode_texts(texts)

    def add(self, block: EncodedBlock, unit_count: int, counts: Counter[str]) -> None:
        """Append a block to the files, and then record it in the journal."""
        self._append(block)
        self.units_done += unit_count
        self.counts += counts
        if not self._outputs.writes_files:
            return
        states = {
            suffix: _FileState(self._stored_bytes[suffix], checksum.size, checksum.crc32)
            for suffix, checksum in self.checksums.items()
        }
        line = _format_journal_line({"done": self.units_done, "files": states, "counts": self.counts})
        self._journal.write(self._unwritten_identity + line)
        self._unwritten_identity = b""
        self._outputs.has_progress = True

    def read_back(self, suffix: str) -> Iterator[bytes]:
        """A file's header, and then runs of its lines so far. Read it to its end, where the next write must go."""
        file = self.by_suffix[suffix]
        assert file.stream
        file.stream.seek(0)
        with report_read_errors(Path(file.name)), open(file.stream.fileno(), "rb", closefd=False) as reader:
            yield from read_line_chunks(reader)

    def rewrite(self, texts: Mapping[str, Iterator[bytes]]) -> None:
        """Give the files with these suffixes other text, once all blocks are in."""
        for suffix, chunks in texts.items():
            replacement = self._outputs.replacement_for(self.by_suffix[suffix])
            self.checksums[suffix] = write_all(replacement, chunks)
            self.by_suffix[suffix] = replacement  # only now, since the chunks may be read from the draft

    def _encode_texts(self, texts: Mapping[str, bytes]) -> EncodedBlock:
        return EncodedBlock(texts, {suffix: file.encode(texts[suffix]) for suffix, file in self.by_suffix.items()})

    def _append(self, block: EncodedBlock) -> None:
        for suffix, file in self.by_suffix.items():
            file.write(block.stored[suffix])
            self._stored_bytes[suffix] += len(block.stored[suffix])
            self.checksums[suffix] = self.checksums[suffix].extended_by(block.text[suffix])

    def _read_up_to(self, suffix: str, stored_bytes: int) -> bytes:
        """A file's text from the end of the last verified block, up to this length of the file as it is stored."""
        file = self.by_suffix[suffix]
        assert file.stream
        start = self._stored_bytes[suffix]
        path = partial_path(Path(file.name))
        with report_read_errors(path), open(file.stream.fileno(), "rb", closefd=False) as reader:
            reader.seek(start)
            stored = reader.read(stored_bytes - start)
        return gzip.decompress(stored) if suffix == TABLE_SUFFIX and self._outputs.compress else stored


def write_all(file: OutputFile, chunks: Iterator[bytes]) -> Checksum:
    """Write a whole file, and return the checksum of its text."""
    checksum = Checksum()
    for text in chunks:
        file.write(file.encode(text))
        checksum = checksum.extended_by(text)
    return checksum


def _agrees(checksum: Checksum, state: _FileState) -> bool:
    return checksum.size == state.text_bytes and checksum.crc32 == state.text_crc32


def _format_journal_line(fields: dict[str, Any]) -> bytes:
    text = json.dumps(fields).encode() + b"\n"
    return f"{zlib.crc32(text):0{_CRC_DIGITS}x} ".encode() + text


def _read_journal(journal: OutputFile) -> Iterator[_JournalLine]:
    """The journal's lines, up to the first that is cut short or damaged."""
    assert journal.stream
    path = partial_path(Path(journal.name))
    # To open the file again, and close it, would release its lock.
    with report_read_errors(path), open(journal.stream.fileno(), "rb", closefd=False) as file, suppress(ValueError):
        file.seek(0)
        for line in file:
            stated_crc = int(line[:_CRC_DIGITS], 16)
            text = line[_CRC_DIGITS + 1 :]
            if stated_crc != zlib.crc32(text):
                return
            yield _JournalLine(file.tell(), json.loads(text))
