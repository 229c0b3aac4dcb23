"""Choosing variants by ID and position, before any genotype is read.

A variant's number is its place in the genotype file, counted from 0. Chromosomes are compared by their standard
names, under which chr7, 07 and 7 are one.
"""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.tables.variant_lists import read_variant_list
from survscan.study.variants.variant_lookup import describe_no_overlap, find_by_place, report_unknown_ids

log = logging.getLogger(__name__)

_NUMBERS_AFTER_AUTOSOMES = 4  # those of X, Y, XY and MT


@dataclass(frozen=True)
class VariantChoice:
    """The options that choose variants. A variant must meet all that are given."""

    extract: Path | None = None  # a list of the only IDs to analyse
    exclude: Path | None = None  # a list of IDs to leave out
    chromosomes: tuple[str, ...] = ()  # names, and ranges such as 1-22
    from_bp: int | None = None  # both limits are inclusive
    to_bp: int | None = None

    def __post_init__(self) -> None:
        if self.from_bp is not None and self.to_bp is not None and self.from_bp > self.to_bp:
            raise UsageError(f"--from-bp {self.from_bp} is after --to-bp {self.to_bp}")

    @property
    def range_in_words(self) -> str:
        end = "the end" if self.to_bp is None else f"{self.to_bp:,}"
        return f"from {self.from_bp or 0:,} to {end}"


def choose_variants(
    genotypes: GenotypeFile, choice: VariantChoice, autosomes_only: bool = False, allow_empty_range: bool = True
) -> Integers:
    """The numbers of the chosen variants, in increasing order.

    It is an error if an option leaves none. But a genome is often scanned in ranges of a fixed length, some of which
    are empty, so with `allow_empty_range` a range in which no variant is left gets only a warning.
    """
    path = genotypes.variants_path
    karyotype = genotypes.karyotype
    chosen = np.ones(genotypes.variant_count, bool)
    log.info("%s variants in %s", f"{len(chosen):,}", path)

    may_be_empty = False

    def keep_only(kept: Flags, option: str, advice: str = "") -> None:
        if not chosen.any():
            return
        chosen[~kept] = False
        if not chosen.any():
            if not may_be_empty:
                raise InputError(f"{path}: no variant is left after {option}. {advice}".strip())
            log.warning("%s: no variant is left %s after %s, so nothing is tested", path, choice.range_in_words, option)
        log.info("%s variants left after %s", f"{chosen.sum():,}", option)

    def remaining_chromosomes() -> set[str]:
        return set(chromosomes_of(genotypes, np.flatnonzero(chosen)))

    run_names, run_starts = zip(*genotypes.chromosome_runs, strict=True)
    run_chromosomes = [karyotype.standard_name(name) for name in run_names]
    run_lengths = np.diff(run_starts, append=len(chosen))
    chr_option = f"--chr {','.join(choice.chromosomes)}"
    chr_advice = f"The file has {examples(dict.fromkeys(run_names), 30)}."

    if choice.chromosomes:
        wanted = {name for item in choice.chromosomes for name in expand_chromosome_range(item, karyotype)}
        on_wanted = np.repeat([name in wanted for name in run_chromosomes], run_lengths)
        keep_only(on_wanted, chr_option, chr_advice)
    if choice.from_bp is not None or choice.to_bp is not None:
        if len(remaining_chromosomes()) > 1:
            raise UsageError(f"--from-bp and --to-bp need one chromosome, and {path} has several. Name it with --chr.")
        may_be_empty = allow_empty_range
        keep_only(_are_in_range(genotypes, choice), "--from-bp and --to-bp")
    if choice.extract:
        keep_only(_are_listed(genotypes, choice.extract, must_match=True), f"--extract {choice.extract}")
    if choice.exclude:
        # A list to exclude may name no variant of this file, since one list often serves every chromosome.
        keep_only(~_are_listed(genotypes, choice.exclude, must_match=False), f"--exclude {choice.exclude}")
    if autosomes_only and any(karyotype.inheritance(name) != Inheritance.DIPLOID for name in remaining_chromosomes()):
        if choice.chromosomes:
            raise UsageError(f"{chr_option} has X, Y or MT, and only autosomes can be used")
        is_autosome = [karyotype.inheritance(name) == Inheritance.DIPLOID for name in run_chromosomes]
        keep_only(np.repeat(is_autosome, run_lengths), "keeping autosomes only", chr_advice)
    _report_ploidy(genotypes, remaining_chromosomes())
    return np.flatnonzero(chosen)


