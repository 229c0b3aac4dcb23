"""The regions of `haplo`: the one that `--snps` lists, and the calls and alleles of any region.

A haplotype is spelled with one allele for each variant of its region, such as AGT.
"""

from dataclasses import dataclass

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
from survscan.study.variants.variant_lookup import find_unique_variants

_COPIES_BY_CODE = np.array([2, NO_CALL, 1, 0])  # copies of the effect allele, for each of PLINK's two-bit codes


@dataclass(frozen=True, kw_only=True)
class ListedRegionSets(SetCollection):
    """The region of `--snps`, as a scan's only set."""

    listed_order: Integers  # for each name in the list, the index of its variant among the region's


@dataclass(frozen=True)
class ListedRegion:
    """The one region of `--snps`. Its haplotypes are spelled in the order of the list."""

    variant_ids: tuple[str, ...]
    haplotypes_by_option: dict[str, str]  # the haplotypes that the user spelled, such as {"--haplotype": "AGT"}

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        return {"snps": "a list"}

    def build_sets(self, variants: VariantsByPosition) -> ListedRegionSets:
        """The region as a scan's only set. Its variants must be chosen, on one chromosome, and fit the spellings."""
        genotypes = variants.genotypes
        numbers = np.array(list(find_unique_variants(genotypes, self.variant_ids, "--snps").values()))
        repeated = [name for name, number in zip(self.variant_ids, numbers, strict=True) if sum(numbers == number) > 1]
        if repeated:
            raise UsageError(f"--snps names a variant twice, among {examples(repeated)}")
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
        listed_order = region.numbers.searchsorted(numbers)
        alleles = _allele_pairs(genotypes.variants(region.numbers).take(listed_order))
        self._check_spellings(alleles, str(genotypes.variants_path))
        return ListedRegionSets(
            get_set=sets.get_set,
            sizes=sets.sizes,
            first_set_of_variant=sets.first_set_of_variant,
            digests={"the variants of --snps": digest(numbers)},
            listed_order=listed_order,
        )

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
