"""Records of a BGEN as dosages, by versions 1.1 to 1.3 of the specification."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import deflate
import numpy as np
import zstandard

from survscan.arrays import Bytes, Flags, IntegerMatrix, Integers, SingleMatrix, Singles
from survscan.io.genotypes.record_files import LEAST_TOTAL, BrokenRecordError, Decoded
from survscan.kernels.genotypes import bgen_records as bgen
from survscan.kernels.genotypes.dosage_rows import NO_DOSAGE

_DAMAGED = -1
_FAULTS = {
    _DAMAGED: "it is damaged",
    bgen.WRONG_HEADER: "its data do not have the people or the alleles of its header",
    bgen.WRONG_SIZE: "its data have the wrong length",
    bgen.POLYPLOID: "someone has more than two copies of the chromosome",
    bgen.ABOVE_ONE: "someone's probabilities add up to more than 1",
}
_ONE = 32768  # in layout 1


@dataclass(frozen=True)
class RecordFormat:
    layout: int
    compression: str | None
    people: int

    def split(self, content: Bytes, edges: Integers) -> IntegerMatrix:
        """The rows of `split_records`, for the records between these edges."""
        headers = np.empty((4, len(edges) - 1), np.int64)
        bgen.split_records(content, edges, self.layout, bool(self.compression), headers)
        return headers

    def decode(
        self, content: Bytes, edges: Integers, headers: IntegerMatrix, allele: Integers, on_x: Flags, out: SingleMatrix
    ) -> list[Decoded]:
        (_, alleles, starts, sizes), people = headers, self.people
        most = 10 + people * (1 + 2 * alleles * (alleles + 1))  # at 32 bits. A damaged size must not fill memory.
        sizes = np.where(sizes <= most, sizes, 0) if self.layout == 2 else np.full(len(sizes), 6 * people)
        blocks = list(self._inflate(content.data, starts, edges[1:], sizes))
        data, ends = np.frombuffer(bytearray().join(blocks), np.uint8), np.cumsum([0, *map(len, blocks)])
        faults = np.empty(len(blocks), np.int64)
        if self.layout == 2:
            bgen.decode_layout_2(data, ends, alleles, allele, people, out, faults)
        else:
            for r, (start, end) in enumerate(pairwise(ends)):
                faults[r] = _decode_layout_1(data[start:end], allele[r], out[r, :people])
        decoded: list[Decoded] = [None] * len(blocks)
        for r in np.flatnonzero(on_x & (self.layout == 2)).tolist():
            decoded[r] = data[ends[r] + bgen.PLOIDIES :][:people] & np.uint8(63)
        for r in np.flatnonzero(faults).tolist():
            decoded[r] = BrokenRecordError(_FAULTS[faults[r] if len(blocks[r]) else _DAMAGED])
        return decoded

    def _inflate(
        self, content: memoryview, starts: Integers, stops: Integers, sizes: Integers
    ) -> Iterator[bytes | bytearray | memoryview]:
        """A block that is damaged comes out empty."""
        zstd = zstandard.ZstdDecompressor() if self.compression == "zstd" else None
        for start, stop, size in zip(starts.tolist(), stops.tolist(), sizes.tolist(), strict=True):
            block = content[start:stop]
            try:
                if zstd:
                    yield zstd.decompress(block, size) if zstandard.frame_content_size(block) in (size, -1) else b""
                else:
                    yield deflate.zlib_decompress(block, size) if self.compression else block
            except (deflate.DeflateError, zstandard.ZstdError, ValueError):
                yield b""


def _decode_layout_1(data: Bytes, allele: int, out: Singles) -> int:
    """All three probabilities are stored. They may add up to less than 1, and to 0 for a missing genotype."""
    if len(data) != 6 * len(out):
        return bgen.WRONG_SIZE
    chances = data.view("<u2").reshape(-1, 3).T.astype(np.float32)
    total, copies = chances[0] + chances[1] + chances[2], chances[1] + 2 * chances[2 * allele]
    out[:] = np.where(total > LEAST_TOTAL * _ONE, copies / np.maximum(total, 1), NO_DOSAGE)
    return bgen.ABOVE_ONE if total.max() > bgen.MOST_TOTAL * _ONE else bgen.SOUND
