"""Reading chosen byte ranges of a large file, from any thread."""

import os
import weakref
from pathlib import Path

import numpy as np

from survscan.arrays import Bytes, Integers
from survscan.errors import InputError
from survscan.io.text.lines import report_read_errors

_SAMPLED_WHOLE, _PIECES, _PIECE_BYTES = 1 << 20, 16, 4096


class RangeReader:
    """Plain reads, not a memory map: on a network file system, a mapped file that fails kills the process."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with report_read_errors(path):
            self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        status = os.fstat(self._descriptor)
        self.size = status.st_size
        self.modified = str(status.st_mtime_ns) if self.size > _SAMPLED_WHOLE else ""  # for what `sample` misses

    @property
    def opened(self) -> str:
        """Another name of the same file."""
        return f"/dev/fd/{self._descriptor}"

    def sample(self) -> Bytes:
        """As much of the file as is quick to read, for a digest."""
        count, piece = (_PIECES, _PIECE_BYTES) if self.size > _SAMPLED_WHOLE else (1, self.size)
        starts = np.linspace(0, self.size - piece, count, dtype=np.int64)
        return self.read(starts, starts + piece)

    def read(self, starts: Integers, stops: Integers, slack: int = 0) -> Bytes:
        """The ranges one after another, then `slack` bytes of anything. Ranges that touch are read at once."""
        out = np.empty(int((stops - starts).sum()) + slack, np.uint8)
        apart = starts[1:] != stops[:-1]
        free = out.data
        with report_read_errors(self.path):
            for start, stop in zip(
                starts[np.append(True, apart)].tolist(), stops[np.append(apart, True)].tolist(), strict=True
            ):
                while start < stop:
                    got = os.preadv(self._descriptor, [free[: stop - start]], start)
                    if not got:
                        raise InputError(f"{self.path}: the file now ends at byte {start:,}; it changed during the run")
                    start, free = start + got, free[got:]
        return out
