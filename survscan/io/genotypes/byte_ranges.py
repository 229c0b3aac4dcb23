"""Reading chosen ranges of bytes from a large file."""

import os
import weakref
from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Integers
from survscan.errors import InputError
from survscan.io.text.lines import report_read_errors

_SAMPLED_WHOLE = 1 << 20  # bytes; a file up to this size goes into its digest whole
_SAMPLED_PIECES = 16  # evenly spaced pieces are taken from a larger one
_PIECE_BYTES = 4096  # the size of each piece


class RangeReader:
    """An open file, from which ranges of bytes can be read. It is safe to share between threads.

    It makes plain reads, and no memory map, because on a network file system a mapped file that fails kills the
    process. A read fails if the file has been written to since it was opened, unless it `may_change`, as a temporary
    file of our own does.

    Attributes:
        size: The bytes in the file.
        modification_time: When the file was written, which shows changes that `sample` misses. It is "" if `sample`
            covers the whole file.
    """

    def __init__(self, path: Path, may_change: bool = False) -> None:
        self.path = path
        self._may_change = may_change
        with report_read_errors(path):
            self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        status = os.fstat(self._descriptor)
        self._written_at = status.st_mtime_ns
        self.size = status.st_size
        self.modification_time = str(status.st_mtime_ns) if self.size > _SAMPLED_WHOLE else ""

    @property
    def descriptor_path(self) -> str:
        """A name for the open file that does not show where it is."""
        return f"/dev/fd/{self._descriptor}"

    def check_unchanged(self, by_name: bool = False) -> None:
        """Raise `InputError` if the file has been written to, or with `by_name` if another has taken its place."""
        with report_read_errors(self.path):
            status = self.path.stat() if by_name else os.fstat(self._descriptor)
        if (status.st_size, status.st_mtime_ns) != (self.size, self._written_at):
            raise InputError(f"{self.path}: the file changed during the run. Start again once nothing writes to it.")

    def sample(self) -> Bytes:
        """As much of the file as is quick to read, for a digest."""
        if self.size > _SAMPLED_WHOLE:
            pieces = _SAMPLED_PIECES
            piece_bytes = _PIECE_BYTES
        else:
            pieces = 1
            piece_bytes = self.size
        starts = np.linspace(0, self.size - piece_bytes, pieces, dtype=np.int64)
        return self.read(starts, starts + piece_bytes)

    def read(self, starts: Integers, stops: Integers, padding: int = 0) -> Bytes:
        """The ranges [start, stop) one after another, followed by `padding` bytes that may hold anything.

        Ranges that touch are read in one call to the system.
        """
        content = np.empty(int((stops - starts).sum()) + padding, np.uint8)
        has_gap_after = starts[1:] != stops[:-1]
        merged_starts = starts[np.append(True, has_gap_after)].tolist()
        merged_stops = stops[np.append(has_gap_after, True)].tolist()
        unfilled = content.data
        with report_read_errors(self.path):
            for start, stop in zip(merged_starts, merged_stops, strict=True):
                while start < stop:
                    bytes_read = os.preadv(self._descriptor, [unfilled[: stop - start]], start)
                    if not bytes_read:
                        raise InputError(f"{self.path}: the file now ends at byte {start:,}; it changed during the run")
                    start += bytes_read
                    unfilled = unfilled[bytes_read:]
        if not self._may_change:
            self.check_unchanged()
        return content
