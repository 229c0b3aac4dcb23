"""Naming variants by their places, as in 7:117559590:G:A, which `--variant-ids` does for scans and for `export`."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from survscan.arrays import Flags, Integers, Words
from survscan.io.text.cells import cell_hashes, equal_to, replace_cells
from survscan.io.text.table_text import TextColumn, format_rows


def place_names(
    chromosome: TextColumn, position: Integers, reference: TextColumn, alternative: TextColumn
) -> TextColumn:
    """Each variant's name in the form CHR:POS:REF:ALT."""
    lines = format_rows([chromosome, position, reference, alternative]).replace(b"\t", b":")
    text = np.frombuffer(bytearray(lines), np.uint8)
    return TextColumn.from_lines(text, np.append(-1, np.flatnonzero(text == ord("\n"))), 0, 1)


def is_missing_id(ids: TextColumn) -> Flags:
    """Whether each ID is '.', NA or empty."""
    return equal_to(ids, b".") | equal_to(ids, b"NA") | equal_to(ids, b"")


def _id_hashes(ids: TextColumn) -> Words:
    """A genotype file's columns may be views with gaps, which the kernel does not take."""
    return cell_hashes(TextColumn(ids.buffer, np.ascontiguousarray(ids.spans)))


def repeated_hashes(hashes: Words) -> Words:
    """The hashes that occur more than once, in ascending order. `hashes` is sorted in place."""
    hashes.sort()
    return hashes[1:][hashes[1:] == hashes[:-1]]


def is_among(hashes: Words, sorted_hashes: Words) -> Flags:
    """Whether each of `hashes` is one of `sorted_hashes`."""
    return sorted_hashes.searchsorted(hashes, "right") > sorted_hashes.searchsorted(hashes)


@dataclass(frozen=True)
class PlaceNaming:
    """Which IDs give way to places. Those that are missing always do.

    Attributes:
        every_variant: whether all do.
        repeated: the hashes of the IDs that several variants share, in ascending order.
    """

    every_variant: bool = False
    repeated: Words = field(default_factory=lambda: np.empty(0, np.uint64))

    @classmethod
    def of(cls, variant_ids: str, all_ids: Iterable[TextColumn]) -> Self:
        """The naming for a value of --variant-ids. `all_ids` are read only for "missing"."""
        if variant_ids == "place":
            return cls(every_variant=True)
        hashes = bytearray()
        for ids in all_ids:
            hashes += _id_hashes(ids)[~is_missing_id(ids)].tobytes()
        return cls(repeated=repeated_hashes(np.frombuffer(hashes, np.uint64)))

    def names(self, ids: TextColumn, places: TextColumn) -> TextColumn:
        """Each variant's name, given its ID and its `place_names`."""
        if self.every_variant:
            return places
        renamed = is_missing_id(ids) | is_among(_id_hashes(ids), self.repeated)
        return replace_cells(ids, renamed, places.take(np.flatnonzero(renamed)))
