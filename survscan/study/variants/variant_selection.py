"""Choosing variants by name and place, before any genotype is read."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.genotypes.ploidy import Inheritance, Sex
from survscan.io.genotypes.chromosomes import Karyotype
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.tables.variant_lists import read_variant_list

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class VariantChoice:
    extract: Path | None = None
    exclude: Path | None = None
    chromosomes: tuple[str, ...] = ()  # names and ranges
    from_bp: int | None = None
    to_bp: int | None = None

    def __post_init__(self) -> None:
        if self.from_bp is not None and self.to_bp is not None and self.from_bp > self.to_bp:
            raise UsageError(f"--from-bp {self.from_bp} is after --to-bp {self.to_bp}")


def choose_variants(genotypes: GenotypeFile, choice: VariantChoice, autosomes_only: bool = False) -> Integers:
    """The numbers of the chosen variants, in order."""
    path, chosen = genotypes.variants_path, np.ones(genotypes.variant_count, bool)
    log.info("%s variants in %s", f"{len(chosen):,}", path)

    def narrow(kept: Flags, option: str, advice: str = "") -> None:
        chosen[~kept] = False
        if not chosen.any():
            raise InputError(f"{path}: no variant is left after {option}. {advice}".strip())
        log.info("%s variants left after %s", f"{chosen.sum():,}", option)

    karyotype, (names, starts) = genotypes.karyotype, zip(*genotypes.chromosome_runs, strict=True)
    keys, sizes = [karyotype.standard_name(name) for name in names], np.diff(starts, append=len(chosen))

    def present() -> set[str]:
        return set(chromosomes_of(genotypes, np.flatnonzero(chosen)))

    if choice.chromosomes:
        wanted = {key for item in choice.chromosomes for key in _expand(item, karyotype)}
        on_wanted = np.repeat([key in wanted for key in keys], sizes)
        narrow(
            on_wanted, f"--chr {','.join(choice.chromosomes)}", f"The file has {examples(dict.fromkeys(names), 30)}."
        )
    if choice.from_bp is not None or choice.to_bp is not None:
        if len(present()) > 1:
            raise UsageError(f"--from-bp and --to-bp need one chromosome, and {path} has several. Name it with --chr.")
        narrow(_in_range(genotypes, choice), "--from-bp and --to-bp")
    if choice.extract:
        narrow(_listed(genotypes, choice.extract, required=True), f"--extract {choice.extract}")
    if choice.exclude:
        narrow(~_listed(genotypes, choice.exclude, required=False), f"--exclude {choice.exclude}")
    if autosomes_only and any(map(karyotype.inheritance, present())):
        if choice.chromosomes:
            raise UsageError(f"--chr {','.join(choice.chromosomes)} has X, Y or MT, and only autosomes can be used")
        on_autosomes = np.repeat([not karyotype.inheritance(key) for key in keys], sizes)
        narrow(on_autosomes, "keeping autosomes only", f"The file has {examples(dict.fromkeys(names), 30)}.")
    _report_ploidy(genotypes, present())
    return np.flatnonzero(chosen)


def chromosomes_of(genotypes: GenotypeFile, numbers: Integers) -> list[str]:
    """The keys of those that these variants are on, in the order of the file."""
    names, starts = zip(*genotypes.chromosome_runs, strict=True)
    counts = np.diff(numbers.searchsorted(starts), append=len(numbers))
    return list(
        dict.fromkeys(
            genotypes.karyotype.standard_name(name) for name, count in zip(names, counts, strict=True) if count
        )
    )


def _report_ploidy(genotypes: GenotypeFile, present: set[str]) -> None:
    karyotype, sexes = genotypes.karyotype, np.bincount(genotypes.people.sexes, minlength=len(Sex))
    kinds = {karyotype.inheritance(key) for key in present} - {Inheritance.DIPLOID}
    if not kinds:
        return
    names = " and ".join(kind.name for kind in sorted(kinds))
    rule = "dosage counts once" if genotypes.has_dosages else "call counts once, and is missing if it is heterozygous"
    log.info("On %s, a haploid %s", names, rule)
    if sexes[Sex.UNKNOWN] and Inheritance.X in kinds:
        unknown = f"{sexes[Sex.UNKNOWN]:,}"
        log.warning("%s people have no sex in %s, and count as diploid on X", unknown, genotypes.people.source)
    numbers = [int(key) for name, _ in genotypes.chromosome_runs if (key := karyotype.standard_name(name)).isdecimal()]
    if max(numbers) > karyotype.autosomes + 4:
        shown = genotypes.variants_path, max(numbers), karyotype.autosomes + 1
        log.warning("%s has a chromosome %s, yet %s is taken for X. For other species, give --autosomes.", *shown)


def _expand(item: str, karyotype: Karyotype) -> list[str]:
    """A range such as 1-22 or chr1-chrX, or else the name of one contig."""
    ends = [karyotype.standard_name(end) for end in item.split("-")]
    if len(ends) != 2 or not all(re.fullmatch("[0-9]{1,4}", end) for end in ends):
        return [karyotype.standard_name(item)]
    if int(ends[0]) > int(ends[1]):
        raise UsageError(f"--chr {quoted(item)} runs backwards")
    return [str(number) for number in range(int(ends[0]), int(ends[1]) + 1)]


def _in_range(genotypes: GenotypeFile, choice: VariantChoice) -> Flags:
    low, high = choice.from_bp or 0, np.inf if choice.to_bp is None else choice.to_bp
    return np.concatenate([(block.position >= low) & (block.position <= high) for block in genotypes.all_variants()])


def _listed(genotypes: GenotypeFile, path: Path, required: bool) -> Flags:
    """Which variants a list names. A list to exclude may name none, as it often serves every chromosome."""
    listed = read_variant_list(path)
    unknown, found = set(listed), []
    for block in genotypes.all_variants():
        names = block.name.to_list()
        unknown.difference_update(names)
        found.append(np.array([name in listed for name in names], bool))
    if len(unknown) == len(listed):
        problem = no_variant_in_common(path, listed, genotypes)
        if required:
            raise InputError(problem)
        log.warning(problem)
    elif unknown:
        report_unknown(path, unknown, genotypes)
    return np.concatenate(found)


def find_variants(genotypes: GenotypeFile, names: Collection[bytes]) -> dict[bytes, list[int]]:
    """The numbers of the variants that have each of these IDs."""
    found = dict[bytes, list[int]]()
    for number, name in enumerate(name for block in genotypes.all_variants() for name in block.name.to_list()):
        if name in names and name != b".":
            found.setdefault(name, []).append(number)
    return found


def find_unique_variants(
    genotypes: GenotypeFile, names: Sequence[str], option: str, advice: str = ""
) -> dict[str, int]:
    """The number of the one variant that has each ID."""
    found, path = find_variants(genotypes, {name.encode() for name in names}), genotypes.variants_path
    for name in names:
        if not (count := len(found.get(name.encode(), ()))):
            raise InputError(f"{path}: no variant has the ID {quoted(name)} of {option}.{advice}")
        if count > 1:
            raise InputError(f"{path}: {count} variants have the ID {quoted(name)}, so {option} cannot tell which")
    return {name: found[name.encode()][0] for name in names}


def no_variant_in_common(path: Path, listed: Collection[bytes], genotypes: GenotypeFile) -> str:
    own = genotypes.variants(np.arange(min(4, genotypes.variant_count))).name.to_list()
    return (
        f"{path}: no variant here is in {genotypes.variants_path}. This file has {_some(sorted(listed)) or 'no IDs'}, "
        f"and that one {_some(own)}."
    )


def report_unknown(path: Path, unknown: Collection[bytes], genotypes: GenotypeFile) -> None:
    shown = _some(sorted(unknown))
    log.info("%s IDs in %s are not in %s (%s)", f"{len(unknown):,}", path, genotypes.variants_path, shown)


def _some(names: list[bytes]) -> str:
    return examples((name.decode(errors="replace") for name in names), 3)
