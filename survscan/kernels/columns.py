"""Packed rows as columns of numbers: `values[c, code]` is the value of a call in the row at `starts[c]`."""

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, Integers
from survscan.kernels.jit import kernel


@kernel
def decode(packed: Bytes, starts: Integers, values: FloatMatrix, positions: Integers, out: FloatMatrix) -> None:
    """Set out[i, c] to the value of the person at positions[i] in the file."""
    for i in range(len(positions)):
        byte, shift, row = positions[i] >> 2, 2 * (positions[i] & 3), out[i]
        for c in range(len(starts)):
            row[c] = values[c, np.uint64((packed[np.uint64(starts[c] + byte)] >> shift) & 3)]


@kernel
def sum_columns(packed: Bytes, starts: Integers, values: FloatMatrix, out: Floats) -> None:
    """Add every column to `out`, which has four people for each byte of a row."""
    for c in range(len(starts)):
        row, value = packed[starts[c] :], values[c]
        for b in range(len(out) // 4):
            for i in range(4):
                out[4 * b + i] += value[np.uint64((row[b] >> 2 * i) & 3)]
