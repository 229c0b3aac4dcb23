"""`survscan null`."""

from typing import Annotated

import typer

from survscan.commands.options.model_options import ModelOptions, Perturbations
from survscan.commands.options.study_options import GenotypeOptions, PeopleOptions, RunOptions, option
from survscan.commands.sink import logged_run


def null(
    context: typer.Context,
    genotypes: GenotypeOptions,
    model: ModelOptions,
    people: PeopleOptions,
    running: RunOptions,
    interaction: Annotated[str | None, option("Design", "COL", "A covariate for assoc --interaction.")] = None,
    resamples: Perturbations = None,
) -> None:
    """Fit the null model once and save it, in OUT.null.npz and OUT.null.tsv.

    survscan null --bfile chr22 --pheno pheno.tsv --time age --event cancer --covar-name sex,PC1-PC10 --out fit
    """
    files, source = genotypes.source(), model.to_fit(running.seed, interaction, resamples)
    with logged_run(context, running.out, running.quiet, running.gzip) as outputs:
        from survscan.scan.kinds.null_saving import run_null

        run_null(files.open(), people.choice(), source, outputs)
