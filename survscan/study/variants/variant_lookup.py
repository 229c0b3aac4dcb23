"""Finding the variants that a user names.

A name is first taken as an ID. If no variant has that ID, and it spells a place, such as 7:117559590:A:G, it stands for
the variants with that position and those alleles. A variant's number is its place in the genotype file, counted from 0.
"""

import logging
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from survscan.errors import InputError, examples, quoted
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.tables.variant_lists import VariantSite, parse_variant_sites
from survscan.study.variants.variant_naming import places_of

log = logging.getLogger(__name__)


def find_variants(genotypes: GenotypeFile, names: Collection[bytes], source: Path | str) -> dict[bytes, list[int]]:
    """The numbers of the variants that each name stands for. Names that stand for none are left out, and so is ".".

    `source` is the file or the option that has the names.
    """
    found: dict[bytes, list[int]] = {}
    all_ids = (name for block in genotypes.all_variants() for name in block.name.to_list())
    for number, name in enumerate(all_ids):
        if name in names and name != b".":
            found.setdefault(name, []).append(number)
    return found | find_by_place(genotypes, (name for name in names if name not in found), source)


def find_unique_variants(
    genotypes: GenotypeFile, names: Sequence[str], option: str, advice: str = "", each_allele: bool = False
) -> dict[str, int]:
    """The number of the variant that each name stands for, in the order of `names`. Each must stand for just one.

    `option` is where the user gave the names, and `advice` ends the message for one that is not found. With
    `each_allele`, a name such as 7:1000:A:C,G may stand for a variant for each ALT allele, and their places are keys.
    """
    found = find_variants(genotypes, {name.encode() for name in names}, option)
    path = genotypes.variants_path
    unique = {}
    for name in names:
        numbers = found.get(name.encode(), [])
        if not numbers:
            kind = "ID or place" if parse_variant_sites(name) else "ID"
            raise InputError(f"{path}: no variant has the {kind} {quoted(name)} of {option}.{advice}")
        if len(numbers) == 1:
            unique[name] = numbers[0]
            continue
        labels = genotypes.variants(np.array(numbers))
        places = [place.decode(errors="replace") for place in places_of(labels).to_list()]
        places_differ = len(set(places)) == len(places)
        if each_allele and places_differ and len(places) <= len(parse_variant_sites(name)):
            unique.update(zip(places, numbers, strict=True))
            continue
        way_out = f"Name one by its place: {examples(places, 3)}" if places_differ else "Give each an ID of its own"
        raise InputError(
            f"{path}: {len(numbers)} variants have the ID {quoted(name)}, so {option} cannot tell which. {way_out}."
        )
    return unique


class IdsWithCommas:
    """The IDs of a genotype file that have a comma, by which a list that was split at every comma is mended."""

    def __init__(self, genotypes: GenotypeFile) -> None:
        self._ids = {name for block in genotypes.all_variants() for name in block.name.to_list() if b"," in name}
        self._first_items = {name.partition(b",")[0] for name in self._ids}
        self._most_items = 1 + max((name.count(b",") for name in self._ids), default=0)
        # Items that are IDs themselves stay apart.
        items = {item for name in self._ids for item in name.split(b",")}
        blocks = genotypes.all_variants() if items else ()
        self._whole_items = {name for block in blocks for name in items.intersection(block.name.to_list())}

    def rejoin(self, items: list[bytes]) -> list[bytes]:
        """The list, with each run of items that spells such an ID as one name."""
        if self._first_items.isdisjoint(items):
            return items
        names = []
        start = 0
        while start < len(items):
            runs = (items[start : start + length] for length in range(self._most_items, 1, -1))
            run = next(filter(self._is_one_id, runs), [items[start]])
            names.append(b",".join(run))
            start += len(run)
        return names

    def _is_one_id(self, items: list[bytes]) -> bool:
        return b",".join(items) in self._ids and not self._whole_items.issuperset(items)


