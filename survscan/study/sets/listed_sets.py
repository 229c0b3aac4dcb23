"""Laying a user's file of sets over the chosen variants.

The variants that a file of sets lists: chosen by annotation, and found by ID or else by place and alleles.
"""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.sidecar import SET_NAMES_KEY, digest
from survscan.io.sets.set_definitions import ListedSets, RangeSets
from survscan.io.sets.set_formats import describe_detected_format, read_sets
from survscan.io.tables.table_column import plain_spelling
from survscan.io.tables.variant_lists import VariantSite, has_several_ids, parse_variant_site
from survscan.study.sets.variant_sets import SetCollection, VariantsByPosition
from survscan.study.sets.variant_weights import GroupWeights
from survscan.study.variants.variant_selection import find_variants, no_variant_in_common, report_unknown

log = logging.getLogger(__name__)


def find_listed(names: Collection[bytes], path: Path, genotypes: GenotypeFile) -> dict[bytes, list[int]]:
    """The numbers of the variants that each name stands for. Names that stand for none are left out."""
    parts = {part: name for name in names if b"," in name for part in name.split(b",")}
    wanted = {*names, *parts}
    found = find_variants(genotypes, wanted)
    places = {name: place for name in wanted - found.keys() if (place := parse_variant_site(name.decode()))}
    found |= _by_place(places, path, genotypes) if places else {}
    for name in sorted(name for part, name in parts.items() if part in found and name not in found):
        if has_several_ids(shown := name.decode()):
            raise InputError(f"{path}: {quoted(shown)} is several IDs. Give the set's name and one ID on each line.")
    return {name: found[name] for name in names if name in found}


def _by_place(places: dict[bytes, VariantSite], path: Path, genotypes: GenotypeFile) -> dict[bytes, list[int]]:
    """PLINK 1 may have swapped the alleles. But A:AT and AT:A can be two variants, an insertion and a deletion."""
    offered, found = _variants_at([place.position for place in places.values()], genotypes), {}
    swapped, doubtful = [], []
    for name, place in sorted(places.items()):
        place = place._replace(chromosome=genotypes.karyotype.standard_name(place.chromosome))
        reverse = place._replace(reference=place.alternative, alternative=place.reference)
        if place in offered:
            found[name] = offered[place]
        elif reverse in offered and len(place.reference) == len(place.alternative):
            found[name] = offered[reverse]
            swapped.append(name)
        elif reverse in offered:
            doubtful.append(name.decode())
    if found:
        counts = f"{len(found):,}", path, examples(map(bytes.decode, found), 3), f"{len(swapped):,}"
        log.info("%s variants of %s are found by place and alleles (%s), %s of them with the alleles swapped", *counts)
    if doubtful:
        message = "%s indels of %s are left out, as %s has their alleles the other way round (%s)"
        log.warning(message, f"{len(doubtful):,}", path, genotypes.variants_path, examples(doubtful, 3))
    return found


def _variants_at(positions: list[int], genotypes: GenotypeFile) -> dict[VariantSite, list[int]]:
    found, first, wanted = dict[VariantSite, list[int]](), 0, np.unique(positions)
    for block in genotypes.all_variants():
        rows = np.flatnonzero(wanted[wanted.searchsorted(block.position) % len(wanted)] == block.position)
        own = block.take(rows)
        columns = (column.to_list() for column in (own.chromosome, own.other_allele, own.effect_allele))
        for row, position, *texts in zip(rows.tolist(), own.position.tolist(), *columns, strict=True):
            chromosome, *alleles = (text.decode(errors="replace").upper() for text in texts)
            found.setdefault(VariantSite(genotypes.karyotype.standard_name(chromosome), position, *alleles), []).append(
                first + row
            )
        first += len(block)
    return found


def with_annotations(read: ListedSets, wanted: tuple[str, ...]) -> ListedSets:
    """Only the variants that have one of these; with none, all."""
    counts = Counter(annotation for own in read.annotations.values() for annotation in own)
    listed = examples(sorted(counts), 12)
    if not wanted:
        if counts:
            message = "%s: variants enter their sets whatever their annotation (%s). Choose with --annotation."
            log.log(logging.WARNING if len(counts) > 1 else logging.INFO, message, read.path, listed)
        return read
    if not counts:
        raise no_annotations(read.path)
    if absent := [annotation for annotation in wanted if annotation not in counts]:
        problem = f"{read.path}: no variant has --annotation {examples(absent)}. The annotations are {listed}."
        if len(absent) == len(wanted):
            raise InputError(problem)
        log.warning("%s", problem)
    left = sum(counts[annotation] for annotation in set(wanted))
    log.info("%s of the %s variants listed in %s pass --annotation", f"{left:,}", f"{counts.total():,}", read.path)
    kept = {name: [x in wanted for x in read.annotations.get(name, ())] for name in read.sets}
    return replace(
        read,
        sets={name: list(compress(own, kept[name])) for name, own in read.sets.items()},
        annotations={name: list(compress(own, kept[name])) for name, own in read.annotations.items()},
        weights={name: list(compress(own, kept[name])) for name, own in read.weights.items()},
    )


