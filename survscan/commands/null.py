"""`survscan null`: one fit of the null model, saved for later scans. The work is in `scan.kinds.null_saving`."""

from dataclasses import dataclass
from typing import Annotated

from survscan.commands.options.declarations import Option
from survscan.commands.options.model_options import ModelOptions, PerturbationsOption
from survscan.commands.options.run_options import RunOptions
from survscan.commands.options.study_options import GenotypeOptions, PeopleOptions
from survscan.commands.sink import Sink


@dataclass(frozen=True)
class NullSettings:
    """Fit the null model once and save it, in OUT.null.npz and OUT.null.tsv.

    survscan null --bfile chr22 --pheno pheno.tsv --time age --event cancer --covar-name sex,PC1-PC10 --out fit
    """

    genotypes: GenotypeOptions
    model: ModelOptions
    people: PeopleOptions
    running: RunOptions
    interaction: Annotated[str | None, Option("Design", "COL", "A covariate for assoc --interaction.")] = None
    resamples: PerturbationsOption = None


def run(settings: NullSettings, sink: Sink) -> None:
    running = settings.running
    genotypes = settings.genotypes.genotype_source()
    model = settings.model.model_to_fit(running.seed, settings.interaction, settings.resamples)

    from survscan.scan.kinds.null_saving import run_null

    with sink.open(running.out, "null", running.quiet, running.gzip) as outputs:
        run_null(genotypes.open(), settings.people.people_choice(), model, outputs)
