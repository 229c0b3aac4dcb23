"""Rows of genotypes as columns of numbers: `values[c, code]` is the value of a call in the row at `starts[c]`.

A dosage's value lies on the line between those of the two homozygotes.
"""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, GenotypeRows, Integers, Words
from survscan.kernels.genotypes.column_sums import find_other_calls
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.lanes import holds_dosages


@helper
def value_at(rows: GenotypeRows, start: int, position: int, values: Floats) -> tuple[float, bool]:
    """A person's value, and whether it stands for a missing call."""
    if holds_dosages(rows):
        dosage = rows[np.uint64(start + position)]
        return values[1] if dosage < 0 else values[3] + dosage * (values[0] - values[3]) / 2, dosage < 0
    code = (np.int64(rows[np.uint64(start + (position >> 2))]) >> 2 * (position & 3)) & 3
    return values[np.uint64(code)], code == 1


@kernel
def decode(rows: GenotypeRows, starts: Integers, values: FloatMatrix, positions: Integers, out: FloatMatrix) -> None:
    """Set out[i, c] to the value of the person at positions[i] in the file."""
    for i in range(len(positions)):
        position, row = positions[i], out[i]
        for c in range(len(starts)):
            row[c] = value_at(rows, starts[c], position, values[c])[0]


@kernel
def sum_columns(rows: GenotypeRows, starts: Integers, values: FloatMatrix, out: Floats) -> None:
    """Add every column to `out`, which is padded to a multiple of four people."""
    for c in range(len(starts)):
        start, value = starts[c], values[c]
        for b in range(len(out) // 4):
            for i in range(4):
                out[4 * b + i] += value_at(rows, start, 4 * b + i, value)[0]


@kernel
def sum_carriers(
    packed: Bytes, starts: Integers, values: FloatMatrix, people: Words, places: Integers, out: Floats
) -> None:
    """The same for hard calls, in time that follows the carriers: one homozygote has the value 0, and is skipped.

    `people` is the mask of `count_calls`. places: (33 len(people),), scratch.
    """
    for c in range(len(starts)):
        common = ~np.uint64(0) if values[c, 3] == 0.0 else np.uint64(0)
        for k in range(find_other_calls(packed[starts[c] :], common, people, places)):
            out[places[k]] += value_at(packed, starts[c], places[k], values[c])[0]
