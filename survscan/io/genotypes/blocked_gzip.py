"""A file that is read once from its start, and then by ranges of its content, however it is compressed."""

import gzip
import io
import logging
import struct
import tempfile
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import deflate
import numpy as np

from survscan.errors import InputError
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.text.lines import report_read_errors

log = logging.getLogger(__name__)

_GZIP = b"\x1f\x8b"
_BGZF_HEADER = struct.Struct("<4s6x6sH")  # of a block, as section 4.1 of the SAM specification has it
_BGZF_MARKS = (b"\x1f\x8b\x08\x04", b"\x06\x00BC\x02\x00")
_BLOCK = 1 << 16


class SeekableContent:
    """Plain files and those from bgzip are read where they are. Others are copied in blocks to a temporary file."""

    def __init__(self, path: Path) -> None:
        self.path, self.checksum = path, 0
        self._stored, self._content = array("q", [0]), array("q", [0])  # where each block starts

    @contextmanager
    def first_pass(self) -> Iterator[io.BufferedReader]:
        """It must be read to its end."""
        with report_read_errors(self.path), self.path.open("rb") as raw:
            head = raw.peek(_BGZF_HEADER.size)
            in_blocks = (head[:4], head[10:16]) == _BGZF_MARKS
            if raw.seekable() and (in_blocks or not head.startswith(_GZIP)):
                self._file = RangeReader(self.path)
                blocks = self._bgzf_blocks(raw) if in_blocks else iter(lambda: raw.read(_BLOCK), b"")
            else:
                blocks = self._copied_blocks(gzip.GzipFile(fileobj=raw) if head.startswith(_GZIP) else raw)
            yield io.BufferedReader(_Stream(self._summed(blocks)), _BLOCK)

    @property
    def memory(self) -> int:
        return 16 * len(self._stored)

    def read(self, start: int, stop: int) -> bytes:
        if len(self._stored) == 1:
            return self._file.read(np.array([start]), np.array([stop])).tobytes()
        content, stored = np.asarray(self._content), np.asarray(self._stored)
        first, last = int(content.searchsorted(start, side="right")) - 1, int(content.searchsorted(stop))
        blocks = self._file.read(stored[[first]], stored[[last]]).data
        edges = (stored[first : last + 1] - stored[first]).tolist()
        whole = b"".join(self._inflate(blocks[a:b]) for a, b in pairwise(edges))
        return whole[start - content[first] : stop - content[first]]

    def _summed(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        for block in blocks:
            self.checksum = deflate.crc32(block, self.checksum)
            yield block

    def _bgzf_blocks(self, raw: io.BufferedReader) -> Iterator[bytes]:
        content = b""
        while head := raw.read(_BGZF_HEADER.size):
            *marks, size = _BGZF_HEADER.unpack(head.ljust(_BGZF_HEADER.size))
            if tuple(marks) != _BGZF_MARKS or size < len(head):
                raise InputError(f"{self.path}: the file is damaged at byte {self._stored[-1]:,}")
            content = self._inflate(head + raw.read(size + 1 - len(head)))
            self._add_block(size + 1, len(content))
            yield content
        if content:
            raise InputError(f"{self.path}: the file lacks the empty block that bgzip ends with, so it is cut short")

    def _copied_blocks(self, stream: Any) -> Iterator[bytes]:
        log.info("%s is a pipe, or not from bgzip, so it is copied to %s", self.path, tempfile.gettempdir())
        with tempfile.TemporaryFile(buffering=0) as copy:
            while content := stream.read(_BLOCK):
                block = deflate.gzip_compress(content, 1)
                with keeping(self.path):
                    if copy.write(block) < len(block):
                        raise OSError("the disk is full")
                self._add_block(len(block), len(content))
                yield content
            self._file = RangeReader(Path(f"/dev/fd/{copy.fileno()}"))

    def _add_block(self, stored: int, content: int) -> None:
        self._stored.append(self._stored[-1] + stored)
        self._content.append(self._content[-1] + content)

    def _inflate(self, block: bytes | memoryview) -> bytes:
        size = int.from_bytes(block[-4:], "little")
        try:
            if size <= _BLOCK:
                return bytes(deflate.gzip_decompress(block, max(size, 1)))
        except (deflate.DeflateError, ValueError):
            pass
        raise InputError(f"{self.path}: the compressed data are damaged or cut short")


@contextmanager
def keeping(path: Path) -> Iterator[None]:
    """Turn a failure to write a temporary copy of a file into a message."""
    try:
        yield
    except OSError as error:
        folder, why = tempfile.gettempdir(), error.strerror or error
        raise InputError(f"{path}: cannot keep a part of it in {folder}: {why}. Set TMPDIR elsewhere.") from None


class _Stream(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._left = filter(None, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._left = self._left or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._left))
        buffer[:size], self._left = self._left[:size], self._left[size:]
        return size
