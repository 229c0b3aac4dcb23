"""Genotypes turned on their side, a row a person, in a temporary file: pairs of people are compared many times over."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from survscan.arrays import Integers, Words
from survscan.genotypes.calls import HardCalls
from survscan.io.genotypes.byte_ranges import RangeReader
from survscan.io.results.output_files_files import writing
from survscan.kernels.genotypes.king_counts import fill_planes

_LENGTH = 8  # words of each plane in a chunk
CHUNK = 64 * _LENGTH  # variants
_PERSON_BYTES = 2 * 8 * _LENGTH


class PlaneFile:
    """The planes that `kernels.king` describes, by chunk of variants and then by person. Any thread may use it."""

    def __init__(self, path: Path, descriptor: int, people: int, variants: int) -> None:
        self.people, self.chunks = people, math.ceil(variants / CHUNK)
        self.person_bytes = self.chunks * _PERSON_BYTES
        self._descriptor, self._reader = descriptor, RangeReader(path)
        self._name = f"a temporary file of {people * self.person_bytes / 1e6:,.0f} MB in {path.parent} (TMPDIR)"

    def write(self, chunk: int, calls: HardCalls) -> Integers:
        """Store up to CHUNK variants, and return each person's heterozygous calls among them."""
        planes = np.empty((32 * len(calls.sample.people_mask), 2, _LENGTH), np.uint64)
        fill_planes(calls.rows, calls.starts, _LENGTH, np.empty(64, np.uint64), planes.ravel())
        planes = planes.take(calls.sample.positions, axis=0)
        rest, end = planes.data.cast("B"), (chunk + 1) * planes.nbytes
        with writing(self._name):
            while rest:
                rest = rest[os.pwrite(self._descriptor, rest, end - len(rest)) :]
        return np.bitwise_count(~planes[:, 0] & planes[:, 1]).sum(axis=1, dtype=np.int64)

    def read(self, people: range) -> Words:
        starts = (np.arange(self.chunks) * self.people + people.start) * _PERSON_BYTES
        stored = self._reader.read(starts, starts + len(people) * _PERSON_BYTES)
        runs = stored.view(f"V{8 * _LENGTH}").reshape(self.chunks, -1)
        return np.ascontiguousarray(runs.T).view(np.uint64).ravel()


@contextmanager
def plane_file(people: int, variants: int) -> Iterator[PlaneFile]:
    """The file has no name once it is open, so even a job that is killed leaves nothing behind."""
    with writing("a temporary file (set TMPDIR)"):
        descriptor, name = tempfile.mkstemp(prefix="survscan-")
    try:
        try:
            planes = PlaneFile(Path(name), descriptor, people, variants)
        finally:
            Path(name).unlink()
        yield planes
    finally:
        os.close(descriptor)
