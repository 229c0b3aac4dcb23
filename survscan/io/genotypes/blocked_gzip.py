"""Random access to the content of a VCF or BCF file, whether it is plain, compressed or a pipe.

The file is first read once from its start, and then by ranges of its decompressed content. That needs compression in
small blocks that can each be decompressed alone, as in bgzip's format, BGZF (section 4.1 of the SAM specification).
"""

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
from survscan.io.text.lines import GZIP_MAGIC, report_read_errors

log = logging.getLogger(__name__)

_BGZF_HEADER = struct.Struct("<4s6x6sH")  # of a block: two fixed marks, and the block's size less 1
_BGZF_MARKS = (b"\x1f\x8b\x08\x04", b"\x06\x00BC\x02\x00")
_BLOCK_BYTES = 1 << 16  # the most content that a block holds
_FASTEST_COMPRESSION = 1  # the level for a temporary copy


class SeekableContent:
    """The decompressed content of a file. `first_pass` must be read to its end before `read` is called.

    A plain file, or one from bgzip, is read where it is. Any other is copied in blocks to a temporary file.

    Attributes:
        checksum: The CRC-32 of the content, once the first pass has ended.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checksum = 0
        # Where each block starts, and where the last ends. A plain file has no blocks.
        self._file_offsets = array("q", [0])
        self._content_offsets = array("q", [0])

    @contextmanager
    def first_pass(self) -> Iterator[io.BufferedReader]:
        """A stream of the whole content. Reading it builds the index of the blocks."""
        with report_read_errors(self.path), self.path.open("rb") as raw:
            head = raw.peek(_BGZF_HEADER.size)
            is_gzip = head.startswith(GZIP_MAGIC)
            is_bgzf = (head[:4], head[10:16]) == _BGZF_MARKS
            if raw.seekable() and (is_bgzf or not is_gzip):
                self._file = RangeReader(self.path)
                blocks = self._bgzf_blocks(raw) if is_bgzf else iter(lambda: raw.read(_BLOCK_BYTES), b"")
            else:
                blocks = self._copied_blocks(gzip.GzipFile(fileobj=raw) if is_gzip else raw)
            yield io.BufferedReader(_BlockStream(self._add_to_checksum(blocks)), _BLOCK_BYTES)

    @property
    def memory(self) -> int:
        """The bytes that the index takes, at two offsets for each block."""
        return 16 * len(self._file_offsets)

    def read(self, start: int, stop: int) -> bytes:
        """The bytes [start, stop) of the content. It is safe to call from several threads."""
        if len(self._file_offsets) == 1:  # a plain file
            return self._file.read(np.array([start]), np.array([stop])).tobytes()
        content_offsets = np.asarray(self._content_offsets)
        file_offsets = np.asarray(self._file_offsets)
        first_block = int(content_offsets.searchsorted(start, side="right")) - 1
        stop_block = int(content_offsets.searchsorted(stop))

        compressed = self._file.read(file_offsets[[first_block]], file_offsets[[stop_block]]).data
        edges = (file_offsets[first_block : stop_block + 1] - file_offsets[first_block]).tolist()
        content = b"".join(self._decompress(compressed[begin:end]) for begin, end in pairwise(edges))
        content_start = content_offsets[first_block]
        return content[start - content_start : stop - content_start]

    def _add_to_checksum(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        for block in blocks:
            self.checksum = deflate.crc32(block, self.checksum)
            yield block

    def _bgzf_blocks(self, raw: io.BufferedReader) -> Iterator[bytes]:
        """The content of each block of a file from bgzip."""
        content = b""
        while header := raw.read(_BGZF_HEADER.size):
            *marks, size_less_one = _BGZF_HEADER.unpack(header.ljust(_BGZF_HEADER.size))
            block_size = size_less_one + 1
            if tuple(marks) != _BGZF_MARKS or block_size <= len(header):
                raise InputError(f"{self.path}: the file is damaged at byte {self._file_offsets[-1]:,}")
            content = self._decompress(header + raw.read(block_size - len(header)))
            self._index_block(block_size, len(content))
            yield content
        if content:
            raise InputError(f"{self.path}: the file lacks the empty block that bgzip ends with, so it is cut short")

    def _copied_blocks(self, stream: Any) -> Iterator[bytes]:
        """The content of a stream in blocks, each of which is also compressed into a temporary file."""
        log.info("%s is a pipe, or not from bgzip, so it is copied to %s", self.path, tempfile.gettempdir())
        with tempfile.TemporaryFile(buffering=0) as copy:
            while content := stream.read(_BLOCK_BYTES):
                block = deflate.gzip_compress(content, _FASTEST_COMPRESSION)
                with report_copy_errors(self.path):
                    if copy.write(block) < len(block):
                        raise OSError("the disk is full")
                self._index_block(len(block), len(content))
                yield content
            self._file = RangeReader(Path(f"/dev/fd/{copy.fileno()}"))  # which keeps the copy in being

    def _index_block(self, file_bytes: int, content_bytes: int) -> None:
        self._file_offsets.append(self._file_offsets[-1] + file_bytes)
        self._content_offsets.append(self._content_offsets[-1] + content_bytes)

    def _decompress(self, block: bytes | memoryview) -> bytes:
        content_bytes = int.from_bytes(block[-4:], "little")  # gzip ends with this
        try:
            if content_bytes <= _BLOCK_BYTES:
                return bytes(deflate.gzip_decompress(block, max(content_bytes, 1)))
        except (deflate.DeflateError, ValueError):
            pass
        raise InputError(f"{self.path}: the compressed data are damaged or cut short")


@contextmanager
def report_copy_errors(path: Path) -> Iterator[None]:
    """Turn a failure to write a temporary copy of a file into an `InputError` that names the file."""
    try:
        yield
    except OSError as error:
        folder = tempfile.gettempdir()
        reason = error.strerror or error
        raise InputError(f"{path}: cannot keep a part of it in {folder}: {reason}. Set TMPDIR elsewhere.") from None


class _BlockStream(io.RawIOBase):
    """Blocks of bytes as a stream, so that `io.BufferedReader` can read lines from them."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = filter(None, blocks)  # an empty block would pass for the end
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size] = self._unread[:size]
        self._unread = self._unread[size:]
        return size
