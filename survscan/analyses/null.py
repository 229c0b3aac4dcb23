"""`survscan null`: fit the null model and save it."""

import logging

from survscan.analyses.fitting import ModelToFit, null_model
from survscan.formats.null_file import write_null
from survscan.formats.output import Outputs
from survscan.formats.people import People
from survscan.formats.result_tables import null_table
from survscan.study.people import PeopleChoice

log = logging.getLogger(__name__)


def run_null(genotyped: People, choice: PeopleChoice, source: ModelToFit, outputs: Outputs) -> None:
    saved, table = outputs.file("null.npz"), outputs.table("null.tsv")
    fitted = null_model(genotyped, choice, source)
    write_null(saved, genotyped.take(fitted.positions), fitted.model)
    table.write(table.encode(null_table(fitted.model.estimates)))
    if outputs.piped:
        log.warning("with --out - only the table is written, and the model is not saved")
    else:
        log.info("Model: %s; estimates: %s", saved.name, table.name)
