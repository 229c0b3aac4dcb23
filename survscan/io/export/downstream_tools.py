"""A table for METAL, under its default column names.

A table for LDSC's munge_sumstats.py, under the column names that it knows.

A table for --clump, in PLINK 2 and in PLINK 1.9.
"""

import logging
import math

import numpy as np

from survscan.io.export.export_format import (
    BASES,
    Columns,
    EffectExport,
    Export,
    Selection,
    chromosome_key,
    floored_p,
    keep_plain,
    keep_tested,
    lacks_id,
    p_values,
)
from survscan.io.text.cells import as_texts, distinct, lengths, made_of, replaced, starts_with
from survscan.io.text.table_text import Texts

log = logging.getLogger(__name__)

_NOMINAL = -math.log10(0.05)  # above this P, BETA and the score are both near 0, and their ratio is noise
_ROUNDING = 1 + 1e-4


class Metal(EffectExport):
    takes_interaction = True  # swapping the alleles turns the sign of a product too

    def columns(self, selection: Selection) -> Columns:
        rows = selection.rows
        names, which = distinct(rows.texts("CHR"))
        chromosome = Texts.of([chromosome_key(name, self.table.karyotype) or "0" for name in names]).take(which)
        self.keep_effects(selection)
        keep_plain(selection, "CHR", "EFFECT_ALLELE", "OTHER_ALLELE", "SNP")
        return {
            "MARKER": _markers(selection, chromosome),
            "CHROMOSOME": chromosome,
            "POSITION": rows.counts("POS"),
            "ALLELE1": rows.capitals("EFFECT_ALLELE"),
            "ALLELE2": rows.capitals("OTHER_ALLELE"),
            "FREQ": rows.figures("EAF"),
            "EFFECT": rows.figures("BETA"),
            "STDERR": _standard_errors(selection),
            "PVALUE": floored_p(selection, 999, "METAL stops at a smaller one"),
            "N": rows.counts("N"),
            "N_EVENT": rows.figures("N_EVENT"),
            **({"INFO": rows.figures("INFO")} if "INFO" in rows.columns else {}),
        }

    def finish(self, written: int, out: str) -> None:
        self.warn_of_scale("EFFECT")
        if self.table.has_interaction:
            log.warning("EFFECT, STDERR and PVALUE are those of the product term of --interaction.")


def _markers(selection: Selection, chromosome: Texts) -> Texts:
    """METAL would take all variants named '.' for one. Alleles are sorted, as studies differ in their effect allele."""
    rows, ids = selection.rows, selection.rows.texts("SNP")
    selection.leave_out(starts_with(ids, b"#"), "METAL takes an ID that starts with # for a comment")
    unnamed, position = lacks_id(rows), rows.counts("POS")
    unplaced = (position < 1) | starts_with(chromosome, b"0")
    selection.leave_out(unnamed & unplaced, "the variant has neither an ID nor a place")
    selection.note_change(unnamed, "the variant has no ID, and is named CHR:POS:ALLELE:ALLELE")
    chosen = np.flatnonzero(unnamed)
    columns = chromosome, rows.capitals("EFFECT_ALLELE"), rows.capitals("OTHER_ALLELE")
    parts = zip(position[chosen].tolist(), *(column.take(chosen).to_list() for column in columns), strict=True)
    names = [b"%b:%d:%b:%b" % (name, at, min(a, b), max(a, b)) for at, name, a, b in parts]
    return replaced(ids, unnamed, Texts.of([name.decode(errors="replace") for name in names]))


def _standard_errors(selection: Selection) -> Texts:
    """SCHEME STDERR never reads P, and a refit's Wald test would bring back a false positive that P is free of."""
    rows = selection.rows
    size = np.abs(rows.numbers("BETA"))
    narrow = (rows.neg_log10_p > _NOMINAL) & (size / _ROUNDING / rows.deviates.clip(min=1) > rows.numbers("SE"))
    selection.note_change(narrow, "STDERR is widened, so that EFFECT/STDERR is no more significant than P")
    return replaced(rows.figures("SE"), narrow, as_texts(size[narrow] / rows.deviates[narrow]))


class Ldsc(EffectExport):
    def columns(self, selection: Selection) -> Columns:
        rows = selection.rows
        effect, other = rows.capitals("EFFECT_ALLELE"), rows.capitals("OTHER_ALLELE")
        self.keep_effects(selection)
        selection.leave_out(lacks_id(rows), "the variant has no ID")
        keep_plain(selection, "SNP")
        # LDSC drops these too, but here they must not cost a SNP its place by sharing its ID.
        single = made_of(effect, BASES) & made_of(other, BASES) & (lengths(effect) + lengths(other) == 2)
        selection.leave_out(~single, "the variant is not a SNP")
        return {
            "SNP": rows.texts("SNP"),
            "A1": effect,
            "A2": other,
            "Z": np.copysign(rows.deviates, rows.numbers("BETA")),  # a refit's BETA/SE does not give its P
            "P": floored_p(selection, 300, "LDSC cannot read one below the range of a double"),
            "N": rows.counts("N"),
            "N_EVENT": rows.figures("N_EVENT"),
            "FRQ": rows.figures("EAF"),
            **({"INFO": rows.figures("INFO")} if "INFO" in rows.columns else {}),
        }


class Plink(Export):
    reads_genotypes = True

    def columns(self, selection: Selection) -> Columns:
        rows = selection.rows
        keep_tested(selection, ["OK", "INFINITE", "NOT_CONVERGED"])  # a P stands where only the estimate failed
        selection.leave_out(lacks_id(rows), "the variant has no ID")
        keep_plain(selection, "SNP", "CHR", "EFFECT_ALLELE")
        return {
            "SNP": rows.texts("SNP"),
            "CHR": rows.texts("CHR"),
            "BP": rows.counts("POS"),
            "A1": rows.texts("EFFECT_ALLELE"),  # in its own case, to match the genotypes
            "P": p_values(selection),
        }
