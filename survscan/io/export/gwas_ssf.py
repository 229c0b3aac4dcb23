"""The export to the GWAS Catalog's summary statistics format, GWAS-SSF 1.0."""

import logging

import numpy as np

from survscan.arrays import Integers
from survscan.errors import InputError
from survscan.io.export.export_format import (
    BASES,
    EffectSizeFormat,
    ExportColumns,
    ExportSelection,
    chromosome_key,
    p_values,
)
from survscan.io.genotypes.chromosomes import HUMAN
from survscan.io.results.output_files import STANDARD_OUTPUT
from survscan.io.results.result_file import ResultFile
from survscan.io.results.result_rows import ResultRows
from survscan.io.text.cells import consists_of, distinct_words, replace_cells, starts_with
from survscan.io.text.table_text import TextColumn

log = logging.getLogger(__name__)

# The format's number for each of PLINK's. They agree up to 24, which is Y. The format's 25 is MT, and PLINK's is XY.
_CHROMOSOME_NUMBERS = {str(number): number for number in range(1, 25)} | {HUMAN.standard_name("MT"): 25}
_X_CHROMOSOME = 23
_MIN_ROWS = 100_000  # the fewest that the Catalog's validator accepts
_MISSING = TextColumn.of(["#NA"])  # the format's missing value


class GwasSsfFormat(EffectSizeFormat):
    """A table for submission to the GWAS Catalog, which knows a variant by its position and alleles."""

    keyed_by_id = False

    def __init__(self, table: ResultFile) -> None:
        autosomes = table.karyotype.autosomes
        if autosomes != HUMAN.autosomes:
            raise InputError(f"{table.path}: its scan had --autosomes {autosomes}, and GWAS-SSF is for humans")
        super().__init__(table)
        self._chromosomes_written: set[int] = set()

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        chromosome = _chromosome_numbers(rows)
        position = rows.integers("POS")
        effect_allele = rows.upper_case_texts("EFFECT_ALLELE")
        other_allele = rows.upper_case_texts("OTHER_ALLELE")
        self.keep_effects(selection)
        selection.leave_out(chromosome == 0, "CHR is none of 1 to 22, X, Y, XY and MT")
        selection.leave_out(position < 1, "POS is below 1")
        spelled_in_bases = consists_of(effect_allele, BASES) & consists_of(other_allele, BASES)
        selection.leave_out(~spelled_in_bases, "an allele is not spelled in ACGT")
        self._chromosomes_written.update(np.unique(chromosome[selection.kept]).tolist())
        columns: ExportColumns = {
            "chromosome": chromosome,
            "base_pair_location": position,
            "effect_allele": effect_allele,
            "other_allele": other_allele,
            "beta": rows.number_texts("BETA"),
            "standard_error": rows.number_texts("SE"),
            "effect_allele_frequency": rows.number_texts("EAF"),
            "p_value": p_values(selection),
            "neg_log_10_p_value": rows.number_texts("NEG_LOG10_P"),
            "rsid": _rs_ids(rows.texts("SNP")),
            "n": rows.integers("N"),
        }
        if "INFO" in rows.columns:
            columns["info"] = _clipped_info(selection)
        return columns

    def finish(self, rows_written: int, out: str) -> None:
        self.warn_of_scale("beta")
        missing_autosomes = [str(k) for k in range(1, _X_CHROMOSOME) if k not in self._chromosomes_written]
        only_x = self._chromosomes_written == {_X_CHROMOSOME}  # which the validator accepts
        if missing_autosomes and not only_x:
            log.warning(
                "The Catalog's validator wants every autosome. These have no row: %s.", " ".join(missing_autosomes)
            )
        if rows_written < _MIN_ROWS:
            log.warning("The Catalog's validator wants at least %s rows.", f"{_MIN_ROWS:,}")
        if out != STANDARD_OUTPUT and not out.endswith((".tsv", ".tsv.gz")):
            log.warning("The Catalog's validator wants a name that ends in .tsv or .tsv.gz.")


def _chromosome_numbers(rows: ResultRows) -> Integers:
    """The format's number for each row's chromosome, or 0 if it has none."""
    spellings, spelling_of_row = distinct_words(rows.texts("CHR"))
    numbers = [_CHROMOSOME_NUMBERS.get(chromosome_key(spelling, HUMAN), 0) for spelling in spellings]
    return np.array(numbers)[spelling_of_row]


def _rs_ids(ids: TextColumn) -> TextColumn:
    """The IDs that are rs followed by digits, and the missing value for the others."""
    after_prefix = TextColumn(ids.buffer, ids.spans + np.array([len(b"rs"), 0]))
    is_rs_id = starts_with(ids, b"rs") & consists_of(after_prefix, b"0123456789")
    return replace_cells(ids, ~is_rs_id, _MISSING)


def _clipped_info(selection: ExportSelection) -> TextColumn:
    """INFO, brought within 0 to 1. It is an estimate of r², and can stray from the range that the format allows."""
    info = selection.rows.numbers("INFO")
    selection.note_change((info < 0) | (info > 1), "INFO is brought within 0 to 1")
    cells = selection.rows.texts("INFO")
    cells = replace_cells(cells, info < 0, TextColumn.of(["0"]))
    cells = replace_cells(cells, info > 1, TextColumn.of(["1"]))
    return replace_cells(cells, np.isnan(info), _MISSING)
