"""The sets in a user's file, matched to the chosen variants.

A file gives each set as ranges of positions, or as a list of variants. Listed variants may first be chosen by their
annotation. They are found by ID, or else by place, as `variant_lookup` does it.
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
from survscan.io.tables.variant_lists import has_several_ids
from survscan.study.sets.variant_sets import NO_SET, SetCollection, VariantsByPosition
from survscan.study.sets.variant_weights import SetFileWeights
from survscan.study.variants.variant_lookup import IdsWithCommas, describe_no_overlap, find_variants, report_unknown_ids

log = logging.getLogger(__name__)

MAX_SET_MEMBERS = 200_000_000  # of all sets together, whose numbers take 1.6 GB
_GENE_AS_DATE = re.compile(r"\d\d?-(Feb|Mar|Apr|Sep|Oct|Nov|Dec)")  # what a spreadsheet makes of SEPT2 or MARCH1


@dataclass(frozen=True)
class SetFile:
    """The source of the sets that a file defines."""

    path: Path
    file_format: str | None  # as `--sets-format` names it; None to detect it
    border_bp: int | None  # widens each range on both sides
    annotations: tuple[str, ...] = ()  # if any are given, only variants with one of them enter their sets
    takes_weights: bool = True  # whether the command would use weights in the file
    pools_every_variant: bool = False  # whether the command tests each set whole, with nothing to choose its variants

    @property
    def fingerprint_settings(self) -> dict[str, object]:
        settings: dict[str, object] = {"sets": "a file", "border_kb": (self.border_bp or 0) / 1000}
        if self.annotations:
            settings["annotation"] = ",".join(sorted(set(self.annotations)))
        return settings

    def build_sets(self, variants: VariantsByPosition) -> SetCollection:
        """Read the file, and number its sets in its order. A set with no chosen variant is kept, and is empty."""
        definitions = read_sets(self.path, self.file_format)
        names = list(definitions.sets)
        log.info("%s sets in %s, read as --sets-format %s", f"{len(names):,}", self.path, definitions.form)
        _warn_of_odd_set_names(self.path, names)
        if definitions.form == "regenie" and self.pools_every_variant:
            log.warning(
                "%s: REGENIE would choose among a set's variants by annotation and frequency, but here all are pooled, "
                "common and synonymous ones too. Choose with --max-maf or --extract.",
                self.path,
            )
        if isinstance(definitions, ListedSets):
            members, weights = self._members_of_lists(definitions, variants)
        elif self.annotations:
            raise _no_annotations_error(self.path)
        else:
            members = _members_of_ranges(definitions, variants, self.border_bp or 0)
            weights = None

        first_set_of_variant = np.full(variants.genotypes.variant_count, NO_SET)
        for number in reversed(range(len(names))):
            first_set_of_variant[members[number]] = number
        return SetCollection(
            get_set=lambda number: variants.make_set(names[number], members[number]),
            sizes=np.array([len(numbers) for numbers in members], np.int64),
            first_set_of_variant=first_set_of_variant,
            digests={SET_NAMES_KEY: digest(names), "the sets' variants": digest(*members)},
            weights=weights,
        )

    def _members_of_lists(
        self, listed: ListedSets, variants: VariantsByPosition
    ) -> tuple[list[Integers], SetFileWeights | None]:
        """The numbers of each set's chosen variants, and the file's weights if it has any."""
        if self.border_bp is not None:
            raise UsageError(f"--border-kb widens ranges, but {self.path} lists variants")
        if listed.weights and not self.takes_weights:
            log.warning("%s has weights, which play no part in this command", self.path)
        listed = _filter_by_annotation(listed, self.annotations)
        if listed.form == "regenie":  # whose commas part the IDs
            ids_with_commas = IdsWithCommas(variants.genotypes)
            listed = replace(listed, sets={name: ids_with_commas.rejoin(ids) for name, ids in listed.sets.items()})
        numbers_by_id = _find_chosen_variants(listed, variants)
        id_lists = listed.sets.values()
        _refuse_too_many_members(self.path, (len(numbers_by_id.get(name, ())) for ids in id_lists for name in ids))
        members = [
            np.array([number for name in ids for number in numbers_by_id.get(name, ())], np.int64) for ids in id_lists
        ]
        weights = SetFileWeights(listed, numbers_by_id) if listed.weights else None
        return members, weights


def _warn_of_odd_set_names(path: Path, names: Collection[str]) -> None:
    """Lines are joined into sets by name. So a slip splits a set, and a spreadsheet's 1-Mar joins MARC1 and MARCH1."""
    first_spellings: dict[str, str] = {}
    for name in names:
        first = first_spellings.setdefault(plain_spelling(name), name)
        if first != name:
            log.warning("%s: %s and %s count as two sets", path, quoted(first), quoted(name))
            break
    dates = [name for name in names if _GENE_AS_DATE.fullmatch(name)]
    if dates:
        log.warning("%s: a spreadsheet may have turned the names of genes into dates (%s)", path, examples(dates, 3))


