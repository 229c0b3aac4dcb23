"""Telling whether a .pgen holds dosages, which `pgenlib` does not do. The layout is that of PLINK 2's specification."""

import math
import struct
from contextlib import suppress
from pathlib import Path

import numpy as np

# The magic number, the storage mode, the numbers of records and of people, and a control byte.
_HEADER = struct.Struct("<2sBIIB")
_HARD_CALL_MODES = (0x01, 0x02)  # storage modes whose records have a fixed width, and no dosages
_VARIABLE_WIDTH_MODES = (0x10, 0x11)  # storage modes in which the header gives the type of each record
_BLOCK_RECORDS = 1 << 16  # the header describes the records in blocks of this many
_BLOCK_OFFSET_BYTES = 8  # it starts with the offset of each block
_DOSAGE_BITS = 0x60  # the bits of a record's type that show dosages


def pgen_has_dosages(path: Path) -> bool:
    """Whether any record has dosages. A file that cannot be read gives False, and opening it then gives the reason."""
    with suppress(OSError, struct.error), path.open("rb") as file:
        _, mode, record_count, _, control = _HEADER.unpack(file.read(_HEADER.size))
        if mode not in _VARIABLE_WIDTH_MODES:
            return mode not in _HARD_CALL_MODES
        if control & 0b1100 != 0b0100:  # the types have four bits, which are too few to show a dosage
            return False

        block_count = math.ceil(record_count / _BLOCK_RECORDS)
        file.seek(_BLOCK_OFFSET_BYTES * block_count, 1)
        for first in range(0, record_count, _BLOCK_RECORDS):
            records_in_block = min(_BLOCK_RECORDS, record_count - first)
            record_types = np.frombuffer(file.read(records_in_block), np.uint8)
            if (record_types & _DOSAGE_BITS).any():
                return True
            file.seek(math.ceil(_bytes_after_type(control) * records_in_block), 1)
    return False


def _bytes_after_type(control: int) -> float:
    """The bytes for each record that follow a block's types: its length, its number of alleles, and a flag for REF."""
    length_bytes = (control & 0b11) + 1
    allele_count_bytes = (control >> 4) & 0b11
    has_ref_flags = control >> 6 == 0b11
    return length_bytes + allele_count_bytes + (1 / 8 if has_ref_flags else 0)
