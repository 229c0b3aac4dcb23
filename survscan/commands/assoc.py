"""`survscan assoc`: a test of each variant. The scan itself is in `scan.kinds.variant_scan`."""

from dataclasses import dataclass

from survscan.commands.options.model_options import ModelOptions, PerturbationsOption
from survscan.commands.options.run_options import PartOptions, RunOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    PeopleOptions,
    VariantIdsOption,
    VariantOptions,
)
from survscan.commands.options.variant_options import VariantTestOptions
from survscan.commands.scan_request import ScanRequest, study_inputs
from survscan.commands.sink import Sink


@dataclass(frozen=True)
class AssocSettings:
    """Test each variant, and write OUT.assoc.tsv.

    survscan assoc --bfile cohort --pheno pheno.tsv --time age --event cancer --covar-name sex,PC1-PC10 --out run
    """

    genotypes: GenotypeOptions
    model: ModelOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: FilterOptions
    testing: VariantTestOptions
    running: RunOptions
    parts: PartOptions
    resamples: PerturbationsOption = None
    variant_ids: VariantIdsOption = None

    def scan_request(self) -> ScanRequest:
        genotypes = self.genotypes.genotype_source()
        model = self.model.model_source(self.testing.null, self.running.seed, self.testing.interaction, self.resamples)

        from survscan.scan.kinds.variant_scan import VariantScan

        scan = VariantScan(
            filters=self.filtering.variant_filters(),
            table=self.testing.assoc_table(genotypes.has_dosages),
            requested_features=self.testing.requested_features(),
            variant_ids=self.variant_ids,
        )
        study = study_inputs(genotypes, self.people, self.variants, model)
        return ScanRequest(scan, study, self.running, self.parts)


def run(settings: AssocSettings, sink: Sink) -> None:
    settings.scan_request().run(sink)