def _refuse_too_many_members(path: Path, sizes: Iterable[int]) -> None:
    total = sum(sizes)
    if total > MAX_SET_MEMBERS:
        raise InputError(
            f"{path}: its sets hold {total:,} variants in all, and the limit is {MAX_SET_MEMBERS:,}. "
            "Split the file, or choose variants with --extract."
        )


def _members_of_ranges(definitions: RangeSets, variants: VariantsByPosition, border_bp: int) -> list[Integers]:
    """The numbers of the chosen variants in each set's ranges."""
    _check_range_chromosomes(definitions, variants)
    # These are views, which take no memory for their variants until they are joined.
    views_by_set = [
        [variants.between(span.chromosome, span.start - border_bp, span.end + border_bp) for span in ranges]
        for ranges in definitions.sets.values()
    ]
    _refuse_too_many_members(definitions.path, (len(view) for views in views_by_set for view in views))
    return [np.concatenate(views) for views in views_by_set]


def _check_range_chromosomes(definitions: RangeSets, variants: VariantsByPosition) -> None:
    """Refuse a file in which nothing looks like a chromosome, and log the chromosomes that the genotypes lack."""
    genotypes = variants.genotypes
    named = dict.fromkeys(span.chromosome for ranges in definitions.sets.values() for span in ranges)
    if not any(name.isdecimal() or name in variants.chromosomes for name in map(variants.standard_name, named)):
        genotyped = dict.fromkeys(name for name, _ in genotypes.chromosome_runs)
        raise InputError(
            f"{definitions.path}: the first column must be the chromosome, but it has {examples(named, 3)}, "
            f"and {genotypes.variants_path} has {examples(genotyped, 3)}. {describe_detected_format(definitions.form)}"
        )
    absent = [name for name in named if variants.standard_name(name) not in variants.chromosomes]
    if absent:
        log.info(
            "Chromosomes in %s that are not in %s: %s", definitions.path, genotypes.variants_path, examples(absent)
        )


def _filter_by_annotation(listed: ListedSets, wanted: tuple[str, ...]) -> ListedSets:
    """Keep the variants that have one of the `wanted` annotations, or all of them if none is wanted."""
    path = listed.path
    counts = Counter(annotation for annotations in listed.annotations.values() for annotation in annotations)
    available = examples(sorted(counts), 12)
    if not wanted:
        if counts:
            level = logging.WARNING if len(counts) > 1 else logging.INFO
            message = "%s: variants enter their sets whatever their annotation (%s). Choose with --annotation."
            log.log(level, message, path, available)
        return listed
    if not counts:
        raise _no_annotations_error(path)
    absent = [annotation for annotation in wanted if annotation not in counts]
    if absent:
        problem = f"{path}: no variant has --annotation {examples(absent)}. The annotations are {available}."
        if len(absent) == len(wanted):
            raise InputError(problem)
        log.warning("%s", problem)
    passing = sum(counts[annotation] for annotation in set(wanted))
    log.info("%s of the %s variants listed in %s pass --annotation", f"{passing:,}", f"{counts.total():,}", path)
    kept = {name: [annotation in wanted for annotation in listed.annotations.get(name, ())] for name in listed.sets}
    return replace(
        listed,
        sets={name: list(compress(ids, kept[name])) for name, ids in listed.sets.items()},
        annotations={name: list(compress(labels, kept[name])) for name, labels in listed.annotations.items()},
        weights={name: list(compress(weights, kept[name])) for name, weights in listed.weights.items()},
    )


def _no_annotations_error(path: Path) -> UsageError:
    return UsageError(f"--annotation needs a SAIGE group file with anno lines, and {path} has none")


def _find_chosen_variants(listed: ListedSets, variants: VariantsByPosition) -> dict[bytes, list[int]]:
    """The numbers of the chosen variants that each listed name stands for. An ID stands for all that have it."""
    genotypes = variants.genotypes
    names = {name for ids in listed.sets.values() for name in ids}
    numbers_by_id = _find_listed_names(names, listed.path, genotypes)
    unknown = names - numbers_by_id.keys()
    if not numbers_by_id:
        problem = describe_no_overlap(listed.path, unknown, genotypes)
        raise InputError(f"{problem} The set's name must come first. {describe_detected_format(listed.form)}")
    if unknown:
        report_unknown_ids(listed.path, unknown, genotypes)
    is_chosen = np.zeros(genotypes.variant_count, bool)
    is_chosen[variants.chosen] = True
    return {name: [number for number in numbers if is_chosen[number]] for name, numbers in numbers_by_id.items()}


def _find_listed_names(names: Collection[bytes], path: Path, genotypes: GenotypeFile) -> dict[bytes, list[int]]:
    """The numbers of the variants that each name stands for. Names that stand for none are left out."""
    # A name with commas may be several IDs by mistake. Its parts are looked up too, to tell.
    name_of_part = {part: name for name in names if b"," in name for part in name.split(b",")}
    found = find_variants(genotypes, {*names, *name_of_part}, path)
    found_only_in_part = [name for part, name in name_of_part.items() if part in found and name not in found]
    for name in sorted(found_only_in_part):
        text = name.decode()
        if has_several_ids(text):
            raise InputError(f"{path}: {quoted(text)} is several IDs. Give the set's name and one ID on each line.")
    return {name: found[name] for name in names if name in found}
