"""The regions of `haplo`: a list of variants, and the calls and alleles of any region."""

from dataclasses import dataclass, replace

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.association.haplotypes.haplotype_estimates import HaplotypeStatus
from survscan.association.haplotypes.haplotype_tester import ANY_ALLELE, RegionCalls, split_spelling
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.calls import HardCalls
from survscan.io.genotypes.genotype_file import VariantLabels
from survscan.io.results.sidecar import digest
from survscan.models.haplotypes.phasing import NO_CALL
from survscan.study.sets.variant_sets import SetCollection, VariantsByPosition
from survscan.study.variants.variant_selection import find_unique_variants

_COPIES = np.array([2, NO_CALL, 1, 0])  # of the effect allele, by PLINK's code


@dataclass(frozen=True)
class ListedRegion:
    """Its haplotypes are spelled in the order of the list."""

    variant_ids: tuple[str, ...]
    haplotypes_by_option: dict[str, str]  # those that the user gave, by option

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        return {"snps": "a list"}

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        genotypes = variants.genotypes
        numbers = np.array(list(find_unique_variants(genotypes, self.variant_ids, "--snps").values()))
        if unchosen := [
            name for name, x in zip(self.variant_ids, np.isin(numbers, variants.chosen), strict=True) if not x
        ]:
            raise UsageError(
                f"--snps has {examples(unchosen)}, which --extract, --exclude, --chr or a position leaves out"
            )
        layout = variants.sole_set(numbers)
        if (one := layout.get_set(0)).label.start is None:
            raise InputError(f"{genotypes.variants_path}: the variants of --snps are not all on one chromosome")
        held = genotypes.variants(one.numbers)
        self._check_spellings(_alleles(held.take(self.listed_order(held))), str(genotypes.variants_path))
        return replace(layout, digests={"the variants of --snps": digest(numbers)})

    def listed_order(self, variants: VariantLabels) -> Integers:
        names = variants.name.to_list()
        return np.array([names.index(name.encode()) for name in self.variant_ids])

    def _check_spellings(self, alleles: list[tuple[str, str]], source: str) -> None:
        for option, spelling in self.haplotypes_by_option.items():
            for name, pair, letter in zip(
                self.variant_ids, alleles, split_spelling(spelling, len(alleles)), strict=True
            ):
                if letter.casefold() not in (ANY_ALLELE, *map(str.casefold, pair)):
                    raise InputError(
                        f"{source}: {option} {spelling} has {quoted(letter)} for {name}, "
                        f"whose alleles are {examples(pair)}"
                    )


def build_haplotype_region(variants: VariantLabels, calls: HardCalls, passed: Flags) -> RegionCalls | HaplotypeStatus:
    """For the variants of one chromosome, in the order of spelling. A status says why there is nothing to fit."""
    if not passed.any():
        return HaplotypeStatus.EMPTY
    calls = calls.take(np.flatnonzero(passed))
    haploid = bool(calls.haploid_counts[:, 1].any())
    if (haploid and (calls.haploid_counts[:, 1] < calls.people_called).any()) or (
        calls.people_with_chromosome < calls.sample.size
    ).any():
        return HaplotypeStatus.MIXED_PLOIDY
    alleles = [pair if used else None for pair, used in zip(_alleles(variants), passed, strict=True)]
    unit = 0.5 if calls.ploidy and calls.ploidy.all_haploid.all() else 1.0
    return RegionCalls(alleles, _COPIES[np.array([calls.codes(v) for v in range(len(calls))])], haploid, unit)


def _alleles(variants: VariantLabels) -> list[tuple[str, str]]:
    pairs = zip(variants.other_allele.to_list(), variants.effect_allele.to_list(), strict=True)
    return [(other.decode(errors="replace"), effect.decode(errors="replace")) for other, effect in pairs]
