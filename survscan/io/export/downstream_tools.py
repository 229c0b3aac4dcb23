"""The export formats for METAL, LDSC and PLINK's --clump. docs/export.md says what each program does with them."""

import logging
import math

import numpy as np

from survscan.io.export.export_format import (
    BASES,
    NO_ID,
    EffectSizeFormat,
    ExportColumns,
    ExportFormat,
    ExportSelection,
    chromosome_key,
    floored_p,
    keep_plain_text,
    keep_tested,
    lacks_id,
    p_values,
)
from survscan.io.text.cells import cell_lengths, consists_of, distinct_words, format_numbers, replace_cells, starts_with
from survscan.io.text.table_text import TextColumn

log = logging.getLogger(__name__)

# A standard error is widened only where P is below 0.05. At a larger P, BETA and the score are both near 0, and their
# ratio is noise.
_NOMINAL_NEG_LOG10_P = -math.log10(0.05)
_ROUNDING_ALLOWANCE = 1 + 1e-4  # BETA/SE may exceed |z| by this factor, as the table's numbers are rounded


class MetalFormat(EffectSizeFormat):
    """A table for meta-analysis with METAL, under its default column names."""

    takes_interaction = True  # swapping the alleles turns the sign of a product term too

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        spellings, spelling_of_row = distinct_words(rows.texts("CHR"))
        keys = [chromosome_key(spelling, self.table.karyotype) or "0" for spelling in spellings]
        chromosome = TextColumn.of(keys).take(spelling_of_row)
        self.keep_effects(selection)
        keep_plain_text(selection, "CHR", "EFFECT_ALLELE", "OTHER_ALLELE", "SNP")
        columns: ExportColumns = {
            "MARKER": _metal_marker_names(selection, chromosome),
            "CHROMOSOME": chromosome,
            "POSITION": rows.integers("POS"),
            "ALLELE1": rows.upper_case_texts("EFFECT_ALLELE"),
            "ALLELE2": rows.upper_case_texts("OTHER_ALLELE"),
            "FREQ": rows.number_texts("EAF"),
            "EFFECT": rows.number_texts("BETA"),
            "STDERR": _metal_standard_errors(selection),
            "PVALUE": floored_p(selection, 999, "METAL stops at a smaller one"),
            "N": rows.integers("N"),
            "N_EVENT": rows.number_texts("N_EVENT"),
        }
        if "INFO" in rows.columns:
            columns["INFO"] = rows.number_texts("INFO")
        return columns

    def finish(self, rows_written: int, out: str) -> None:
        self.warn_of_scale("EFFECT")
        if self.table.has_interaction:
            log.warning("EFFECT, STDERR and PVALUE are those of the product term of --interaction.")


def _metal_marker_names(selection: ExportSelection, chromosome: TextColumn) -> TextColumn:
    """The variants' IDs, with CHR:POS:ALLELE:ALLELE for those that have none.

    METAL would take all the variants named '.' for one. The alleles in a name are sorted, since studies differ in their
    effect allele.
    """
    rows = selection.rows
    ids = rows.texts("SNP")
    selection.leave_out(starts_with(ids, b"#"), "METAL takes an ID that starts with # for a comment")
    unnamed = lacks_id(rows)
    positions = rows.integers("POS")
    unplaced = (positions < 1) | starts_with(chromosome, b"0")
    selection.leave_out(unnamed & unplaced, "the variant has neither an ID nor a place")
    selection.note_change(unnamed, "the variant has no ID, and is named CHR:POS:ALLELE:ALLELE")

    unnamed_rows = np.flatnonzero(unnamed)
    unnamed_variants = zip(
        chromosome.take(unnamed_rows).to_list(),
        positions[unnamed_rows].tolist(),
        rows.upper_case_texts("EFFECT_ALLELE").take(unnamed_rows).to_list(),
        rows.upper_case_texts("OTHER_ALLELE").take(unnamed_rows).to_list(),
        strict=True,
    )
    names = [
        b"%b:%d:%b:%b" % (chromosome_name, position, min(effect, other), max(effect, other))
        for chromosome_name, position, effect, other in unnamed_variants
    ]
    return replace_cells(ids, unnamed, TextColumn.of([name.decode(errors="replace") for name in names]))


def _metal_standard_errors(selection: ExportSelection) -> TextColumn:
    """SE, but widened to |BETA| / |z| where BETA/SE is more significant than P. Here z is the normal score of P.

    METAL's SCHEME STDERR never reads P. Without this, the Wald test of a refit would bring back a false positive that
    the calibrated P is free of.
    """
    rows = selection.rows
    abs_beta = np.abs(rows.numbers("BETA"))
    abs_z = rows.abs_z_scores
    # The clip only avoids a division by 0: |z| is above 1 wherever P is below 0.05.
    least_se = abs_beta / _ROUNDING_ALLOWANCE / abs_z.clip(min=1)
    too_narrow = (rows.neg_log10_p > _NOMINAL_NEG_LOG10_P) & (least_se > rows.numbers("SE"))
    selection.note_change(too_narrow, "STDERR is widened, so that EFFECT/STDERR is no more significant than P")
    widened = format_numbers(abs_beta[too_narrow] / abs_z[too_narrow])
    return replace_cells(rows.number_texts("SE"), too_narrow, widened)


class LdscFormat(EffectSizeFormat):
    """A table for LDSC's munge_sumstats.py, under the column names that it knows."""

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        effect_allele = rows.upper_case_texts("EFFECT_ALLELE")
        other_allele = rows.upper_case_texts("OTHER_ALLELE")
        self.keep_effects(selection)
        selection.leave_out(lacks_id(rows), NO_ID)
        keep_plain_text(selection, "SNP")
        # LDSC drops other variants itself. They go first here, so that one which shares a SNP's ID does not have the
        # SNP left out as a duplicate.
        spelled_in_bases = consists_of(effect_allele, BASES) & consists_of(other_allele, BASES)
        is_snp = spelled_in_bases & (cell_lengths(effect_allele) + cell_lengths(other_allele) == 2)
        selection.leave_out(~is_snp, "the variant is not a SNP")
        columns: ExportColumns = {
            "SNP": rows.texts("SNP"),
            "A1": effect_allele,
            "A2": other_allele,
            "Z": np.copysign(rows.abs_z_scores, rows.numbers("BETA")),  # a refit's BETA/SE does not give its P
            "P": floored_p(selection, 300, "LDSC cannot read one below the range of a double"),
            "N": rows.integers("N"),
            "N_EVENT": rows.number_texts("N_EVENT"),
            "FRQ": rows.number_texts("EAF"),
        }
        if "INFO" in rows.columns:
            columns["INFO"] = rows.number_texts("INFO")
        return columns


class PlinkClumpFormat(ExportFormat):
    """A table for --clump, in PLINK 2 and in PLINK 1.9."""

    reads_genotypes = True

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        keep_tested(selection, ["OK", "INFINITE", "NOT_CONVERGED"])  # P is valid where only the estimate failed
        selection.leave_out(lacks_id(rows), NO_ID)
        keep_plain_text(selection, "SNP", "CHR", "EFFECT_ALLELE")
        return {
            "SNP": rows.texts("SNP"),
            "CHR": rows.texts("CHR"),
            "BP": rows.integers("POS"),
            "A1": rows.texts("EFFECT_ALLELE"),  # not put in upper case, since it must match the genotypes
            "P": p_values(selection),
        }