def chromosomes_of(genotypes: GenotypeFile, numbers: Integers) -> list[str]:
    """The standard names of the chromosomes that these variants are on, in file order. `numbers` must be sorted."""
    run_names, run_starts = zip(*genotypes.chromosome_runs, strict=True)
    counts = np.diff(numbers.searchsorted(run_starts), append=len(numbers))
    names = [genotypes.karyotype.standard_name(name) for name, count in zip(run_names, counts, strict=True) if count]
    return list(dict.fromkeys(names))


def expand_chromosome_range(item: str, karyotype: Karyotype) -> list[str]:
    """The standard names in one item of `--chr`: a range such as 1-22 or chr1-chrX, or else one contig."""
    ends = [karyotype.standard_name(end) for end in item.split("-")]
    if len(ends) != 2 or not all(re.fullmatch("[0-9]{1,4}", end) for end in ends):
        return [karyotype.standard_name(item)]
    first, last = map(int, ends)
    if first > last:
        raise UsageError(f"--chr {quoted(item)} runs backwards")
    return [str(number) for number in range(first, last + 1)]


def _are_in_range(genotypes: GenotypeFile, choice: VariantChoice) -> Flags:
    low = choice.from_bp or 0
    high = np.inf if choice.to_bp is None else choice.to_bp
    return np.concatenate([(block.position >= low) & (block.position <= high) for block in genotypes.all_variants()])


def _are_listed(genotypes: GenotypeFile, path: Path, must_match: bool) -> Flags:
    """For each variant, whether a list names it. If it names none, that is an error with `must_match`."""
    listed = read_variant_list(path)
    unknown = set(listed)
    flags_by_block = []
    for block in genotypes.all_variants():
        names = block.name.to_list()
        unknown.difference_update(names)
        flags_by_block.append(np.array([name in listed for name in names], bool))
    is_listed = np.concatenate(flags_by_block)
    for name, numbers in find_by_place(genotypes, unknown, path).items():
        is_listed[numbers] = True
        unknown.remove(name)
    if len(unknown) == len(listed):
        problem = describe_no_overlap(path, listed, genotypes)
        if must_match:
            raise InputError(problem)
        log.warning(problem)
    elif unknown:
        report_unknown_ids(path, unknown, genotypes)
    return is_listed


def _report_ploidy(genotypes: GenotypeFile, chromosomes: set[str]) -> None:
    """If X, Y or MT is among `chromosomes`, log how haploid calls count, and warn of what may be wrong with them."""
    karyotype = genotypes.karyotype
    kinds = {karyotype.inheritance(name) for name in chromosomes} - {Inheritance.DIPLOID}
    if not kinds:
        return
    kind_names = " and ".join(kind.name for kind in sorted(kinds))
    rule = "dosage counts once" if genotypes.has_dosages else "call counts once, and is missing if it is heterozygous"
    log.info("On %s, a haploid %s", kind_names, rule)

    unknown_sex = np.count_nonzero(genotypes.people.sexes == Sex.UNKNOWN)
    if unknown_sex and Inheritance.X in kinds:
        source = genotypes.people.source
        log.warning("%s people have no sex in %s, and count as diploid on X", f"{unknown_sex:,}", source)

    standard_names = [karyotype.standard_name(name) for name, _ in genotypes.chromosome_runs]
    highest = max(int(name) for name in standard_names if name.isdecimal())
    if highest > karyotype.autosomes + _NUMBERS_AFTER_AUTOSOMES:
        log.warning(
            "%s has a chromosome %s, yet %s is taken for X. For other species, give --autosomes.",
            genotypes.variants_path,
            highest,
            karyotype.autosomes + 1,
        )
