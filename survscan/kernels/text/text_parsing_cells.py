"""Questions about cells of text. Each is a start and an end in `text`."""

import numpy as np

from survscan.arrays import Bytes, IntegerMatrix, Words
from survscan.kernels.jit import kernel
from survscan.kernels.probability.shuffles import GOLDEN

_HALF = np.uint64(32)


@kernel
def hash_cells(text: Bytes, spans: IntegerMatrix, out: Words) -> None:
    """64 bits for each cell. Every step can be undone, so cells that differ in one byte never agree."""
    for cell in range(len(spans)):
        state = GOLDEN
        for i in range(spans[cell, 0], spans[cell, 1]):
            state = (state ^ np.uint64(text[i])) * GOLDEN
            state ^= state >> _HALF
        out[cell] = state


@kernel
def all_among(text: Bytes, spans: IntegerMatrix, allowed: Bytes, out: Bytes) -> None:
    """1 for each cell that is not empty, and has allowed[byte] = 1 throughout."""
    for cell in range(len(spans)):
        out[cell] = spans[cell, 0] < spans[cell, 1]
        for i in range(spans[cell, 0], spans[cell, 1]):
            out[cell] &= allowed[text[i]]
