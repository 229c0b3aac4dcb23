"""A table for --clump, in PLINK 2 and in PLINK 1.9."""

from survscan.io.export.export_format import Columns, Export, keep_plain, keep_tested, lacks_id, p_values
from survscan.io.export.export_format_tally import Selection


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
