"""Who has one copy of a chromosome, or none, and the bit masks that pick such people out of a packed row.

A haploid call is held as a homozygote. Someone of unknown sex is diploid on X, and keeps their calls on Y.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Bytes, Flags, Integers, SingleMatrix, Words

PEOPLE_PER_WORD = 32  # a call takes two bits of a 64-bit word


class Inheritance(IntEnum):
    """How a variant is inherited. Autosomes and the pseudoautosomal regions are diploid."""

    DIPLOID = 0
    X = 1
    Y = 2
    MT = 3


class Sex(IntEnum):
    """A person's sex, numbered as in PLINK's .fam files."""

    UNKNOWN = 0
    MALE = 1
    FEMALE = 2


def people_mask(positions: Integers, people_in_file: int) -> Words:
    """A packed row in which only the low bit of the call of each person at `positions` is set."""
    bits = np.zeros(64 * math.ceil(people_in_file / PEOPLE_PER_WORD), bool)
    bits[2 * positions] = True
    return np.packbits(bits, bitorder="little").view(np.uint64)


def unpack_mask(mask: Words) -> Bytes:
    """A `people_mask` as a 0 or 1 for each person in the file, and for the padding."""
    return np.unpackbits(mask.view(np.uint8), bitorder="little").view("<u2").astype(np.uint8)


class PloidyMasks(NamedTuple):
    """For one kind of inheritance, the `people_mask` of those with one copy, and of those with none."""

    one_copy: Words
    no_copy: Words


class PloidyGroup(NamedTuple):
    """The variants of a block that share a kind of inheritance, with its `PloidyMasks`."""

    variants: Integers
    one_copy: Words
    no_copy: Words


@dataclass(frozen=True)
class Ploidy:
    """The copies that each person in a file has of each variant in a block.

    inheritance: (variants,), values of `Inheritance`.
    masks: for X, Y and MT, the people who are not diploid there.
    """

    inheritance: Integers
    masks: dict[Inheritance, PloidyMasks]

    @classmethod
    def from_sexes(cls, sex: Integers) -> Self:
        """The masks for people with these values of `Sex`, in the order of the file. It has no variants yet."""

        def mask_of(chosen: Flags) -> Words:
            return people_mask(np.flatnonzero(chosen), len(sex))

        male = sex == Sex.MALE
        female = sex == Sex.FEMALE
        everyone = np.ones(len(sex), bool)
        nobody = ~everyone
        masks = {
            Inheritance.X: PloidyMasks(one_copy=mask_of(male), no_copy=mask_of(nobody)),
            Inheritance.Y: PloidyMasks(one_copy=mask_of(~female), no_copy=mask_of(female)),
            Inheritance.MT: PloidyMasks(one_copy=mask_of(everyone), no_copy=mask_of(nobody)),
        }
        return cls(np.empty(0, np.int64), masks)

    def take(self, variants: Integers) -> Self:
        return replace(self, inheritance=self.inheritance[variants])

    @property
    def all_haploid(self) -> Flags:
        """Whether each variant is on Y or MT, where nobody has two copies."""
        return self.inheritance >= Inheritance.Y

    def groups(self) -> list[PloidyGroup]:
        """A group for each of X, Y and MT that has variants in the block."""
        groups = []
        for kind, masks in self.masks.items():
            variants = np.flatnonzero(self.inheritance == kind)
            if len(variants):
                groups.append(PloidyGroup(variants, masks.one_copy, masks.no_copy))
        return groups

    def drop_impossible_calls(self, rows: Bytes) -> None:
        """Make missing each haploid heterozygote, and any call of someone with no copy.

        rows: (variants, bytes), packed calls, which are changed in place.
        """
        row_bytes = rows.shape[1]
        for group in self.groups():
            one_copy = group.one_copy.view(np.uint8)[:row_bytes]
            no_copy = group.no_copy.view(np.uint8)[:row_bytes]
            calls = rows[group.variants]
            # A heterozygote has the bits 10, and a missing call 01. `impossible` has the low bit of each such call.
            impossible = (~calls & (calls >> 1) & one_copy) | no_copy
            rows[group.variants] = (calls & ~(impossible << 1)) | impossible

    def drop_impossible_dosages(self, rows: SingleMatrix) -> None:
        """Make missing the dosages of people with no copy.

        A haploid dosage between the two alleles stays, since it shows doubt and is not an error.

        rows: (variants, people and padding), which are changed in place. A negative dosage is a missing one.
        """
        for group in self.groups():
            rows[np.ix_(group.variants, np.flatnonzero(unpack_mask(group.no_copy)))] = -1
