"""Which haplotypes a fit compares, and the terms that their copies make."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix
from survscan.choices import Coding
from survscan.models.haplotypes.haplotype_likelihood import Effects
from survscan.models.haplotypes.phasing import Phased

FEWEST_CARRIERS = 5
HAPLOTYPE_TERM = "haplotype"
_SLACK = 0.01  # expected counts that should be whole fall a little short


@dataclass(frozen=True)
class Group:
    """Haplotypes that share an effect."""

    name: str
    members: Flags


@dataclass(frozen=True)
class Term:
    group: Group
    name: str
    column: int | None  # None if too few people have it, or lack it
    share: float  # of the people: the least of those with it, without it, and with a reference haplotype


@dataclass(frozen=True)
class Contrast:
    """Groups against all the haplotypes that are in none."""

    terms: list[Term]
    effects: Effects

    @classmethod
    def of(cls, groups: list[Group], phased: Phased, coding: Coding, unit: float) -> Self:
        """`unit` is what a copy counts for."""
        group, people = np.zeros(len(phased.frequency), np.int64), phased.people
        columns, values = np.zeros((len(groups) + 1, 2), np.int64), np.zeros((len(groups) + 1, 2))
        terms, count = list[Term](), 0
        grouped = np.any([np.zeros(len(group), bool), *(x.members for x in groups)], axis=0)
        reference = _shares(~grouped, phased)[1:].sum()
        for number, one in enumerate(groups, 1):
            group[one.members] = number
            carriers, shares = carriers_of(one.members, phased, people), _shares(one.members, phased)
            for name, coded, sides in _codings(coding, carriers, unit):
                fitted = is_common((sides @ carriers).min())
                terms.append(Term(one, name, count if fitted else None, min(*(sides @ shares), reference)))
                present = (coded > 0) & fitted
                columns[number, present], values[number, present] = count, coded[present]
                count += fitted
        return cls(terms, Effects(group, columns, values, count))


def carriers_of(members: Flags, phased: Phased, people: Floats) -> Floats:
    """The people with a call who are expected to have no copy, one and two."""
    copies = members[phased.pairs.first].astype(np.int64) + members[phased.pairs.second]
    return np.bincount(copies, people, 3).astype(np.float64)


def is_common(carriers: float) -> bool:
    return bool(carriers > FEWEST_CARRIERS - _SLACK)


def _shares(members: Flags, phased: Phased) -> Floats:
    frequency = phased.frequency[members].sum()
    one = 2 * (1 - phased.rho) * frequency * (1 - frequency)
    return np.array([1 - frequency - one / 2, one, frequency - one / 2])


def _codings(coding: Coding, carriers: Floats, unit: float) -> Iterator[tuple[str, Floats, IntegerMatrix]]:
    """Each term's value for one copy and for two, and the copies of the people on either side of it."""
    if coding == Coding.GENOTYPIC:
        joined = int(not is_common(carriers[2]))  # too few homozygotes go with the heterozygotes
        yield f"{HAPLOTYPE_TERM}=het", np.array([1.0, joined]), np.array([[0, 1, joined], [1, 0, 0]])
        yield f"{HAPLOTYPE_TERM}=hom", np.array([0, 1.0]), np.array([[0, 0, 1], [1, 1, 0]])
    else:
        values = np.array(coding.values_by_copies)
        scale = unit if coding == Coding.ADDITIVE else 1.0
        yield HAPLOTYPE_TERM, values[1:] * scale, np.array([values > 0, values < values[2]], np.int64)
