"""`survscan assoc`."""

import typer

from survscan.commands.options.model_options import ModelOptions, Perturbations
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    PeopleOptions,
    RunOptions,
    VariantOptions,
)
from survscan.commands.options.variant_options import VariantTestOptions
from survscan.commands.scan_request import PartOptions, ScanCall


def assoc(
    context: typer.Context,
    genotypes: GenotypeOptions,
    model: ModelOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: FilterOptions,
    testing: VariantTestOptions,
    running: RunOptions,
    parts: PartOptions,
    resamples: Perturbations = None,
) -> ScanCall:
    """Test each variant, and write OUT.assoc.tsv.

    survscan assoc --bfile cohort --pheno pheno.tsv --time age --event cancer --covar-name sex,PC1-PC10 --out run
    """
    files = genotypes.source()
    source = model.or_saved(testing.null, running.seed, testing.interaction, resamples)
    from survscan.scan.kinds.variant_scan import VariantScan

    scan = VariantScan(filtering.filters(), testing.table(files.has_dosages), testing.asked())
    return ScanCall(context, scan, files, people.choice(), variants.choice(), source, running, parts)
