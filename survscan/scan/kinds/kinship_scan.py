"""`survscan kinship`: write the related pairs, from a pedigree or from genotypes."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.genotypes.sample_files import read_parents
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.io.results.result_columns import SKIPPED_COLUMNS, empty_rows, named_rows, skipped_rows
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import TextColumn, format_header
from survscan.scan.kinds.king_pairs import RelatedPairs, king_pairs
from survscan.scan.summaries import count_codes, report_skipped
from survscan.scan.threads import Execution, map_in_order
from survscan.study.people.people_selection import PeopleChoice, RemainingPeople
from survscan.study.relatives.pedigree import pedigree_kinship
from survscan.study.variants.filters import SkipReason, VariantFilters
from survscan.study.variants.genotype_source import prepare_genotypes_for_tests
from survscan.study.variants.variant_selection import VariantChoice, choose_variants, chromosomes_of

log = logging.getLogger(__name__)

COLUMNS = ("#FID1", "IID1", "FID2", "IID2", "KINSHIP")
_ROWS_AT_A_TIME = 1 << 16
# As in KING, the limits lie between the degrees' kinships, on the log scale.
_DEGREES = ("more distant", "third degree", "second degree", "first degree", "duplicates or twins")
_DEGREE_LIMITS = 2.0 ** np.array([-4.5, -3.5, -2.5, -1.5])


@dataclass(frozen=True)
class KingVariants:
    """The variants to estimate from."""

    variants: VariantChoice
    filters: VariantFilters


def run_pedigree(fam: Path, choice: PeopleChoice, least: float, outputs: Outputs) -> None:
    table, named = outputs.table("kin0"), read_parents(fam)
    positions = _choose_people(named.people, choice)
    if set(named.fathers) | set(named.mothers) == {"0"}:
        log.warning("%s names no parents, so nobody is related. Kinship can come --from genotypes.", fam)
    found = pedigree_kinship(named, positions)
    if inbred := np.count_nonzero(found.self_kinship > 0.5):
        log.info("%s people are inbred, with coefficients up to %.4g", f"{inbred:,}", 2 * found.self_kinship.max() - 1)
    kept = found.kinship >= least
    pairs = RelatedPairs(found.first[kept], found.second[kept], found.kinship[kept])
    _write([pairs], named.people.take(positions), least, table, outputs)


def run_king(
    genotypes: GenotypeFile,
    choice: PeopleChoice,
    markers: KingVariants,
    least: float,
    outputs: Outputs,
    running: Execution,
) -> None:
    skipped, table = outputs.file("kinship.skipped.tsv"), outputs.table("kin0")
    genotypes = prepare_genotypes_for_tests(genotypes, markers.filters, "kinship")
    positions = _choose_people(genotypes.people, choice)
    sample = AnalysedPeople(positions, len(genotypes.people), np.zeros(len(positions), bool))
    chosen = choose_variants(genotypes, markers.variants, autosomes_only=True)
    variants = _filter(genotypes, chosen, sample, markers.filters, skipped, running)
    chromosomes = chromosomes_of(genotypes, variants)
    log.info("KING-robust kinship from %s variants on %s chromosomes", f"{len(variants):,}", len(chromosomes))
    if len(chromosomes) == 1:
        log.warning("all variants are on one chromosome, where relatives' sharing varies too much to give their degree")
    _write(
        king_pairs(genotypes, variants, sample, least, running), genotypes.people.take(positions), least, table, outputs
    )


def _choose_people(people: People, choice: PeopleChoice) -> Integers:
    roster = RemainingPeople(people)
    roster.apply_keep_and_remove(choice)
    if len(roster.positions) < 2:
        raise InputError(f"{people.source}: kinship needs two people, and only one is left")
    return roster.positions


def _filter(
    genotypes: GenotypeFile,
    chosen: Integers,
    sample: AnalysedPeople,
    filters: VariantFilters,
    skipped: OutputFile,
    running: Execution,
) -> Integers:
    def screen(numbers: Integers) -> tuple[Integers, bytes]:
        calls = genotypes.calls(numbers, sample)
        reasons = filters.skip_reasons(calls)
        if not len(failed := np.flatnonzero(reasons)):
            return reasons, b""
        variants = genotypes.variants(numbers[failed])
        return reasons, skipped.format_rows(
            [skipped_rows(variants, calls.take(failed), reasons[failed], SkipReason.__members__)]
        )

    skipped.write(format_header(SKIPPED_COLUMNS))
    blocks, parts = np.split(chosen, range(genotypes.block_size, len(chosen), genotypes.block_size)), []
    with running.progress(len(chosen), "variants") as advance:
        for part, left_out in map_in_order(screen, blocks, running.threads):
            skipped.write(left_out)
            parts.append(part)
            advance(len(part))
    reasons = np.concatenate(parts)
    report_skipped(count_codes("filter", SkipReason, reasons))
    if reasons.all():
        raise InputError(f"{genotypes.variants_path}: no variant is left after the filters, such as --mac and --maf")
    return chosen[reasons == SkipReason.NONE]


def _write(batches: Iterable[RelatedPairs], people: People, least: float, table: OutputFile, outputs: Outputs) -> None:
    # All four columns of IDs share one buffer, which is then copied once.
    ids, size = TextColumn.of([*people.written_fids, *people.iids]), len(people)
    outputs.start_kept_table(empty_rows(COLUMNS))
    degrees = np.zeros(len(_DEGREES), np.int64)
    table.write(table.encode(format_header(COLUMNS)))
    for pairs in batches:
        for start in range(0, len(pairs.first), _ROWS_AT_A_TIME):
            part = slice(start, start + _ROWS_AT_A_TIME)
            first, second, kinship = pairs.first[part], pairs.second[part], pairs.kinship[part]
            rows = named_rows(COLUMNS, [*map(ids.take, (first, first + size, second, second + size)), kinship])
            table.write(table.encode(table.format_rows([rows])))
            outputs.keep_rows(rows)
            degrees += np.bincount(np.searchsorted(_DEGREE_LIMITS, kinship), minlength=len(_DEGREES))
    kinds = ", ".join(f"{count:,} {name}" for name, count in zip(_DEGREES[::-1], degrees[::-1], strict=True) if count)
    log.info("%s pairs pass --min-kinship %g%s", f"{degrees.sum():,}", least, kinds and f". By their kinship: {kinds}")
    if table.stream:
        log.info("Results: %s", table.name)