def find_by_place(genotypes: GenotypeFile, names: Iterable[bytes], source: Path | str) -> dict[bytes, list[int]]:
    """The numbers of the variants with each name's position and alleles, for `names` that are no variant's ID.

    PLINK 1 may have swapped the alleles, so alleles of one length match in either order. Those of an indel do not,
    since A:AT and AT:A can be two variants, an insertion and a deletion.
    """
    sites_by_name = _sites_of_names(names, genotypes)
    if not sites_by_name:
        return {}
    positions = [sites[0].position for sites in sites_by_name.values()]
    numbers_by_site = _sites_at_positions(positions, genotypes)
    found = {}
    swapped_names = set()
    swapped_indels = []
    for name, sites in sorted(sites_by_name.items()):
        numbers = []
        for site in sites:
            swapped = site._replace(reference=site.alternative, alternative=site.reference)
            if site in numbers_by_site:
                numbers += numbers_by_site[site]
            elif swapped in numbers_by_site and len(site.reference) == len(site.alternative):
                numbers += numbers_by_site[swapped]
                swapped_names.add(name)
            elif swapped in numbers_by_site:
                swapped_indels.append(name)
        if numbers:
            found[name] = sorted(numbers)
    if found:
        log.info(
            "%s variants of %s are found by place and alleles (%s), %s of them with the alleles swapped",
            f"{len(found):,}",
            source,
            _example_ids(list(found)),
            f"{len(swapped_names):,}",
        )
    if swapped_indels:
        log.warning(
            "%s indels of %s are left out, as %s has their alleles the other way round (%s)",
            f"{len(swapped_indels):,}",
            source,
            genotypes.variants_path,
            _example_ids(swapped_indels),
        )
    return found


def _sites_of_names(names: Iterable[bytes], genotypes: GenotypeFile) -> dict[bytes, list[VariantSite]]:
    """The sites that names spell, under the standard names of their chromosomes.

    One list often serves every chromosome's file, so the names on other chromosomes are passed over unparsed.
    """
    standard_name = cache(genotypes.karyotype.standard_name)
    chromosomes = {standard_name(name) for name, _ in genotypes.chromosome_runs}
    sites_by_name = {}
    for name in names:
        text = name.decode(errors="replace")
        start, colon, _ = text.partition(":")
        if "_" not in start and (not colon or standard_name(start) not in chromosomes):
            continue
        sites = [site._replace(chromosome=standard_name(site.chromosome)) for site in parse_variant_sites(text)]
        if sites:
            sites_by_name[name] = sites
    return sites_by_name


def _sites_at_positions(positions: list[int], genotypes: GenotypeFile) -> dict[VariantSite, list[int]]:
    """The numbers of the variants at these positions, on any chromosome, by their sites in upper case."""
    wanted = np.unique(positions)
    numbers_by_site: dict[VariantSite, list[int]] = {}
    block_start = 0
    for block in genotypes.all_variants():
        next_wanted = wanted[wanted.searchsorted(block.position) % len(wanted)]  # the first, for any beyond the last
        rows = np.flatnonzero(next_wanted == block.position)
        labels = block.take(rows)
        text_columns = [column.to_list() for column in (labels.chromosome, labels.other_allele, labels.effect_allele)]
        for row, position, *texts in zip(rows.tolist(), labels.position.tolist(), *text_columns, strict=True):
            chromosome, reference, alternative = (text.decode(errors="replace").upper() for text in texts)
            site = VariantSite(genotypes.karyotype.standard_name(chromosome), position, reference, alternative)
            numbers_by_site.setdefault(site, []).append(block_start + row)
        block_start += len(block)
    return numbers_by_site


def describe_no_overlap(path: Path, listed: Collection[bytes], genotypes: GenotypeFile) -> str:
    """The message for a file whose `listed` IDs are all unknown, with examples from it and from the genotypes."""
    first_ids = genotypes.variants(np.arange(min(4, genotypes.variant_count))).name.to_list()
    return (
        f"{path}: no variant here is in {genotypes.variants_path}. "
        f"This file has {_example_ids(sorted(listed)) or 'no IDs'}, and that one {_example_ids(first_ids)}."
    )


def report_unknown_ids(path: Path, unknown: Collection[bytes], genotypes: GenotypeFile) -> None:
    """Log the IDs in the file at `path` that no variant has."""
    ids = _example_ids(sorted(unknown))
    log.info("%s IDs in %s are not in %s (%s)", f"{len(unknown):,}", path, genotypes.variants_path, ids)


def _example_ids(names: list[bytes]) -> str:
    return examples((name.decode(errors="replace") for name in names), 3)
