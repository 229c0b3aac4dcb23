"""`survscan null`: fit the null model and save it."""

import logging
from typing import cast

import numpy as np

from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.null_file import write_null_model
from survscan.io.results.output_files import Outputs
from survscan.io.results.result_columns import NULL_COLUMNS, empty_rows, null_rows
from survscan.io.text.table_text import Exponentials, TextColumn, align_for_log, format_header, format_table
from survscan.models.interfaces import EventModel, NullModel
from survscan.scan.null_models import ModelToFit, endpoint_prefixes, load_endpoints, write_weights
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.phenotypes.design import find_interaction_terms

log = logging.getLogger(__name__)


def run_null(genotypes: GenotypeFile, choice: PeopleChoice, source: ModelToFit, outputs: Outputs) -> None:
    prefixes = endpoint_prefixes(source)
    outputs.expect_tables(len(prefixes))
    files = [(outputs.file(f"{prefix}null.npz"), outputs.table(f"{prefix}null.tsv")) for prefix in prefixes]
    for cohort, prefix, (saved, table) in zip(load_endpoints(genotypes, choice, source), prefixes, files, strict=True):
        if source.phenotypes.interaction:
            find_interaction_terms(cohort.data, source.phenotypes.interaction)
        write_weights(source, cohort, outputs, "null")
        model = cast(NullModel, cohort.fitted(one_of_several=len(files) > 1))
        _report_drifts(model)
        write_null_model(saved, cohort.people, model)
        rows, endpoint = null_rows(model.estimates), prefix.removesuffix(".")
        table.write(table.encode(format_header(NULL_COLUMNS) + table.format_rows([rows])))
        outputs.start_kept_table(empty_rows(NULL_COLUMNS), endpoint)
        outputs.keep_rows(rows, endpoint)
        if outputs.piped:
            log.warning("with --out - only the table is written, and the model is not saved")
        elif outputs.writes_files:
            log.info("Model: %s; estimates: %s", saved.name, table.name)


def _report_drifts(model: NullModel) -> None:
    if isinstance(model, EventModel) and (drifts := model.proportional_hazards_tests()):
        chisq, df, log_p = np.array(list(drifts.values())).T
        table = format_table(
            {"COVARIATE": TextColumn.of(list(drifts)), "CHISQ": chisq, "DF": df, "P": Exponentials(log_p)}
        )
        log.info("Tests of proportional hazards; a covariate with a small P may suit --strata better:")
        log.info(align_for_log(table))
    elif model.data.terms and model.data.weight is not None:
        log.info("With weights there is no test of proportional hazards")
