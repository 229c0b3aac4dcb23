"""The fits of a region: which they are, and the rows that each gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, IntegerMatrix
from survscan.association.haplotypes.contrasts import HAPLOTYPE_TERM, Contrast, Group, carriers_of, is_common
from survscan.association.haplotypes.haplotype_estimates import GLOBAL_TERM, FitReader, HaplotypeRow, HaplotypeStatus
from survscan.choices import Coding
from survscan.models.haplotypes.haplotype_model import HaplotypeModel, finished
from survscan.models.haplotypes.phasing import Phased, TooLargeError, phase
from survscan.models.variant_terms import InteractionCovariate

ANY_ALLELE, MAX_HAPLOTYPE_TERMS = ".", 200
_SEEN = 0.1  # the expected copies from which a haplotype is listed

Alleles = Sequence[tuple[str, str] | None]  # each variant's other and effect allele; None if it was filtered


@dataclass(frozen=True)
class HaplotypeMethod:
    compare: str
    haplotype: str | None = None
    reference: str | None = None
    coding: Coding = Coding.ADDITIVE
    interaction: str | None = None
    no_inbreeding: bool = False
    min_frequency: float = 0


@dataclass(frozen=True)
class RegionCalls:
    alleles: Alleles
    copies: IntegerMatrix  # a row for each variant that was not filtered
    haploid: bool = False
    unit: float = 1.0  # what a copy counts for, as a haploid call is held as two

    def spellings(self, haplotypes: list[int]) -> list[list[str]]:
        shifts = np.cumsum([pair is not None for pair in self.alleles][::-1])[::-1] - 1
        places = list(zip(self.alleles, shifts.tolist(), strict=True))
        return [[pair[bits >> shift & 1] if pair else ANY_ALLELE for pair, shift in places] for bits in haplotypes]

    def name(self, letters: list[str]) -> str:
        return ("" if all(len(x) == 1 for pair in self.alleles for x in pair or ()) else ",").join(letters)


def split_spelling(spelling: str, variants: int) -> list[str]:
    return spelling.split(",") if "," in spelling or variants == 1 else list(spelling)


class _UntestableError(Exception):
    def __init__(self, row: HaplotypeRow) -> None:
        self.row = row


class HaplotypeTester:
    """Threads can share one, and `check` may raise to stop them."""

    def __init__(
        self,
        model: HaplotypeModel,
        method: HaplotypeMethod,
        modifiers: InteractionCovariate | None,
        check: Callable[[], None],
    ) -> None:
        self._model, self._method, self._check = model, method, check
        self._reader = FitReader(model, modifiers)

    def __call__(self, region: RegionCalls) -> list[HaplotypeRow]:
        try:
            return list(self._rows(region))
        except TooLargeError:
            return [HaplotypeRow(status=HaplotypeStatus.TOO_LARGE)]
        except _UntestableError as error:
            return [error.row]

    def _rows(self, region: RegionCalls) -> Iterator[HaplotypeRow]:
        model, method = self._model, self._method
        no_heterozygote = not method.no_inbreeding and not (region.copies == 1).any()  # then the best ρ is 1
        rho = 1.0 if region.haploid or no_heterozygote else 0.0 if method.no_inbreeding else None
        phased = phase(region.copies, len(model.data.time), rho)
        if len(phased.frequency) == 1:
            raise _UntestableError(HaplotypeRow(status=HaplotypeStatus.MONOMORPHIC))
        if (null := model.without_effects(phased)) is None:
            raise _UntestableError(HaplotypeRow(status=HaplotypeStatus.NOT_CONVERGED))
        phased = finished(phased, null)
        for subject, groups in _Comparisons(method, region, phased):
            self._check()
            contrast = Contrast.of(groups, phased, method.coding, region.unit)
            if contrast.effects.count * self._reader.modifiers.shape[1] > MAX_HAPLOTYPE_TERMS:
                raise TooLargeError
            frequency, own = phased.frequency[subject.members].sum(), [x for x in contrast.terms if x.group is subject]
            if not any(term.column is not None for term in own or contrast.terms):
                yield HaplotypeRow(
                    subject.name, frequency, HAPLOTYPE_TERM if own else GLOBAL_TERM, status=HaplotypeStatus.RARE
                )
            elif summit := model.with_effects(phased, contrast.effects, self._reader.modifiers):
                yield from self._reader.rows(summit, contrast, subject, null.point.value)
            else:
                yield HaplotypeRow(
                    subject.name,
                    frequency,
                    HAPLOTYPE_TERM if own else GLOBAL_TERM,
                    status=HaplotypeStatus.NOT_CONVERGED,
                )


class _Comparisons:
    """For each fit, its target or else its reference, and the groups that have terms."""

    def __init__(self, method: HaplotypeMethod, region: RegionCalls, phased: Phased) -> None:
        self._method, self._region, self._phased, self._people = method, region, phased, phased.people
        self._spellings = region.spellings(phased.pairs.haplotypes.tolist())

    def __iter__(self) -> Iterator[tuple[Group, list[Group]]]:
        method, phased = self._method, self._phased
        listed = (phased.pairs.copies(self._people) > _SEEN) & (phased.frequency >= method.min_frequency)
        # Rounded, so that equal frequencies keep their order on any processor.
        order = np.argsort(-phased.frequency.round(7), kind="stable").tolist()
        singles = [self._single(k) for k in order if listed[k]]
        reference = self._named(method.reference, 0) if method.reference else None
        if method.compare == "joint":
            reference = reference or self._single(order[0])
            groups = [x for x in singles if self._is_common(x.members) and not (x.members & reference.members).any()]
            yield reference, groups + self._rest("rare", [reference, *groups])
            return
        targets = [self._named(method.haplotype, method.min_frequency)] if method.haplotype else singles
        if reference:
            targets = [x for x in targets if not (x.members & reference.members).any()]
        if not targets:
            raise _UntestableError(HaplotypeRow(status=HaplotypeStatus.RARE))
        for target in targets:
            yield target, [target, *(self._rest("other", [reference, target]) if reference else [])]

    def _single(self, number: int) -> Group:
        return Group(self._region.name(self._spellings[number]), np.arange(len(self._spellings)) == number)

    def _named(self, spelling: str, least: float) -> Group:
        alleles = self._region.alleles
        letters, members, status = split_spelling(spelling, len(alleles)), np.zeros(len(self._spellings), bool), None
        if len(letters) == len(alleles):
            wanted = [(j, letter.casefold()) for j, letter in enumerate(letters) if letter != ANY_ALLELE]
            members = np.array([all(one[j].casefold() == letter for j, letter in wanted) for one in self._spellings])
            status = HaplotypeStatus.FILTERED if any(alleles[j] is None for j, _ in wanted) else None
        frequency = self._phased.frequency[members].sum()
        if status or not members.any():
            raise _UntestableError(
                HaplotypeRow(spelling, np.nan if status else 0, HAPLOTYPE_TERM, status=status or HaplotypeStatus.ABSENT)
            )
        if frequency < least or not self._is_common(members):
            raise _UntestableError(HaplotypeRow(spelling, frequency, HAPLOTYPE_TERM, status=HaplotypeStatus.RARE))
        return Group(spelling, members)

    def _rest(self, name: str, groups: list[Group]) -> list[Group]:
        """If they are too few for a term, they go with the reference."""
        members = ~np.any([group.members for group in groups], axis=0)
        return [Group(name, members)] * self._is_common(members)

    def _is_common(self, members: Flags) -> bool:
        return is_common(carriers_of(members, self._phased, self._people)[1:].sum())
