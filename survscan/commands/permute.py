"""`survscan permute`: control of the family-wise error rate. The scan itself is in `scan.kinds.permutation_scan`."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

from survscan.commands.options.declarations import Option
from survscan.commands.options.model_options import ModelOptions
from survscan.commands.options.run_options import PartOptions, RunOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    PeopleOptions,
    VariantIdsOption,
    VariantOptions,
)
from survscan.commands.options.variant_options import TailName, VariantTestOptions
from survscan.commands.scan_request import ScanRequest, study_inputs
from survscan.commands.sink import Sink
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT

ResampledTestName = Literal["cox-snell", "score", "wald", "lin"]

_MAX_RESAMPLES = 10_000_000
_MIN_ALPHA = 1e-6  # ten of those resamples

_test = partial(Option, "Test")
_resampling = partial(Option, "Resampling")


@dataclass(frozen=True)
class PermuteOptions(VariantTestOptions):
    """The options of `assoc`, with the tests that can be resampled in place of its own."""

    test: Annotated[ResampledTestName, _test(None, "Three tests to permute, and Lin's multipliers.")] = "cox-snell"  # type: ignore[assignment]
    tail: Annotated[TailName | None, _test(None, "Only the normal one serves here.", hidden=True)] = None
    interaction: Annotated[str | None, _test("COL", "Refused, with the reason.", hidden=True)] = None
    resamples: Annotated[int, _resampling("B", "How many to draw.", min=1, max=_MAX_RESAMPLES)] = 10_000
    alpha: Annotated[float, _resampling("X", "The family-wise error rate that the threshold is for.")] = 0.05

    def _test_name(self) -> str:
        """Lin's multipliers resample the robust score test."""
        return "robust" if self.test == "lin" else self.test

    def _tail_name(self) -> TailName:
        return "normal"


@dataclass(frozen=True)
class PermuteSettings:
    """Control the family-wise error rate by resampling, and write OUT.permute.tsv and OUT.thresholds.tsv.

    survscan permute --bfile cohort --pheno pheno.tsv --time age --event cancer --maf 0.05 --resamples 10000 --out run
    """

    genotypes: GenotypeOptions
    model: ModelOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: FilterOptions
    testing: PermuteOptions
    running: RunOptions
    parts: PartOptions
    variant_ids: VariantIdsOption = None

    def scan_request(self) -> ScanRequest:
        testing = self.testing
        if not _MIN_ALPHA <= testing.alpha < 1:
            raise UsageError(f"--alpha {testing.alpha:g} must be from {_MIN_ALPHA:g} to below 1, as in --alpha 0.05")
        if self.parts.parallel and self.running.out == STANDARD_OUTPUT:
            raise UsageError("a part of permute needs its other files for the merge, and --out - writes none")
        genotypes = self.genotypes.genotype_source()
        model = self.model.model_source(testing.null, self.running.seed)

        from survscan.scan.kinds.permutation_scan import PermutationScan

        scan = PermutationScan(
            filters=self.filtering.variant_filters(),
            table=testing.assoc_table(genotypes.has_dosages),
            requested_features=testing.requested_features(),
            resamples=testing.resamples,
            alpha=testing.alpha,
            seed=self.running.seed,
            variant_ids=self.variant_ids,
        )
        study = study_inputs(genotypes, self.people, self.variants, model)
        return ScanRequest(scan, study, self.running, self.parts)


def run(settings: PermuteSettings, sink: Sink) -> None:
    settings.scan_request().run(sink)
