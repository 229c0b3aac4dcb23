"""A table for METAL, under its default column names.

A table for LDSC's munge_sumstats.py, under the column names that it knows.

A table for --clump, in PLINK 2 and in PLINK 1.9.
"""

import logging
import math

import numpy as np

from survscan.io.export.export_format import (
    BASES,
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

_NOMINAL = -math.log10(0.05)  # above this P, BETA and the score are both near 0, and their ratio is noise
_ROUNDING = 1 + 1e-4


class MetalFormat(EffectSizeFormat):
    takes_interaction = True  # swapping the alleles turns the sign of a product too

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        names, which = distinct_words(rows.texts("CHR"))
        chromosome = TextColumn.of([chromosome_key(name, self.table.karyotype) or "0" for name in names]).take(which)
        self.keep_effects(selection)
        keep_plain_text(selection, "CHR", "EFFECT_ALLELE", "OTHER_ALLELE", "SNP")
        return {
            "MARKER": _markers(selection, chromosome),
            "CHROMOSOME": chromosome,
            "POSITION": rows.integers("POS"),
            "ALLELE1": rows.upper_case_texts("EFFECT_ALLELE"),
            "ALLELE2": rows.upper_case_texts("OTHER_ALLELE"),
            "FREQ": rows.number_texts("EAF"),
            "EFFECT": rows.number_texts("BETA"),
            "STDERR": _standard_errors(selection),
            "PVALUE": floored_p(selection, 999, "METAL stops at a smaller one"),
            "N": rows.integers("N"),
            "N_EVENT": rows.number_texts("N_EVENT"),
            **({"INFO": rows.number_texts("INFO")} if "INFO" in rows.columns else {}),
        }

    def finish(self, written: int, out: str) -> None:
        self.warn_of_scale("EFFECT")
        if self.table.has_interaction:
            log.warning("EFFECT, STDERR and PVALUE are those of the product term of --interaction.")


def _markers(selection: ExportSelection, chromosome: TextColumn) -> TextColumn:
    """METAL would take all variants named '.' for one. Alleles are sorted, as studies differ in their effect allele."""
    rows, ids = selection.rows, selection.rows.texts("SNP")
    selection.leave_out(starts_with(ids, b"#"), "METAL takes an ID that starts with # for a comment")
    unnamed, position = lacks_id(rows), rows.integers("POS")
    unplaced = (position < 1) | starts_with(chromosome, b"0")
    selection.leave_out(unnamed & unplaced, "the variant has neither an ID nor a place")
    selection.note_change(unnamed, "the variant has no ID, and is named CHR:POS:ALLELE:ALLELE")
    chosen = np.flatnonzero(unnamed)
    columns = chromosome, rows.upper_case_texts("EFFECT_ALLELE"), rows.upper_case_texts("OTHER_ALLELE")
    parts = zip(position[chosen].tolist(), *(column.take(chosen).to_list() for column in columns), strict=True)
    names = [b"%b:%d:%b:%b" % (name, at, min(a, b), max(a, b)) for at, name, a, b in parts]
    return replace_cells(ids, unnamed, TextColumn.of([name.decode(errors="replace") for name in names]))


def _standard_errors(selection: ExportSelection) -> TextColumn:
    """SCHEME STDERR never reads P, and a refit's Wald test would bring back a false positive that P is free of."""
    rows = selection.rows
    size = np.abs(rows.numbers("BETA"))
    narrow = (rows.neg_log10_p > _NOMINAL) & (size / _ROUNDING / rows.abs_z_scores.clip(min=1) > rows.numbers("SE"))
    selection.note_change(narrow, "STDERR is widened, so that EFFECT/STDERR is no more significant than P")
    return replace_cells(rows.number_texts("SE"), narrow, format_numbers(size[narrow] / rows.abs_z_scores[narrow]))


class LdscFormat(EffectSizeFormat):
    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        effect, other = rows.upper_case_texts("EFFECT_ALLELE"), rows.upper_case_texts("OTHER_ALLELE")
        self.keep_effects(selection)
        selection.leave_out(lacks_id(rows), "the variant has no ID")
        keep_plain_text(selection, "SNP")
        # LDSC drops these too, but here they must not cost a SNP its place by sharing its ID.
        single = (
            consists_of(effect, BASES) & consists_of(other, BASES) & (cell_lengths(effect) + cell_lengths(other) == 2)
        )
        selection.leave_out(~single, "the variant is not a SNP")
        return {
            "SNP": rows.texts("SNP"),
            "A1": effect,
            "A2": other,
            "Z": np.copysign(rows.abs_z_scores, rows.numbers("BETA")),  # a refit's BETA/SE does not give its P
            "P": floored_p(selection, 300, "LDSC cannot read one below the range of a double"),
            "N": rows.integers("N"),
            "N_EVENT": rows.number_texts("N_EVENT"),
            "FRQ": rows.number_texts("EAF"),
            **({"INFO": rows.number_texts("INFO")} if "INFO" in rows.columns else {}),
        }


class PlinkClumpFormat(ExportFormat):
    reads_genotypes = True

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        keep_tested(selection, ["OK", "INFINITE", "NOT_CONVERGED"])  # a P stands where only the estimate failed
        selection.leave_out(lacks_id(rows), "the variant has no ID")
        keep_plain_text(selection, "SNP", "CHR", "EFFECT_ALLELE")
        return {
            "SNP": rows.texts("SNP"),
            "CHR": rows.texts("CHR"),
            "BP": rows.integers("POS"),
            "A1": rows.texts("EFFECT_ALLELE"),  # in its own case, to match the genotypes
            "P": p_values(selection),
        }
