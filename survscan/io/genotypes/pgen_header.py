"""Whether a .pgen holds dosages, which `pgenlib` does not tell. The layout is that of PLINK 2's specification."""

import math
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np

_HEADER = struct.Struct("<2sBIIB")
_HARD_CALL_MODES, _VARIABLE_WIDTH = (0x01, 0x02), (0x10, 0x11)
_BLOCK = 1 << 16
_DOSAGE_BITS = 0x60  # of a record's type


def pgen_has_dosages(path: Path) -> bool:
    """A file that cannot be read has none. Opening it gives the reason."""
    with suppress(OSError, struct.error), path.open("rb") as file:
        _, mode, variants, _, control = _HEADER.unpack(file.read(_HEADER.size))
        if mode not in _VARIABLE_WIDTH:
            return mode not in _HARD_CALL_MODES
        if control & 12 != 4:  # the types have four bits, too few for a dosage
            return False
        file.seek(8 * math.ceil(variants / _BLOCK), 1)
        # After the types of a block's records come their lengths, their numbers of alleles, and flags for REF.
        after = (control & 3) + 1 + (control >> 4 & 3) + (control >> 6 == 3) / 8
        for first in range(0, variants, _BLOCK):
            count = min(_BLOCK, variants - first)
            if (np.frombuffer(file.read(count), np.uint8) & _DOSAGE_BITS).any():
                return True
            file.seek(math.ceil(after * count), 1)
    return False
