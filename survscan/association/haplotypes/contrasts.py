"""Which haplotypes a fit compares, and the terms that their copies make.

A group is haplotypes that share an effect. The haplotypes that are in no group are the reference. Phase is unknown, so
the numbers of people with no, one and two copies from a group are expected ones.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import Flags, Floats, IntegerMatrix
from survscan.choices import Coding
from survscan.models.haplotypes.haplotype_likelihood import HaplotypeEffects
from survscan.models.haplotypes.phasing import PhasedRegion

HAPLOTYPE_TERM = "haplotype"  # in the TERM column, a group's effect
_MIN_PEOPLE = 5  # a term is fitted only if so many people with a call have it, and so many lack it
_COUNT_SLACK = 0.01  # expected counts that should be whole fall a little short


@dataclass(frozen=True)
class HaplotypeGroup:
    """Haplotypes that share an effect."""

    name: str  # for the HAPLOTYPE column
    members: Flags  # (haplotypes,)


@dataclass(frozen=True)
class HaplotypeTerm:
    """One coded effect of a group. The genotypic coding gives a group two of them, and the others one."""

    group: HaplotypeGroup
    name: str  # for the TERM column
    column: int | None  # its number among the fitted terms; None if too few people have it, or lack it
    least_share: float  # of the population: the least of those with it, without it, and with a reference haplotype


@dataclass(frozen=True)
class HaplotypeContrast:
    """The terms of one fit, which sets some groups against the reference."""

    terms: list[HaplotypeTerm]  # group by group
    effects: HaplotypeEffects  # those that are fitted, as the likelihood takes them

    @classmethod
    def from_groups(
        cls, groups: list[HaplotypeGroup], phased: PhasedRegion, coding: Coding, value_per_copy: float
    ) -> Self:
        """The groups must not overlap. `value_per_copy` is what a copy counts for in the additive coding."""
        group_of_haplotype = np.zeros(len(phased.frequency), np.int64)  # 0 is the reference
        for number, group in enumerate(groups, 1):
            group_of_haplotype[group.members] = number
        reference_share = _population_shares(group_of_haplotype == 0, phased)[1:].sum()

        pair_counts = phased.expected_pair_counts
        terms = []
        fitted_count = 0
        columns = np.zeros((len(groups) + 1, 2), np.int64)
        values = np.zeros((len(groups) + 1, 2))
        for number, group in enumerate(groups, 1):
            people = people_by_copies(group.members, phased, pair_counts)
            shares = _population_shares(group.members, phased)
            for coded in _coded_terms(coding, people, value_per_copy):
                column = None
                if is_enough_people((coded.sides @ people).min()):
                    column = fitted_count
                    fitted_count += 1
                    nonzero = coded.values > 0
                    columns[number, nonzero] = column
                    values[number, nonzero] = coded.values[nonzero]
                share_with, share_without = coded.sides @ shares
                least_share = min(share_with, share_without, reference_share)
                terms.append(HaplotypeTerm(group=group, name=coded.name, column=column, least_share=least_share))
        return cls(
            terms, HaplotypeEffects(group=group_of_haplotype, terms=columns, values=values, term_count=fitted_count)
        )

    def terms_of(self, group: HaplotypeGroup) -> list[HaplotypeTerm]:
        """The terms of one group. There are none if it is the reference."""
        return [term for term in self.terms if term.group is group]


def people_by_copies(members: Flags, phased: PhasedRegion, pair_counts: Floats) -> Floats:
    """The people with a call who are expected to have no, one and two copies of the `members`, (haplotypes,).

    `pair_counts` is `phased.expected_pair_counts`.
    """
    copies_in_haplotype = members.astype(np.int64)
    copies_in_pair = copies_in_haplotype[phased.pairs.first] + copies_in_haplotype[phased.pairs.second]
    return np.bincount(copies_in_pair, pair_counts, 3).astype(np.float64)


def is_enough_people(expected_people: float) -> bool:
    """Whether so many people are enough for one side of a term."""
    return bool(expected_people > _MIN_PEOPLE - _COUNT_SLACK)


def _population_shares(members: Flags, phased: PhasedRegion) -> Floats:
    """The shares of the population with no, one and two copies of the `members`, allowing for inbreeding."""
    frequency = phased.frequency[members].sum()
    heterozygous = 2 * (1 - phased.rho) * frequency * (1 - frequency)
    return np.array([1 - frequency - heterozygous / 2, heterozygous, frequency - heterozygous / 2])


class _CodedTerm(NamedTuple):
    name: str
    values: Floats  # for one copy, and for two
    sides: IntegerMatrix  # (2, 3): whether no, one and two copies count as having the term, and as lacking it


def _coded_terms(coding: Coding, people: Floats, value_per_copy: float) -> list[_CodedTerm]:
    """The terms of a group, which so many `people` have in no, one and two copies."""
    if coding == Coding.GENOTYPIC:
        # Too few homozygotes go with the heterozygotes.
        for_two_copies = 0 if is_enough_people(people[2]) else 1
        heterozygous = _CodedTerm(
            name=f"{HAPLOTYPE_TERM}=het",
            values=np.array([1.0, for_two_copies]),
            sides=np.array([[0, 1, for_two_copies], [1, 0, 0]]),
        )
        homozygous = _CodedTerm(
            name=f"{HAPLOTYPE_TERM}=hom", values=np.array([0, 1.0]), sides=np.array([[0, 0, 1], [1, 1, 0]])
        )
        return [heterozygous, homozygous]
    values = np.array(coding.values_by_copies)
    scale = value_per_copy if coding == Coding.ADDITIVE else 1.0
    sides = np.array([values > 0, values < values[2]], np.int64)
    return [_CodedTerm(name=HAPLOTYPE_TERM, values=values[1:] * scale, sides=sides)]
