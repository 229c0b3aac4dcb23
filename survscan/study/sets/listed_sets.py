"""Laying a user's file of sets over the chosen variants."""

import logging
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError, UsageError, examples, quoted
from survscan.io.results.sidecar_fingerprint import SET_NAMES, digest
from survscan.io.sets.set_definitions import ListedSets, RangeSets
from survscan.io.sets.set_formats import read_sets, taken_for
from survscan.io.tables.table_column import plain_spelling
from survscan.study.sets.listed_sets_listed import find_listed, no_annotations, with_annotations
from survscan.study.sets.variant_sets import Layout, VariantMap
from survscan.study.sets.variant_weights import GroupWeights
from survscan.study.variants.variant_selection import no_variant_in_common, report_unknown

log = logging.getLogger(__name__)

MOST_MEMBERS = 200_000_000  # of all sets together, whose numbers take 1.6 GB
_DATE = re.compile(r"\d\d?-(Feb|Mar|Apr|Sep|Oct|Nov|Dec)")


@dataclass(frozen=True)
class SetFile:
    path: Path
    form: str | None
    border: int | None  # base pairs
    annotations: tuple[str, ...] = ()
    takes_weights: bool = True

    @property
    def options(self) -> dict[str, object]:
        chosen = {"annotation": ",".join(sorted(set(self.annotations)))} if self.annotations else {}
        return {"sets": "a file", "border_kb": (self.border or 0) / 1000, **chosen}

    def lay_out(self, variants: VariantMap) -> Layout:
        """In the order of the file."""
        read, weights = read_sets(self.path, self.form), None
        log.info("%s sets in %s, read as --sets-format %s", f"{len(read.sets):,}", self.path, read.form)
        _warn_of_odd_names(self.path, read.sets)
        if isinstance(read, ListedSets):
            members, weights = self._listed(read, variants)
        elif self.annotations:
            raise no_annotations(self.path)
        else:
            members = _from_ranges(read, variants, self.border or 0)
        names, first_holder = list(read.sets), np.full(variants.genotypes.variant_count, -1)
        for number in reversed(range(len(names))):
            first_holder[members[number]] = number
        sizes = np.array([len(numbers) for numbers in members], np.int64)
        digests = {SET_NAMES: digest(names), "the sets' variants": digest(*members)}
        return Layout(lambda k: variants.labelled(names[k], members[k]), sizes, first_holder, digests, weights)

    def _listed(self, read: ListedSets, variants: VariantMap) -> tuple[list[Integers], GroupWeights | None]:
        if self.border is not None:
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


def _from_ranges(read: RangeSets, variants: VariantMap, border: int) -> list[Integers]:
    ranges = read.sets.values()
    named = dict.fromkeys(part.chromosome for own in ranges for part in own)
    if not any(key.isdecimal() or key in variants.chromosomes for key in map(variants.key, named)):
        own = dict.fromkeys(name for name, _ in variants.genotypes.chromosomes)
        raise InputError(
            f"{read.path}: the first column must be the chromosome, but it has {examples(named, 3)}, "
            f"and {variants.genotypes.variants_path} has {examples(own, 3)}. {taken_for(read.form)}"
        )
    if absent := [name for name in named if variants.key(name) not in variants.chromosomes]:
        log.info(
            "Chromosomes in %s that are not in %s: %s", read.path, variants.genotypes.variants_path, examples(absent)
        )
    views = [[variants.between(x.chromosome, x.start - border, x.end + border) for x in own] for own in ranges]
    _refuse_too_many(read.path, (len(part) for parts in views for part in parts))
    return list(map(np.concatenate, views))


def _find_chosen(read: ListedSets, variants: VariantMap) -> dict[bytes, list[int]]:
    """An ID stands for every variant that has it."""
    genotypes, listed = variants.genotypes, {name for names in read.sets.values() for name in names}
    chosen = np.zeros(genotypes.variant_count, bool)
    chosen[variants.chosen] = True
    found = find_listed(listed, read.path, genotypes)
    unknown = listed - found.keys()
    if not found:
        problem = no_variant_in_common(read.path, unknown, genotypes)
        raise InputError(f"{problem} The set's name must come first. {taken_for(read.form)}")
    if unknown:
        report_unknown(read.path, unknown, genotypes)
    return {name: [x for x in numbers if chosen[x]] for name, numbers in found.items()}


def _refuse_too_many(path: Path, sizes: Iterable[int]) -> None:
    if (total := sum(sizes)) > MOST_MEMBERS:
        raise InputError(
            f"{path}: its sets hold {total:,} variants in all, and the limit is {MOST_MEMBERS:,}. "
            "Split the file, or choose variants with --extract."
        )
