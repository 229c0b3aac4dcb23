"""The variants that a file of sets lists: chosen by annotation, and found by ID or else by place and alleles."""

import logging
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from survscan.errors import InputError, UsageError, examples, quoted
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.sets.set_definitions import ListedSets
from survscan.io.tables.variant_lists_variant_names import Place, has_several_ids, place_of
from survscan.study.variants.variant_selection import find_variants

log = logging.getLogger(__name__)


def find_listed(names: Collection[bytes], path: Path, genotypes: GenotypeFile) -> dict[bytes, list[int]]:
    """The numbers of the variants that each name stands for. Names that stand for none are left out."""
    parts = {part: name for name in names if b"," in name for part in name.split(b",")}
    wanted = {*names, *parts}
    found = find_variants(genotypes, wanted)
    places = {name: place for name in wanted - found.keys() if (place := place_of(name.decode()))}
    found |= _by_place(places, path, genotypes) if places else {}
    for name in sorted(name for part, name in parts.items() if part in found and name not in found):
        if has_several_ids(shown := name.decode()):
            raise InputError(f"{path}: {quoted(shown)} is several IDs. Give the set's name and one ID on each line.")
    return {name: found[name] for name in names if name in found}


def _by_place(places: dict[bytes, Place], path: Path, genotypes: GenotypeFile) -> dict[bytes, list[int]]:
    """PLINK 1 may have swapped the alleles. But A:AT and AT:A can be two variants, an insertion and a deletion."""
    offered, found = _variants_at([place.position for place in places.values()], genotypes), {}
    swapped, doubtful = [], []
    for name, place in sorted(places.items()):
        place = place._replace(chromosome=genotypes.karyotype.key(place.chromosome))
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


def _variants_at(positions: list[int], genotypes: GenotypeFile) -> dict[Place, list[int]]:
    found, first, wanted = dict[Place, list[int]](), 0, np.unique(positions)
    for block in genotypes.all_variants():
        rows = np.flatnonzero(wanted[wanted.searchsorted(block.position) % len(wanted)] == block.position)
        own = block.take(rows)
        columns = (column.to_list() for column in (own.chromosome, own.other_allele, own.effect_allele))
        for row, position, *texts in zip(rows.tolist(), own.position.tolist(), *columns, strict=True):
            chromosome, *alleles = (text.decode(errors="replace").upper() for text in texts)
            found.setdefault(Place(genotypes.karyotype.key(chromosome), position, *alleles), []).append(first + row)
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
