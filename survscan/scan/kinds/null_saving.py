"""`survscan null`: fit each endpoint's null model, and save it for the scans that take `--null`."""

import logging
from typing import NamedTuple, cast

import numpy as np

from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.null_file import write_null_model
from survscan.io.results.output_files import OutputFile, Outputs
from survscan.io.results.result_columns import NULL_COLUMNS, empty_rows, null_rows
from survscan.io.text.table_text import Exponentials, TextColumn, align_for_log, format_header, format_table
from survscan.models.interfaces import EventModel, NullModel
from survscan.scan.null_models import (
    ModelToFit,
    endpoint_name_of,
    endpoint_prefixes,
    fill_in_sexes,
    load_endpoints,
    write_weights,
)
from survscan.study.people.people_selection import PeopleChoice
from survscan.study.phenotypes.design import find_interaction_terms

log = logging.getLogger(__name__)


class _NullFiles(NamedTuple):
    model: OutputFile
    estimates: OutputFile


def run_null(genotypes: GenotypeFile, choice: PeopleChoice, source: ModelToFit, outputs: Outputs) -> None:
    """Write the model to OUT.null.npz, and its estimates, which are the main table, to OUT.null.tsv.

    With several endpoints, the files are OUT.EVENT.null.npz and so on.
    """
    prefixes = endpoint_prefixes(source)
    outputs.expect_tables(len(prefixes))
    # The files are opened first, so that a mistake in --out shows before any long read or fit.
    files_by_prefix = {
        prefix: _NullFiles(model=outputs.file(f"{prefix}null.npz"), estimates=outputs.table(f"{prefix}null.tsv"))
        for prefix in prefixes
    }
    fill_in_sexes(genotypes, choice, source)
    for prefix, endpoint in zip(prefixes, load_endpoints(genotypes, choice, source), strict=True):
        if source.phenotypes.interaction:  # refuse one that is no covariate here, and not in the scans
            find_interaction_terms(endpoint.data, source.phenotypes.interaction)
        write_weights(source, endpoint, outputs, "null")
        model = cast(NullModel, endpoint.fit_and_report(one_of_several=len(prefixes) > 1))
        _report_proportional_hazards(model)

        files = files_by_prefix[prefix]
        write_null_model(files.model, endpoint.people, model)
        rows = null_rows(model.estimates)
        text = format_header(NULL_COLUMNS) + files.estimates.format_rows([rows])
        files.estimates.write(files.estimates.encode(text))
        outputs.start_kept_table(empty_rows(NULL_COLUMNS), endpoint_name_of(prefix))
        outputs.keep_rows(rows, endpoint_name_of(prefix))
        if outputs.piped:
            log.warning("with --out - only the table is written, and the model is not saved")
        elif outputs.writes_files:
            log.info("Model: %s; estimates: %s", files.model.name, files.estimates.name)


def _report_proportional_hazards(model: NullModel) -> None:
    """Log each covariate's test of proportional hazards, if the model has such tests."""
    tests = model.proportional_hazards_tests() if isinstance(model, EventModel) else {}
    if tests:
        chisq, df, log_p = np.array(list(tests.values())).T
        covariates = TextColumn.of(list(tests))
        table = format_table({"COVARIATE": covariates, "CHISQ": chisq, "DF": df, "P": Exponentials(log_p)})
        log.info("Tests of proportional hazards; a covariate with a small P may suit --strata better:")
        log.info(align_for_log(table))
    elif model.data.terms and model.data.weight is not None:
        log.info("With weights there is no test of proportional hazards")
