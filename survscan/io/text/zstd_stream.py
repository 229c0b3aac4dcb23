"""Reading a file that is compressed with zstd, as plink2 writes them when it is given `zs`."""

import io
from collections.abc import Iterator
from typing import Any, BinaryIO

import zstandard

_PIECE = 1024  # compressed bytes that are read at a time; they expand to 32 MB at most


class ZstdStream(io.RawIOBase):
    """The decompressed bytes of all the frames of a file.

    zstandard's own `stream_reader` takes a file that is cut short for a whole one. This raises `EOFError`, as gzip
    does, and `OSError` for damage.
    """

    def __init__(self, compressed: BinaryIO) -> None:
        self._pieces = filter(None, _decompress(compressed))
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size] = self._unread[:size]
        self._unread = self._unread[size:]
        return size


def _decompress(compressed: BinaryIO) -> Iterator[bytes]:
    decompressor = zstandard.ZstdDecompressor()
    frame = decompressor.decompressobj()
    piece = compressed.read(_PIECE)
    while piece:
        if frame.eof:
            frame = decompressor.decompressobj()
        try:
            yield frame.decompress(piece)
        except zstandard.ZstdError as error:
            raise OSError(str(error)) from None
        piece = frame.unused_data or compressed.read(_PIECE)
    if not frame.eof:
        raise EOFError("the compressed file is cut short")
