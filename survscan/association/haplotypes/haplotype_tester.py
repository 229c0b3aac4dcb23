"""Testing the haplotypes of a region: which fits it gets, and the rows that each gives.

A haplotype is spelled with an allele for each variant, such as GAAGG, and with commas between them if any allele is
longer than one letter. A target is the group of haplotypes whose effect a fit is about.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, IntegerMatrix
from survscan.association.haplotypes.contrasts import (
    HAPLOTYPE_TERM,
    HaplotypeContrast,
    HaplotypeGroup,
    is_enough_people,
    people_by_copies,
)
from survscan.association.haplotypes.haplotype_estimates import (
    GLOBAL_TERM,
    HaplotypeRow,
    HaplotypeRowBuilder,
    HaplotypeStatus,
)
from survscan.choices import Coding
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.phasing import PhasedRegion, TooLargeError, phase
from survscan.models.variant_terms import InteractionCovariate

ANY_ALLELE = "."  # in a spelling, it matches either allele, and stands for a variant that was filtered
MAX_HAPLOTYPE_TERMS = 200  # in one fit, counting their products with an interacting covariate
_MIN_LISTED_COPIES = 0.1  # the expected copies from which a haplotype gets a row


@dataclass(frozen=True)
class HaplotypeMethod:
    """The options that choose a region's fits. The fields' names are recorded in sidecars."""

    compare: str  # "joint" for one fit with a term for each haplotype; otherwise each target has a fit of its own
    haplotype: str | None = None  # the spelling of the only target
    reference: str | None = None  # the spelling of the reference
    coding: Coding = Coding.ADDITIVE
    interaction: str | None = None  # the name of the covariate that modifies the effects
    no_inbreeding: bool = False  # hold the inbreeding coefficient at 0
    min_frequency: float = 0  # a rarer haplotype gets no term of its own


@dataclass(frozen=True)
class RegionCalls:
    """The variants of one region, in the order of spelling."""

    alleles: Sequence[tuple[str, str] | None]  # each variant's other and effect allele; None if it was filtered
    copies: IntegerMatrix  # (variants not filtered, genotyped people): of the effect allele, or NO_CALL
    haploid: bool = False
    value_per_copy: float = 1.0  # what a copy counts for, as a haploid call is held as two

    def alleles_of(self, haplotype_bits: int) -> list[str]:
        """A haplotype's allele at each variant. It has a bit for each that was not filtered, with the first highest."""
        letters = []
        shift = len(self.copies)
        for pair in self.alleles:
            if pair is None:
                letters.append(ANY_ALLELE)
            else:
                shift -= 1
                letters.append(pair[(haplotype_bits >> shift) & 1])
        return letters

    def spell(self, letters: list[str]) -> str:
        """The name of the haplotype with these alleles."""
        all_single_letters = all(len(allele) == 1 for pair in self.alleles if pair for allele in pair)
        separator = "" if all_single_letters else ","
        return separator.join(letters)


def split_spelling(spelling: str, variants: int) -> list[str]:
    """The alleles of a haplotype as the user spelled it, for a region of so many variants."""
    return spelling.split(",") if "," in spelling or variants == 1 else list(spelling)


class _UntestableError(Exception):
    """The region gets just this row, whose status says why."""

    def __init__(self, row: HaplotypeRow) -> None:
        self.row = row


class HaplotypeTester:
    """Gives the rows of any region. It is safe to share between threads.

    `modifiers` is the covariate of `method.interaction`. `check` is called before each fit with haplotype terms, and
    may raise to stop the work.
    """

    def __init__(
        self,
        model: HaplotypeModel,
        method: HaplotypeMethod,
        modifiers: InteractionCovariate | None,
        check: Callable[[], None],
    ) -> None:
        self._model = model
        self._method = method
        self._check_for_stop = check
        self._row_builder = HaplotypeRowBuilder(model, modifiers)

    def __call__(self, region: RegionCalls) -> list[HaplotypeRow]:
        """The rows of all the region's fits, or one row with the reason that it has none."""
        try:
            return list(self._rows(region))
        except TooLargeError:
            return [HaplotypeRow(status=HaplotypeStatus.TOO_LARGE)]
        except _UntestableError as error:
            return [error.row]

    def _rows(self, region: RegionCalls) -> Iterator[HaplotypeRow]:
        phased = phase(region.copies, len(self._model.data.time), self._fixed_rho(region))
        if len(phased.frequency) == 1:
            raise _UntestableError(HaplotypeRow(status=HaplotypeStatus.MONOMORPHIC))
        null = self._model.fit_without_effects(phased)
        if null is None:
            raise _UntestableError(HaplotypeRow(status=HaplotypeStatus.NOT_CONVERGED))
        phased = replace(phased, frequency=null.maximum.frequency, rho=float(null.maximum.rho))

        for subject, groups in _ComparisonChooser(self._method, region, phased).comparisons():
            self._check_for_stop()
            contrast = HaplotypeContrast.from_groups(groups, phased, self._method.coding, region.value_per_copy)
            yield from self._rows_of_fit(phased, contrast, subject, null.maximum.log_likelihood)

    def _fixed_rho(self, region: RegionCalls) -> float | None:
        """The inbreeding coefficient, or None if it is to be estimated."""
        if region.haploid:
            return 1.0
        if self._method.no_inbreeding:
            return 0.0
        has_heterozygote = (region.copies == 1).any()
        return None if has_heterozygote else 1.0  # without one, the likelihood is greatest at 1

    def _rows_of_fit(
        self, phased: PhasedRegion, contrast: HaplotypeContrast, subject: HaplotypeGroup, null_log_likelihood: float
    ) -> list[HaplotypeRow]:
        """The rows of one comparison, or one row with the reason that it was not fitted."""
        modifiers = self._row_builder.modifiers
        if contrast.effects.term_count * modifiers.shape[1] > MAX_HAPLOTYPE_TERMS:
            raise TooLargeError
        subject_terms = contrast.terms_of(subject)
        unfitted = HaplotypeRow(
            haplotype=subject.name,
            frequency=phased.frequency[subject.members].sum(),
            term=HAPLOTYPE_TERM if subject_terms else GLOBAL_TERM,
        )
        if all(term.column is None for term in subject_terms or contrast.terms):
            return [replace(unfitted, status=HaplotypeStatus.RARE)]
        fit = self._model.fit_with_effects(phased, contrast.effects, modifiers)
        if fit is None:
            return [replace(unfitted, status=HaplotypeStatus.NOT_CONVERGED)]
        return list(self._row_builder.rows(fit, contrast, subject, null_log_likelihood))


