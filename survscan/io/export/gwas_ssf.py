"""The GWAS Catalog's summary statistics format, GWAS-SSF 1.0."""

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

_X, _FEWEST_ROWS = 23, 100_000
_NUMBERS = {str(number): number for number in range(1, 25)} | {HUMAN.standard_name("MT"): 25}  # PLINK's 25 is XY
_MISSING = TextColumn.of(["#NA"])


class GwasSsfFormat(EffectSizeFormat):
    keyed_by_id = False

    def __init__(self, table: ResultFile) -> None:
        if (autosomes := table.karyotype.autosomes) != HUMAN.autosomes:
            raise InputError(f"{table.path}: its scan had --autosomes {autosomes}, and GWAS-SSF is for humans")
        super().__init__(table)
        self._chromosomes: set[int] = set()

    def columns(self, selection: ExportSelection) -> ExportColumns:
        rows = selection.rows
        chromosome, position = _chromosomes(rows), rows.integers("POS")
        effect, other = rows.upper_case_texts("EFFECT_ALLELE"), rows.upper_case_texts("OTHER_ALLELE")
        self.keep_effects(selection)
        selection.leave_out(chromosome == 0, "CHR is none of 1 to 22, X, Y, XY and MT")
        selection.leave_out(position < 1, "POS is below 1")
        selection.leave_out(
            ~(consists_of(effect, BASES) & consists_of(other, BASES)), "an allele is not spelled in ACGT"
        )
        self._chromosomes.update(np.unique(chromosome[selection.kept]).tolist())
        return {
            "chromosome": chromosome,
            "base_pair_location": position,
            "effect_allele": effect,
            "other_allele": other,
            "beta": rows.number_texts("BETA"),
            "standard_error": rows.number_texts("SE"),
            "effect_allele_frequency": rows.number_texts("EAF"),
            "p_value": p_values(selection),
            "neg_log_10_p_value": rows.number_texts("NEG_LOG10_P"),
            "rsid": _rs_ids(rows.texts("SNP")),
            "n": rows.integers("N"),
            **({"info": _info(selection)} if "INFO" in rows.columns else {}),
        }

    def finish(self, written: int, out: str) -> None:
        self.warn_of_scale("beta")
        lacking = [str(number) for number in range(1, _X) if number not in self._chromosomes]
        if lacking and self._chromosomes != {_X}:
            log.warning("The Catalog's validator wants every autosome. These have no row: %s.", " ".join(lacking))
        if written < _FEWEST_ROWS:
            log.warning("The Catalog's validator wants at least %s rows.", f"{_FEWEST_ROWS:,}")
        if out != STANDARD_OUTPUT and not out.endswith((".tsv", ".tsv.gz")):
            log.warning("The Catalog's validator wants a name that ends in .tsv or .tsv.gz.")


def _chromosomes(rows: ResultRows) -> Integers:
    """0 for one that has no number."""
    names, which = distinct_words(rows.texts("CHR"))
    return np.array([_NUMBERS.get(chromosome_key(name, HUMAN), 0) for name in names])[which]


def _rs_ids(ids: TextColumn) -> TextColumn:
    after_two = TextColumn(ids.buffer, ids.spans + np.array([2, 0]))
    return replace_cells(ids, ~(starts_with(ids, b"rs") & consists_of(after_two, b"0123456789")), _MISSING)


def _info(selection: ExportSelection) -> TextColumn:
    """An estimate of r² can stray from the range that the format allows."""
    info, cells = selection.rows.numbers("INFO"), selection.rows.texts("INFO")
    selection.note_change((info < 0) | (info > 1), "INFO is brought within 0 to 1")
    for where, word in (info < 0, TextColumn.of(["0"])), (info > 1, TextColumn.of(["1"])), (np.isnan(info), _MISSING):
        cells = replace_cells(cells, where, word)
    return cells
