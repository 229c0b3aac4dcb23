"""`survscan sets`."""

from dataclasses import replace

import typer

from survscan.commands.options.model_options import Model, ModelOptions
from survscan.commands.options.set_options import SetOptions, SetTestOptions
from survscan.commands.options.study_options import (
    GenotypeOptions,
    PeopleOptions,
    RunOptions,
    SetFilterOptions,
    VariantOptions,
)
from survscan.commands.scan_request import PartOptions, ScanCall
from survscan.errors import UsageError


def sets(
    context: typer.Context,
    genotypes: GenotypeOptions,
    model: ModelOptions,
    which: SetOptions,
    testing: SetTestOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: SetFilterOptions,
    running: RunOptions,
    parts: PartOptions,
) -> ScanCall:
    """Test each gene, set or sliding window, and write OUT.sets.tsv.

    survscan sets --bfile chr7 --null fit.null.npz --sets genes.txt --max-maf 0.01 --test kernel,burden --out chr7
    """
    perturbations = testing.resamples if model.model == Model.rank else None
    source = model.or_saved(testing.null, running.seed, resamples=perturbations)
    testing = replace(testing, resamples=None) if perturbations else testing
    if testing.list_variants and running.out == "-":
        raise UsageError("--list-variants writes a file, and --out - writes none")
    from survscan.scan.kinds.set_scan import SetScan

    how = testing.weight_source(), testing.method(running.seed), testing.list_variants
    scan = SetScan(filtering.filters(), which.source(), *how, resamples_given=testing.resamples is not None)
    return ScanCall(context, scan, genotypes.source(), people.choice(), variants.choice(), source, running, parts)
