"""Which haplotypes a fit compares, and the terms that their copies make."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix
from survscan.columns import Coding
from survscan.models.haplotypes.cells import Effects
from survscan.models.haplotypes.phasing import Phased

FEWEST_CARRIERS = 5
HAPLOTYPE = "haplotype"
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
    column: int | None  # None if too few people have it
    share: float  # of the cohort, who have it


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
        for number, one in enumerate(groups, 1):
            group[one.members] = number
            carriers, frequency = carriers_of(one.members, phased, people), phased.frequency[one.members].sum()
            twice = frequency * (phased.rho + (1 - phased.rho) * frequency)
            for name, coded in _codings(coding, carriers, unit).items():
                present = coded > 0
                fitted = is_common(carriers[present].sum())
                terms.append(Term(one, name, count if fitted else None, [2 * (frequency - twice), twice] @ present))
                columns[number, present & fitted], values[number, present & fitted] = count, coded[present & fitted]
                count += fitted
        return cls(terms, Effects(group, columns, values, count))


def carriers_of(members: Flags, phased: Phased, people: FloatMatrix) -> FloatMatrix:
    """The people with a call who are expected to have one copy, and two."""
    copies = members[phased.pairs.first].astype(np.int64) + members[phased.pairs.second]
    return np.bincount(copies, people, 3)[1:].astype(np.float64)


def is_common(carriers: float) -> bool:
    return bool(carriers > FEWEST_CARRIERS - _SLACK)


def _codings(coding: Coding, carriers: FloatMatrix, unit: float) -> dict[str, FloatMatrix]:
    """Each term's value for one copy and for two. Too few homozygotes join the heterozygotes."""
    if coding == Coding.GENOTYPIC:
        joined = not is_common(carriers[1])
        return {f"{HAPLOTYPE}=het": np.array([1.0, joined]), f"{HAPLOTYPE}=hom": np.array([0, 1.0])}
    return {HAPLOTYPE: np.array(coding.value[1:]) * (unit if coding == Coding.ADDITIVE else 1.0)}
