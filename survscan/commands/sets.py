"""`survscan sets`: tests of each gene, set or sliding window. The scan itself is in `scan.kinds.set_scan`."""

from dataclasses import dataclass, replace

from survscan.commands.options.model_options import ModelOptions
from survscan.commands.options.run_options import PartOptions, RunOptions
from survscan.commands.options.set_options import SetOptions, SetTestOptions
from survscan.commands.options.study_options import (
    GenotypeOptions,
    PeopleOptions,
    SetFilterOptions,
    VariantIdsOption,
    VariantOptions,
)
from survscan.commands.scan_request import ScanRequest, study_inputs
from survscan.commands.sink import Sink
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT


@dataclass(frozen=True)
class SetsSettings:
    """Test each gene, set or sliding window, and write OUT.sets.tsv.

    survscan sets --bfile chr7 --null fit.null.npz --sets genes.txt --max-maf 0.01 --test kernel,burden --out chr7
    """

    genotypes: GenotypeOptions
    model: ModelOptions
    sets: SetOptions
    testing: SetTestOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: SetFilterOptions
    running: RunOptions
    parts: PartOptions
    variant_ids: VariantIdsOption = None

    def scan_request(self) -> ScanRequest:
        testing = self.testing
        perturbations = None
        if self.model.model == "rank":  # there --resamples belongs to the null model, and not to the p-value
            perturbations = testing.resamples
            testing = replace(testing, resamples=None)
        model = self.model.model_source(testing.null, self.running.seed, resamples=perturbations)
        if testing.list_variants and self.running.out == STANDARD_OUTPUT:
            raise UsageError("--list-variants writes a file, and --out - writes none")

        from survscan.scan.kinds.set_scan import SetScan

        chooses_variants = self.filtering.max_maf < SetFilterOptions.max_maf or self.variants.extract is not None
        scan = SetScan(
            weights=testing.weight_source(),
            method=testing.set_method(self.running.seed),
            filters=self.filtering.variant_filters(),
            sets=self.sets.set_source(pools_every_variant=not chooses_variants),
            list_variants=testing.list_variants,
            resamples_given=testing.resamples is not None,
            variant_ids=self.variant_ids,
        )
        study = study_inputs(self.genotypes.genotype_source(), self.people, self.variants, model)
        return ScanRequest(scan, study, self.running, self.parts)


def run(settings: SetsSettings, sink: Sink) -> None:
    settings.scan_request().run(sink)
