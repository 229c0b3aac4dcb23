"""The regions of `haplo`: the one that `--snps` lists, and the calls and alleles of any region.

A haplotype is spelled with one allele for each variant of its region, such as AGT.
"""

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

_COPIES_BY_CODE = np.array([2, NO_CALL, 1, 0])  # copies of the effect allele, for each of PLINK's two-bit codes


@dataclass(frozen=True)
class ListedRegion:
    """The one region of `--snps`. Its haplotypes are spelled in the order of the list."""

    variant_ids: tuple[str, ...]
    haplotypes_by_option: dict[str, str]  # the haplotypes that the user spelled, such as {"--haplotype": "AGT"}

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        return {"snps": "a list"}

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        """The region as a scan's only set. Its variants must be chosen, on one chromosome, and fit the spellings."""
        genotypes = variants.genotypes
        numbers = np.array(list(find_unique_variants(genotypes, self.variant_ids, "--snps").values()))
        is_chosen = np.isin(numbers, variants.chosen)
        unchosen = [name for name, chosen in zip(self.variant_ids, is_chosen, strict=True) if not chosen]
        if unchosen:
            raise UsageError(
                f"--snps has {examples(unchosen)}, which --extract, --exclude, --chr or a position leaves out"
            )
        sets = variants.single_set(numbers)
        region = sets.get_set(0)
        if region.label.start is None:
            raise InputError(f"{genotypes.variants_path}: the variants of --snps are not all on one chromosome")
        labels = genotypes.variants(region.numbers)
        alleles = _allele_pairs(labels.take(self.listed_order(labels)))
        self._check_spellings(alleles, str(genotypes.variants_path))
        return replace(sets, digests={"the variants of --snps": digest(numbers)})

    def listed_order(self, variants: VariantLabels) -> Integers:
        """The rows of `variants`, which are this region's, in the order of the list."""
        names = variants.name.to_list()
        return np.array([names.index(name.encode()) for name in self.variant_ids])

    def _check_spellings(self, alleles: list[tuple[str, str]], source: str) -> None:
        for option, spelling in self.haplotypes_by_option.items():
            letters = split_spelling(spelling, len(alleles))
            for name, pair, letter in zip(self.variant_ids, alleles, letters, strict=True):
                if letter.casefold() not in (ANY_ALLELE, *map(str.casefold, pair)):
                    raise InputError(
                        f"{source}: {option} {spelling} has {quoted(letter)} for {name}, "
                        f"whose alleles are {examples(pair)}"
                    )


def build_haplotype_region(variants: VariantLabels, calls: HardCalls, passed: Flags) -> RegionCalls | HaplotypeStatus:
    """A region as the haplotype tests take it, or a status that says why there is nothing to fit.

    The three arguments describe the same variants, of one chromosome, in the order of spelling. `passed` marks those
    that pass the filters.
    """
    if not passed.any():
        return HaplotypeStatus.EMPTY
    calls = calls.take(np.flatnonzero(passed))
    haploid_calls = calls.haploid_calls
    haploid = bool(haploid_calls.any())
    some_diploid = (haploid_calls < calls.people_called).any()
    some_lack_chromosome = (calls.people_with_chromosome < calls.sample.size).any()
    if (haploid and some_diploid) or some_lack_chromosome:
        return HaplotypeStatus.MIXED_PLOIDY
    alleles = [pair if used else None for pair, used in zip(_allele_pairs(variants), passed, strict=True)]
    copies = _COPIES_BY_CODE[np.array([calls.codes(variant) for variant in range(len(calls))])]
    copy_unit = 0.5 if calls.ploidy and calls.ploidy.all_haploid.all() else 1.0  # a haploid call is held as two copies
    return RegionCalls(alleles, copies, haploid, copy_unit)


def _allele_pairs(variants: VariantLabels) -> list[tuple[str, str]]:
    """Each variant's other allele and effect allele."""
    pairs = zip(variants.other_allele.to_list(), variants.effect_allele.to_list(), strict=True)
    return [(other.decode(errors="replace"), effect.decode(errors="replace")) for other, effect in pairs]