class _Comparison(NamedTuple):
    subject: HaplotypeGroup  # the target, or the reference of a joint fit
    groups: list[HaplotypeGroup]  # those that have terms


class _ComparisonChooser:
    """Chooses the groups of each of a region's fits. Raises _UntestableError if the method leaves nothing to fit."""

    def __init__(self, method: HaplotypeMethod, region: RegionCalls, phased: PhasedRegion) -> None:
        self._method = method
        self._region = region
        self._phased = phased
        self._pair_counts = phased.expected_pair_counts
        self._alleles_by_haplotype = [region.alleles_of(bits) for bits in phased.pairs.haplotypes.tolist()]

    def comparisons(self) -> list[_Comparison]:
        method = self._method
        frequency = self._phased.frequency
        # Rounded, so that equal frequencies keep their order on any processor.
        by_frequency = np.argsort(-frequency.round(7), kind="stable").tolist()
        is_seen = self._phased.pairs.haplotype_copies(self._pair_counts) > _MIN_LISTED_COPIES
        is_listed = is_seen & (frequency >= method.min_frequency)
        listed = [self._single_haplotype(haplotype) for haplotype in by_frequency if is_listed[haplotype]]
        reference = self._spelled_group(method.reference, min_frequency=0) if method.reference else None

        if method.compare == "joint":
            return [self._joint_comparison(listed, reference or self._single_haplotype(by_frequency[0]))]
        targets = [self._spelled_group(method.haplotype, method.min_frequency)] if method.haplotype else listed
        if reference:
            targets = [target for target in targets if not _overlap(target, reference)]
        if not targets:
            raise _UntestableError(HaplotypeRow(status=HaplotypeStatus.RARE))
        return [self._target_comparison(target, reference) for target in targets]

    def _joint_comparison(self, listed: list[HaplotypeGroup], reference: HaplotypeGroup) -> _Comparison:
        """Every haplotype with enough carriers against the reference. The others share the term `rare`."""
        groups = [
            group for group in listed if self._has_enough_carriers(group.members) and not _overlap(group, reference)
        ]
        return _Comparison(reference, groups + self._remainder("rare", [reference, *groups]))

    def _target_comparison(self, target: HaplotypeGroup, reference: HaplotypeGroup | None) -> _Comparison:
        """The target against all other haplotypes, or against a reference with a term `other` for the rest."""
        if reference is None:
            return _Comparison(target, [target])
        return _Comparison(target, [target, *self._remainder("other", [reference, target])])

    def _single_haplotype(self, haplotype: int) -> HaplotypeGroup:
        name = self._region.spell(self._alleles_by_haplotype[haplotype])
        return HaplotypeGroup(name, np.arange(len(self._alleles_by_haplotype)) == haplotype)

    def _spelled_group(self, spelling: str, min_frequency: float) -> HaplotypeGroup:
        """The haplotypes that match a spelling of the user's, in any case of letters."""

        def untestable(frequency: float, status: HaplotypeStatus) -> _UntestableError:
            return _UntestableError(HaplotypeRow(spelling, frequency, HAPLOTYPE_TERM, status=status))

        letters = split_spelling(spelling, len(self._region.alleles))
        if len(letters) != len(self._region.alleles):
            raise untestable(0, HaplotypeStatus.ABSENT)
        wanted = {variant: letter.casefold() for variant, letter in enumerate(letters) if letter != ANY_ALLELE}
        if any(self._region.alleles[variant] is None for variant in wanted):
            raise untestable(np.nan, HaplotypeStatus.FILTERED)
        members = np.array(
            [
                all(alleles[variant].casefold() == letter for variant, letter in wanted.items())
                for alleles in self._alleles_by_haplotype
            ]
        )
        if not members.any():
            raise untestable(0, HaplotypeStatus.ABSENT)
        frequency = self._phased.frequency[members].sum()
        if frequency < min_frequency or not self._has_enough_carriers(members):
            raise untestable(frequency, HaplotypeStatus.RARE)
        return HaplotypeGroup(spelling, members)

    def _remainder(self, name: str, groups: list[HaplotypeGroup]) -> list[HaplotypeGroup]:
        """One group of the haplotypes in none of `groups`. With too few carriers, they go with the reference."""
        members = ~np.any([group.members for group in groups], axis=0)
        return [HaplotypeGroup(name, members)] if self._has_enough_carriers(members) else []

    def _has_enough_carriers(self, members: Flags) -> bool:
        return is_enough_people(people_by_copies(members, self._phased, self._pair_counts)[1:].sum())


def _overlap(first: HaplotypeGroup, second: HaplotypeGroup) -> bool:
    return bool((first.members & second.members).any())
