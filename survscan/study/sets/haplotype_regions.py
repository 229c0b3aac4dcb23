"""The regions of `haplo`: a list of variants, and the calls and alleles of any region."""

from dataclasses import dataclass, replace

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.association.haplotypes.haplotype_estimates import RowStatus
from survscan.association.haplotypes.haplotype_tester import ANY, Region, letters_of
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.calls import HardCalls
from survscan.io.genotypes.genotype_file import Variants
from survscan.io.results.sidecar import digest
from survscan.models.haplotypes.phasing import NO_CALL
from survscan.study.sets.variant_sets import Layout, VariantMap
from survscan.study.variants.variant_selection import find_each

_COPIES = np.array([2, NO_CALL, 1, 0])  # of the effect allele, by PLINK's code


@dataclass(frozen=True)
class ListedRegion:
    """Its haplotypes are spelled in the order of the list."""

    names: tuple[str, ...]
    spellings: dict[str, str]  # those that the user gave, by option

    @property
    def options(self) -> dict[str, object]:
        return {"snps": "a list"}

    def lay_out(self, variants: VariantMap) -> Layout:
        genotypes = variants.genotypes
        numbers = np.array(list(find_each(genotypes, self.names, "--snps").values()))
        if unchosen := [name for name, x in zip(self.names, np.isin(numbers, variants.chosen), strict=True) if not x]:
            raise UsageError(
                f"--snps has {examples(unchosen)}, which --extract, --exclude, --chr or a position leaves out"
            )
        layout = variants.sole_set(numbers)
        if (one := layout.one(0)).label.start is None:
            raise InputError(f"{genotypes.variants_path}: the variants of --snps are not all on one chromosome")
        held = genotypes.variants(one.numbers)
        self._check_spellings(_alleles(held.take(self.order(held))), str(genotypes.variants_path))
        return replace(layout, digests={"the variants of --snps": digest(numbers)})

    def order(self, variants: Variants) -> Integers:
        names = variants.name.to_list()
        return np.array([names.index(name.encode()) for name in self.names])

    def _check_spellings(self, alleles: list[tuple[str, str]], source: str) -> None:
        for option, spelling in self.spellings.items():
            for name, pair, letter in zip(self.names, alleles, letters_of(spelling, len(alleles)), strict=True):
                if letter.casefold() not in (ANY, *map(str.casefold, pair)):
                    raise InputError(
                        f"{source}: {option} {spelling} has {quoted(letter)} for {name}, "
                        f"whose alleles are {examples(pair)}"
                    )


def region_of(variants: Variants, calls: HardCalls, passed: Flags) -> Region | RowStatus:
    """For the variants of one chromosome, in the order of spelling. A status says why there is nothing to fit."""
    if not passed.any():
        return RowStatus.EMPTY
    calls = calls.take(np.flatnonzero(passed))
    haploid = bool(calls.haploid[:, 1].any())
    if (haploid and (calls.haploid[:, 1] < calls.called).any()) or (calls.people_with_copy < calls.sample.size).any():
        return RowStatus.MIXED_PLOIDY
    alleles = [pair if used else None for pair, used in zip(_alleles(variants), passed, strict=True)]
    unit = 0.5 if calls.ploidy and calls.ploidy.all_haploid.all() else 1.0
    return Region(alleles, _COPIES[np.array([calls.codes(v) for v in range(len(calls))])], haploid, unit)


def _alleles(variants: Variants) -> list[tuple[str, str]]:
    pairs = zip(variants.other_allele.to_list(), variants.effect_allele.to_list(), strict=True)
    return [(other.decode(errors="replace"), effect.decode(errors="replace")) for other, effect in pairs]
