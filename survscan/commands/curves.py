"""`survscan curves`."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Annotated

import typer

from survscan.commands.options.model_options import Cluster, Incidence, ModelOptions, OutcomeOptions
from survscan.commands.options.study_options import (
    FilterOptions,
    GenotypeOptions,
    PeopleOptions,
    RunOptions,
    VariantOptions,
    option,
)
from survscan.commands.scan_request import PartOptions, ScanCall
from survscan.errors import UsageError

_test = partial(option, "Test")


@dataclass(frozen=True)
class CurveOptions:
    cluster: Cluster = None
    incidence: Incidence = None
    resamples: Annotated[int, _test("B", "The most that are drawn for a variant.", min=1, max=10**9)] = 10_000
    copula_check: Annotated[
        bool, _test(None, "Add the error of tau, and a test of Clayton's copula. It is slow.", "--copula-check")
    ] = False


def curves(
    context: typer.Context,
    genotypes: GenotypeOptions,
    outcome: OutcomeOptions,
    testing: CurveOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: FilterOptions,
    running: RunOptions,
    parts: PartOptions,
) -> ScanCall:
    """Compare the genotypes' survival curves, which may cross, and write OUT.curves.tsv.

    survscan curves --bfile carriers --pheno pheno.tsv --time age --event cancer --cluster FID --incidence rates.tsv
    """
    if testing.copula_check and not testing.cluster:
        raise UsageError("--copula-check needs --cluster, with a column of families such as FID")
    model = ModelOptions(**asdict(outcome), cluster=testing.cluster, incidence=testing.incidence)
    source = replace(model.to_fit(running.seed, None, None), model="curves")
    from survscan.association.curve_test import CurveMethod
    from survscan.scan.kinds.curve_scan import CurveScan

    scan = CurveScan(filtering.filters(), CurveMethod(testing.resamples, testing.copula_check, running.seed))
    return ScanCall(context, scan, genotypes.source(), people.choice(), variants.choice(), source, running, parts)
