"""`survscan curves`: a comparison of the genotypes' survival curves. The scan itself is in `scan.kinds.curve_scan`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

from survscan.commands.options.declarations import Option
from survscan.commands.options.model_options import ClusterOption, IncidenceOption, ModelOptions, OutcomeOptions
from survscan.commands.options.run_options import PartOptions, RunOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    PeopleOptions,
    VariantIdsOption,
    VariantOptions,
)
from survscan.commands.scan_request import ScanRequest, study_inputs
from survscan.commands.sink import Sink
from survscan.errors import UsageError

_test = partial(Option, "Test")


@dataclass(frozen=True)
class CurveTestOptions:
    """The families and their weights, and the bootstrap."""

    cluster: ClusterOption = None
    incidence: IncidenceOption = None
    resamples: Annotated[int, _test("B", "The most that are drawn for a variant.", min=1, max=10**9)] = 10_000
    copula_check: Annotated[bool, _test(None, "Add the error of tau, and a test of Clayton's copula. It is slow.")] = (
        False
    )


@dataclass(frozen=True)
class CurvesSettings:
    """Compare the genotypes' survival curves, which may cross, and write OUT.curves.tsv.

    survscan curves --bfile carriers --pheno pheno.tsv --time age --event cancer --cluster FID --incidence rates.tsv
    """

    genotypes: GenotypeOptions
    outcome: OutcomeOptions
    testing: CurveTestOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: FilterOptions
    running: RunOptions
    parts: PartOptions
    variant_ids: VariantIdsOption = None

    def scan_request(self) -> ScanRequest:
        testing = self.testing
        if testing.copula_check and not testing.cluster:
            raise UsageError("--copula-check needs --cluster, with a column of families such as FID")
        model_options = ModelOptions(**vars(self.outcome), cluster=testing.cluster, incidence=testing.incidence)
        model = replace(model_options.model_to_fit(self.running.seed), model="curves")

        from survscan.association.curve_test import CurveMethod
        from survscan.scan.kinds.curve_scan import CurveScan

        method = CurveMethod(resamples=testing.resamples, copula_check=testing.copula_check, seed=self.running.seed)
        scan = CurveScan(filters=self.filtering.variant_filters(), method=method, variant_ids=self.variant_ids)
        study = study_inputs(self.genotypes.genotype_source(), self.people, self.variants, model)
        return ScanRequest(scan, study, self.running, self.parts)


def run(settings: CurvesSettings, sink: Sink) -> None:
    settings.scan_request().run(sink)
