"""Who has one copy of a chromosome, or none. A haploid call is held as a homozygote."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from survscan.arrays import Bytes, Flags, Integers, SingleMatrix, Words


class Inheritance(IntEnum):
    DIPLOID = 0
    X = 1
    Y = 2
    MT = 3


class Sex(IntEnum):
    UNKNOWN = 0
    MALE = 1
    FEMALE = 2


def people_mask(positions: Integers, people_in_file: int) -> Words:
    """The low bit of each of these people's pairs in a packed row."""
    bits = np.zeros(64 * math.ceil(people_in_file / 32), bool)
    bits[2 * positions] = True
    return np.packbits(bits, bitorder="little").view(np.uint64)


def unpacked(mask: Words) -> Bytes:
    """A `people_mask` as a 0 or 1 for each person, and for the padding."""
    return np.unpackbits(mask.view(np.uint8), bitorder="little").view("<u2").astype(np.uint8)


@dataclass(frozen=True)
class Ploidy:
    """For a block of variants. Someone of unknown sex is diploid on X, and keeps their calls on Y."""

    inheritance: Integers
    masks: dict[Inheritance, tuple[Words, Words]]  # of the people with one copy, and with none

    @classmethod
    def from_sexes(cls, sex: Integers) -> Self:
        """With no variants yet."""
        male, female, everyone = sex == Sex.MALE, sex == Sex.FEMALE, np.ones(len(sex), bool)
        nobody = ~everyone
        people = {Inheritance.X: (male, nobody), Inheritance.Y: (~female, female), Inheritance.MT: (everyone, nobody)}
        masks = {kind: [people_mask(np.flatnonzero(x), len(sex)) for x in pair] for kind, pair in people.items()}
        return cls(np.empty(0, np.int64), {kind: (one, none) for kind, (one, none) in masks.items()})

    def take(self, variants: Integers) -> Self:
        return replace(self, inheritance=self.inheritance[variants])

    @property
    def all_haploid(self) -> Flags:
        return self.inheritance >= Inheritance.Y

    def groups(self) -> Iterator[tuple[Integers, Words, Words]]:
        """The variants of each kind but the diploid, with their masks."""
        for kind, masks in self.masks.items():
            if len(variants := np.flatnonzero(self.inheritance == kind)):
                yield variants, *masks

    def drop_impossible_calls(self, rows: Bytes) -> None:
        """In a matrix of packed rows, make missing a haploid heterozygote, and any call of someone with no copy."""
        for variants, *masks in self.groups():
            one, none = (mask.view(np.uint8)[: rows.shape[1]] for mask in masks)
            calls = rows[variants]
            wrong = (~calls & (calls >> 1) & one) | none
            rows[variants] = (calls & ~(wrong << 1)) | wrong

    def drop_impossible_dosages(self, rows: SingleMatrix) -> None:
        """Only those of people with no copy: a haploid dosage between the two alleles is doubt, not an error."""
        for variants, _, none in self.groups():
            rows[np.ix_(variants, np.flatnonzero(unpacked(none)))] = -1
