"""A table for LDSC's munge_sumstats.py, under the column names that it knows."""

import numpy as np

from survscan.io.export.export_format import BASES, Columns, EffectExport, floored_p, keep_plain, lacks_id
from survscan.io.export.export_format_tally import Selection
from survscan.io.text.cells import lengths, made_of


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