def no_annotations(path: Path) -> UsageError:
    return UsageError(f"--annotation needs a SAIGE group file with anno lines, and {path} has none")


MAX_SET_MEMBERS = 200_000_000  # of all sets together, whose numbers take 1.6 GB
_DATE = re.compile(r"\d\d?-(Feb|Mar|Apr|Sep|Oct|Nov|Dec)")


@dataclass(frozen=True)
class SetFile:
    path: Path
    file_format: str | None
    border_bp: int | None  # base pairs
    annotations: tuple[str, ...] = ()
    takes_weights: bool = True

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        chosen = {"annotation": ",".join(sorted(set(self.annotations)))} if self.annotations else {}
        return {"sets": "a file", "border_kb": (self.border_bp or 0) / 1000, **chosen}

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        """In the order of the file."""
        read, weights = read_sets(self.path, self.file_format), None
        log.info("%s sets in %s, read as --sets-format %s", f"{len(read.sets):,}", self.path, read.form)
        _warn_of_odd_names(self.path, read.sets)
        if isinstance(read, ListedSets):
            members, weights = self._listed(read, variants)
        elif self.annotations:
            raise no_annotations(self.path)
        else:
            members = _from_ranges(read, variants, self.border_bp or 0)
        names, first_holder = list(read.sets), np.full(variants.genotypes.variant_count, -1)
        for number in reversed(range(len(names))):
            first_holder[members[number]] = number
        sizes = np.array([len(numbers) for numbers in members], np.int64)
        digests = {SET_NAMES_KEY: digest(names), "the sets' variants": digest(*members)}
        return SetCollection(lambda k: variants.labelled(names[k], members[k]), sizes, first_holder, digests, weights)

    def _listed(self, read: ListedSets, variants: VariantsByPosition) -> tuple[list[Integers], GroupWeights | None]:
        if self.border_bp is not None:
            raise UsageError(f"--border-kb widens ranges, but {self.path} lists variants")
        if read.weights and not self.takes_weights:
            log.warning("%s has weights, which play no part in this command", self.path)
        read = with_annotations(read, self.annotations)
        found = _find_chosen(read, variants)
        _refuse_too_many(self.path, (len(found.get(one, ())) for names in read.sets.values() for one in names))
        members = [np.array([x for one in own for x in found.get(one, ())], np.int64) for own in read.sets.values()]
        return members, GroupWeights(read, found) if read.weights else None


def _warn_of_odd_names(path: Path, names: Collection[str]) -> None:
    """Lines are joined by name, so a slip parts one set, and a spreadsheet's 1-Mar joins MARC1 and MARCH1."""
    spellings: dict[str, str] = {}
    for name in names:
        if (first := spellings.setdefault(plain_spelling(name), name)) != name:
            log.warning("%s: %s and %s count as two sets", path, quoted(first), quoted(name))
            break
    if dates := list(filter(_DATE.fullmatch, names)):
        log.warning("%s: a spreadsheet may have turned the names of genes into dates (%s)", path, examples(dates, 3))


def _from_ranges(read: RangeSets, variants: VariantsByPosition, border: int) -> list[Integers]:
    ranges = read.sets.values()
    named = dict.fromkeys(part.chromosome for own in ranges for part in own)
    if not any(key.isdecimal() or key in variants.chromosomes for key in map(variants.key, named)):
        own = dict.fromkeys(name for name, _ in variants.genotypes.chromosome_runs)
        raise InputError(
            f"{read.path}: the first column must be the chromosome, but it has {examples(named, 3)}, "
            f"and {variants.genotypes.variants_path} has {examples(own, 3)}. {describe_detected_format(read.form)}"
        )
    if absent := [name for name in named if variants.key(name) not in variants.chromosomes]:
        log.info(
            "Chromosomes in %s that are not in %s: %s", read.path, variants.genotypes.variants_path, examples(absent)
        )
    views = [[variants.between(x.chromosome, x.start - border, x.end + border) for x in own] for own in ranges]
    _refuse_too_many(read.path, (len(part) for parts in views for part in parts))
    return list(map(np.concatenate, views))


def _find_chosen(read: ListedSets, variants: VariantsByPosition) -> dict[bytes, list[int]]:
    """An ID stands for every variant that has it."""
    genotypes, listed = variants.genotypes, {name for names in read.sets.values() for name in names}
    chosen = np.zeros(genotypes.variant_count, bool)
    chosen[variants.chosen] = True
    found = find_listed(listed, read.path, genotypes)
    unknown = listed - found.keys()
    if not found:
        problem = no_variant_in_common(read.path, unknown, genotypes)
        raise InputError(f"{problem} The set's name must come first. {describe_detected_format(read.form)}")
    if unknown:
        report_unknown(read.path, unknown, genotypes)
    return {name: [x for x in numbers if chosen[x]] for name, numbers in found.items()}


def _refuse_too_many(path: Path, sizes: Iterable[int]) -> None:
    if (total := sum(sizes)) > MAX_SET_MEMBERS:
        raise InputError(
            f"{path}: its sets hold {total:,} variants in all, and the limit is {MAX_SET_MEMBERS:,}. "
            "Split the file, or choose variants with --extract."
        )
