"""One record of a BGEN as dosages, by versions 1.1 to 1.3 of the specification."""

import struct
from dataclasses import dataclass

import deflate
import numpy as np
import zstandard

from survscan.arrays import Bytes, Singles
from survscan.formats.extra.base import LEAST_TOTAL, BrokenRecordError
from survscan.kernels import bgen
from survscan.kernels.dosages import NO_DOSAGE

_SHORT, _LONG = struct.Struct("<H"), struct.Struct("<I")
_FAULTS = {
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

    def split(self, record: memoryview) -> tuple[int, int, memoryview]:
        """Its position, its number of alleles, and its block of genotypes."""
        try:
            at = 4 * (self.layout == 1)
            for _ in range(3):  # two IDs and the chromosome
                at += 2 + _SHORT.unpack_from(record, at)[0]
            position, at, alleles = _LONG.unpack_from(record, at)[0], at + 4, 2
            if self.layout == 2:
                alleles, at = _SHORT.unpack_from(record, at)[0], at + 2
            for _ in range(alleles):
                at += 4 + _LONG.unpack_from(record, at)[0]
        except struct.error:
            raise BrokenRecordError("its header is longer than the record") from None
        return position, alleles, record[at + 4 * (self.layout == 2 or bool(self.compression)) :]

    def inflate(self, block: memoryview, alleles: int) -> Bytes:
        if not self.compression:
            return np.frombuffer(block, np.uint8)
        size = 6 * self.people
        if self.layout == 2:
            size, block = int.from_bytes(block[:4], "little"), block[4:]
            if not 0 < size <= 10 + self.people * (1 + 2 * alleles * (alleles + 1)):
                raise BrokenRecordError(_FAULTS[bgen.WRONG_SIZE])
        try:
            if self.compression == "zlib":
                data = deflate.zlib_decompress(block, size)
            elif zstandard.frame_content_size(block) in (size, -1):
                data = bytearray(zstandard.ZstdDecompressor().decompress(block, size))
            else:
                raise BrokenRecordError(_FAULTS[bgen.WRONG_SIZE])
        except (deflate.DeflateError, zstandard.ZstdError):
            raise BrokenRecordError("its compressed data are damaged") from None
        return np.frombuffer(data, np.uint8)

    def decode(self, data: Bytes, alleles: int, allele: int, out: Singles) -> None:
        if self.layout == 1:
            _decode_layout_1(data, allele, out)
        elif fault := bgen.decode_layout_2(data, alleles, allele, out):
            raise BrokenRecordError(_FAULTS[fault])

    def ploidy(self, data: Bytes) -> Bytes | None:
        return data[bgen.PLOIDIES : bgen.PLOIDIES + self.people] & np.uint8(63) if self.layout == 2 else None


def _decode_layout_1(data: Bytes, allele: int, out: Singles) -> None:
    """All three probabilities are stored. They may add up to less than 1, and to 0 for a missing genotype."""
    if len(data) != 6 * len(out):
        raise BrokenRecordError(_FAULTS[bgen.WRONG_SIZE])
    chances = data.view("<u2").reshape(-1, 3).T.astype(np.float32)
    total = chances[0] + chances[1] + chances[2]
    if total.max() > bgen.MOST_TOTAL * _ONE:
        raise BrokenRecordError(_FAULTS[bgen.ABOVE_ONE])
    copies = chances[1] + 2 * chances[2 * allele]
    out[:] = np.where(total > LEAST_TOTAL * _ONE, copies / np.maximum(total, 1), NO_DOSAGE)
