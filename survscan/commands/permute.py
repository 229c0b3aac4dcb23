"""`survscan permute`."""

from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from survscan.commands.options.model_options import ModelOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    PeopleOptions,
    RunOptions,
    TailName,
    VariantOptions,
    option,
)
from survscan.commands.options.variant_options import Test, VariantTestOptions
from survscan.commands.scan_request import PartOptions, ScanCall
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT

_test, _resampling = partial(option, "Test"), partial(option, "Resampling")
_MOST_RESAMPLES = 10_000_000
_LEAST_ALPHA = 1e-6  # ten of those resamples


class ResampledTest(StrEnum):
    cox_snell = "cox-snell"
    score = "score"
    wald = "wald"
    lin = "lin"


@dataclass(frozen=True)
class PermuteOptions(VariantTestOptions):
    test: Annotated[ResampledTest, _test(None, "Three tests to permute, and Lin's multipliers.")] = (
        ResampledTest.cox_snell  # type: ignore[assignment]
    )
    tail: Annotated[TailName | None, _test(None, "Only the normal one serves here.", hidden=True)] = None
    interaction: Annotated[str | None, _test("COL", "Refused, with the reason.", hidden=True)] = None
    resamples: Annotated[int, _resampling("B", "How many to draw.", min=1, max=_MOST_RESAMPLES)] = 10_000
    alpha: Annotated[float, _resampling("X", "The family-wise error rate that the threshold is for.")] = 0.05

    def _chosen(self) -> tuple[Test, TailName]:
        return Test.robust if self.test == ResampledTest.lin else Test(self.test), TailName.normal


def permute(
    context: typer.Context,
    genotypes: GenotypeOptions,
    model: ModelOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: FilterOptions,
    testing: PermuteOptions,
    running: RunOptions,
    parts: PartOptions,
) -> ScanCall:
    """Control the family-wise error rate by resampling, and write OUT.permute.tsv and OUT.thresholds.tsv.

    survscan permute --bfile cohort --pheno pheno.tsv --time age --event cancer --maf 0.05 --resamples 10000 --out run
    """
    if not _LEAST_ALPHA <= testing.alpha < 1:
        raise UsageError(f"--alpha {testing.alpha:g} must be from {_LEAST_ALPHA:g} to below 1, as in --alpha 0.05")
    if parts.parallel and running.out == STANDARD_OUTPUT:
        raise UsageError("a part of permute needs its other files for the merge, and --out - writes none")
    files = genotypes.source()
    source = model.or_saved(testing.null, running.seed)
    from survscan.scan.kinds.permutation_scan import PermutationScan

    resampling = testing.resamples, testing.alpha, running.seed
    scan = PermutationScan(filtering.filters(), testing.table(files.has_dosages), testing.asked(), *resampling)
    return ScanCall(context, scan, files, people.choice(), variants.choice(), source, running, parts)
