"""`survscan kinship`: write the related pairs of people, from a pedigree or from genotypes.

The table is OUT.kin0. Its KINSHIP is the kinship coefficient, which is 0.25 for full siblings.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.genotypes.sample_files import read_parents
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.io.results.result_columns import SKIPPED_COLUMNS, empty_rows, skipped_rows
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TableRows, TextColumn, format_header
from survscan.scan.kinds.king_pairs import RelatedPairs, king_pairs
from survscan.scan.summaries import count_codes, report_skipped
from survscan.scan.threads import Execution, map_in_order
from survscan.study.people.people_selection import PeopleChoice, RemainingPeople
from survscan.study.relatives.pedigree import pedigree_kinship
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.genotype_source import prepare_genotypes_for_tests
from survscan.study.variants.variant_selection import VariantChoice, choose_variants, chromosomes_of

log = logging.getLogger(__name__)

_KINSHIP_COLUMNS = ["#FID1", "IID1", "FID2", "IID2", "KINSHIP"]
# The pairs that are formatted at once, which bounds the memory that their text takes.
_ROWS_AT_A_TIME = 1 << 16
_DEGREES = ("more distant", "third degree", "second degree", "first degree", "duplicates or twins")
# As in KING, the limits lie halfway between the degrees' kinships on the log scale.
_DEGREE_LIMITS = 2.0 ** np.array([-4.5, -3.5, -2.5, -1.5])


@dataclass(frozen=True)
class KingVariants:
    """The variants to estimate kinship from: those of the chosen ones that are autosomal and pass the filters."""

    variants: VariantChoice
    filters: VariantFilters


def run_pedigree(fam: Path, choice: PeopleChoice, min_kinship: float, outputs: Outputs) -> None:
    """Write the related pairs whose kinship, by the parents that the file `fam` names, is at least `min_kinship`."""
    table = outputs.table("kin0")
    parents = read_parents(fam)
    positions = _choose_people(parents.people, choice)
    if set(parents.fathers) | set(parents.mothers) == {"0"}:
        log.warning("%s names no parents, so nobody is related. Kinship can come --from genotypes.", fam)
    pedigree = pedigree_kinship(parents, positions)
    # A person's kinship with themself is (1 + F) / 2, where F is the coefficient of inbreeding.
    inbred_count = np.count_nonzero(pedigree.self_kinship > 0.5)
    if inbred_count:
        max_inbreeding = 2 * pedigree.self_kinship.max() - 1
        log.info("%s people are inbred, with coefficients up to %.4g", f"{inbred_count:,}", max_inbreeding)
    kept = pedigree.kinship >= min_kinship
    pairs = RelatedPairs(pedigree.first[kept], pedigree.second[kept], pedigree.kinship[kept])
    _write_pairs([pairs], parents.people.take(positions), min_kinship, table, outputs)


def run_king(
    genotypes: GenotypeFile,
    choice: PeopleChoice,
    markers: KingVariants,
    min_kinship: float,
    outputs: Outputs,
    execution: Execution,
) -> None:
    """Write the pairs whose KING-robust estimate of kinship, from the `markers`, is at least `min_kinship`."""
    skipped_file = outputs.file("kinship.skipped.tsv")
    table = outputs.table("kin0")
    genotypes = prepare_genotypes_for_tests(genotypes, markers.filters, "kinship")
    positions = _choose_people(genotypes.people, choice)
    no_events = np.zeros(len(positions), bool)
    sample = AnalysedPeople(positions, len(genotypes.people), no_events)
    chosen = choose_variants(genotypes, markers.variants, autosomes_only=True, allow_empty_range=False)
    variants = _filter_variants(genotypes, chosen, sample, markers.filters, skipped_file, execution)
    chromosomes = chromosomes_of(genotypes, variants)
    log.info("KING-robust kinship from %s variants on %s chromosomes", f"{len(variants):,}", len(chromosomes))
    if len(chromosomes) == 1:
        log.warning("all variants are on one chromosome, where relatives' sharing varies too much to give their degree")
    pairs = king_pairs(genotypes, variants, sample, min_kinship, execution)
    _write_pairs(pairs, genotypes.people.take(positions), min_kinship, table, outputs)


def _choose_people(people: People, choice: PeopleChoice) -> Integers:
    remaining = RemainingPeople(people)
    remaining.apply_keep_and_remove(choice)
    if len(remaining.positions) < 2:
        raise InputError(f"{people.source}: kinship needs two people, and only one is left")
    return remaining.positions


class _FilteredBlock(NamedTuple):
    reasons: Integers  # the `SkipReason` of each variant
    skipped_text: bytes


def _filter_variants(
    genotypes: GenotypeFile,
    chosen: Integers,
    sample: AnalysedPeople,
    filters: VariantFilters,
    skipped_file: OutputFile,
    execution: Execution,
) -> Integers:
    """Return the numbers of the chosen variants that pass the filters, and list the others."""

    def filter_block(variant_numbers: Integers) -> _FilteredBlock:
        calls = genotypes.calls(variant_numbers, sample)
        reasons = filters.skip_reasons(calls)
        failed = np.flatnonzero(reasons)
        if not len(failed):
            return _FilteredBlock(reasons, b"")
        variants = genotypes.variants(variant_numbers[failed])
        rows = skipped_rows(variants, calls.take(failed), reasons[failed], SkipReason.__members__)
        return _FilteredBlock(reasons, skipped_file.format_rows([rows]))

    skipped_file.write(format_header(SKIPPED_COLUMNS))
    blocks = np.split(chosen, range(genotypes.block_size, len(chosen), genotypes.block_size))
    reasons_by_block = []
    with execution.progress(len(chosen), "variants") as advance:
        for block in map_in_order(filter_block, blocks, execution.threads):
            skipped_file.write(block.skipped_text)
            reasons_by_block.append(block.reasons)
            advance(len(block.reasons))
    reasons = np.concatenate(reasons_by_block)
    report_skipped(count_codes("filter", SkipReason, reasons))
    passed = reasons == SkipReason.NONE
    if not passed.any():
        raise InputError(f"{genotypes.variants_path}: no variant is left after the filters, such as --mac and --maf")
    return chosen[passed]


def _write_pairs(
    batches: Iterable[RelatedPairs], people: People, min_kinship: float, table: OutputFile, outputs: Outputs
) -> None:
    """Write the main table as the batches come, and log how many pairs there are of each degree."""
    # All four columns of IDs share one buffer, so that formatting copies it only once.
    ids = TextColumn.of([*people.written_fids, *people.iids])
    fids = ids.take(np.arange(len(people)))
    iids = ids.take(np.arange(len(people), len(ids)))
    pairs_by_degree = np.zeros(len(_DEGREES), np.int64)
    table.write(table.encode(format_header(_KINSHIP_COLUMNS)))
    outputs.start_kept_table(empty_rows(_KINSHIP_COLUMNS))
    for pairs in batches:
        for start in range(0, len(pairs.kinship), _ROWS_AT_A_TIME):
            run = slice(start, start + _ROWS_AT_A_TIME)
            rows = TableRows(
                {
                    "#FID1": fids.take(pairs.first[run]),
                    "IID1": iids.take(pairs.first[run]),
                    "FID2": fids.take(pairs.second[run]),
                    "IID2": iids.take(pairs.second[run]),
                    "KINSHIP": pairs.kinship[run],
                }
            )
            table.write(table.encode(table.format_rows([rows])))
            outputs.keep_rows(rows)
            degrees = np.searchsorted(_DEGREE_LIMITS, pairs.kinship[run])
            pairs_by_degree += np.bincount(degrees, minlength=len(_DEGREES))
    _report_degrees(pairs_by_degree, min_kinship)
    if table.stream:
        log.info("Results: %s", table.name)


def _report_degrees(pairs_by_degree: Integers, min_kinship: float) -> None:
    closest_first = zip(_DEGREES[::-1], pairs_by_degree[::-1], strict=True)
    counts = ", ".join(f"{count:,} {degree}" for degree, count in closest_first if count)
    breakdown = f". By their kinship: {counts}" if counts else ""
    log.info("%s pairs pass --min-kinship %g%s", f"{pairs_by_degree.sum():,}", min_kinship, breakdown)
