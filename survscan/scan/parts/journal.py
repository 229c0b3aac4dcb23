"""A scan's files while they grow, and the journal by which an interrupted scan goes on.

The journal's first line says which scan it is. Each later one gives the files' lengths and checksums after a block.
Nothing is synced: a node that fails may lose the end of any file, so `resume` trusts only what it can verify.
"""

import gzip
import json
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from survscan.errors import InputError
from survscan.io.results.output_files import OutputFile, Outputs, partial_path
from survscan.io.results.sidecar import TABLE_SUFFIX, Checksum, describe_differences
from survscan.io.results.stored_scans import read_line_chunks
from survscan.io.text.lines import report_read_errors
from survscan.io.text.table_text import TableRows, format_header


@dataclass(frozen=True)
class EncodedBlock:
    """What a block adds to each file, as text and as it is stored."""

    text: Mapping[str, bytes]
    stored: Mapping[str, bytes]


class ScanFiles:
    """Until `start`, an earlier run's progress is left alone, so a mistyped command costs nothing."""

    def __init__(self, outputs: Outputs, name: str, headers: Mapping[str, Sequence[str]], draft: bool) -> None:
        self._outputs, self._journal = outputs, outputs.journal(name)
        self._headers = {end: format_header(names) for end, names in headers.items()}
        table = outputs.draft if draft else partial(outputs.table, resumable=True)
        self.sinks = {
            end: table(f"{name}.{end}") if end == TABLE_SUFFIX else outputs.file(f"{name}.{end}", resumable=True)
            for end in headers
        }
        self.done, self.counts = 0, Counter[str]()
        self.checksums = dict.fromkeys(headers, Checksum())
        self._lengths, self._journal_length, self._first_line = dict.fromkeys(headers, 0), 0, b""
        self.interrupted = bool(self._journal.stream and self._journal.stream.tell())

    def withdraw(self) -> None:
        self._outputs.withdraw(self._journal, *self.sinks.values())

    def resume(self, identity: dict[str, str], take_rows: Callable[[bytes], None]) -> None:
        """Go past the blocks that are whole in every file, and hand their rows of the table over."""
        path = partial_path(Path(self._journal.name))
        entries = _entries(path)
        length, earlier = next(entries, (0, identity))
        if changed := describe_differences(identity, earlier):
            raise InputError(
                f"{path}: cannot resume, as this run differs from the interrupted one in {changed}. "
                "Run it without --resume to start again."
            )
        for length, entry in entries:
            try:
                text = {end: self._read(end, entry["files"][end][0]) for end in self.sinks}
            except (EOFError, gzip.BadGzipFile, zlib.error):
                break
            checksums = {end: self.checksums[end].extended_by(text[end]) for end in text}
            if any([x.size, x.crc32] != entry["files"][end][1:] for end, x in checksums.items()):
                break
            take_rows(text[TABLE_SUFFIX][0 if self.done else len(self._headers[TABLE_SUFFIX]) :])
            self._lengths = {end: entry["files"][end][0] for end in text}
            self.done, self.counts, self.checksums = entry["done"], Counter(entry["counts"]), checksums
            self._journal_length = length

    def start(self, identity: dict[str, str]) -> None:
        """Drop all that `resume` has not gone past."""
        self._journal.truncate(self._journal_length)
        for end, sink in self.sinks.items():
            if self._outputs.writes_files:
                sink.truncate(self._lengths[end])
        if not self.done:
            self._first_line = _line(identity)
            self._write(self._encode_text(self._headers))

    def encode(self, rows: Mapping[str, Sequence[TableRows]]) -> EncodedBlock:
        """Format and compress a block's rows. Any thread may call this."""
        return self._encode_text({end: sink.format_rows(rows.get(end, ())) for end, sink in self.sinks.items()})

    def _encode_text(self, text: Mapping[str, bytes]) -> EncodedBlock:
        return EncodedBlock(text, {end: sink.encode(text[end]) for end, sink in self.sinks.items()})

    def add(self, lines: EncodedBlock, done: int, counts: Counter[str]) -> None:
        self._write(lines)
        self.done += done
        self.counts += counts
        if not self._outputs.writes_files:
            return
        files = {end: [self._lengths[end], x.size, x.crc32] for end, x in self.checksums.items()}
        self._journal.write(self._first_line + _line({"done": self.done, "files": files, "counts": self.counts}))
        self._first_line, self._outputs.has_progress = b"", True

    def read_back(self, end: str) -> Iterator[bytes]:
        """All that a file has so far. Read it to its end, where the next write must go."""
        sink = self.sinks[end]
        assert sink.stream
        sink.stream.seek(0)
        with report_read_errors(Path(sink.name)), open(sink.stream.fileno(), "rb", closefd=False) as file:
            yield from read_line_chunks(file)

    def rewrite(self, texts: Mapping[str, Iterator[bytes]]) -> None:
        """Give some of the files other text, once all blocks are in."""
        for end, text in texts.items():
            sink = self._outputs.rewritten(self.sinks[end])
            self.checksums[end], self.sinks[end] = write_all(sink, text), sink

    def _write(self, lines: EncodedBlock) -> None:
        for end, sink in self.sinks.items():
            sink.write(lines.stored[end])
            self._lengths[end] += len(lines.stored[end])
            self.checksums[end] = self.checksums[end].extended_by(lines.text[end])

    def _read(self, end: str, length: int) -> bytes:
        """The text from the last verified block up to this length."""
        sink = self.sinks[end]
        assert sink.stream
        with report_read_errors(partial_path(Path(sink.name))), open(sink.stream.fileno(), "rb", closefd=False) as file:
            stored = file.read(length - file.seek(self._lengths[end]))
        return gzip.decompress(stored) if end == TABLE_SUFFIX and self._outputs.compress else stored


def write_all(sink: OutputFile, texts: Iterator[bytes]) -> Checksum:
    checksum = Checksum()
    for text in texts:
        sink.write(sink.encode(text))
        checksum = checksum.extended_by(text)
    return checksum


def _line(fields: dict[str, Any]) -> bytes:
    """With its own checksum first."""
    text = json.dumps(fields).encode() + b"\n"
    return b"%08x %s" % (zlib.crc32(text), text)


def _entries(path: Path) -> Iterator[tuple[int, Any]]:
    """Each line, with the offset of its end, up to the first that is torn."""
    with report_read_errors(path), path.open("rb") as file, suppress(ValueError):
        for line in file:
            if int(line[:8], 16) != zlib.crc32(line[9:]):
                return
            yield file.tell(), json.loads(line[9:])
