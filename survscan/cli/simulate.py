"""`survscan simulate`."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated

import typer

from survscan.cli.options import Quiet, option
from survscan.cli.progress import show_progress
from survscan.cli.run_log import logged_run
from survscan.errors import UsageError

_genotypes, _outcome, _running = (partial(option, panel) for panel in ("Genotypes", "Outcome", "Running"))


@dataclass(frozen=True)
class SimulationOptions:
    people: Annotated[int, _genotypes("N", "Unrelated people.", min=2, max=10_000_000)] = 2000
    variants: Annotated[int, _genotypes("N", "Variants.", min=1, max=100_000_000)] = 10_000
    chromosomes: Annotated[int, _genotypes("N", "Autosomes to spread them over.", min=1, max=22)] = 22
    rare: Annotated[float, _genotypes("X", "The share of variants with a frequency below 1%.", min=0, max=1)] = 0.3
    linkage: Annotated[float, _genotypes("X", "D' between neighbouring variants.", min=0, max=1)] = 0.9
    missing_calls: Annotated[float, _genotypes("X", "The share of calls that are missing.", min=0, max=1)] = 0.005
    components: Annotated[int, _outcome("N", "Principal components among the covariates.", min=1, max=100)] = 4
    censoring: Annotated[float, _outcome("X", "The share of people who are censored.", min=0, max=0.9999)] = 0.7
    causal: Annotated[int, _outcome("N", "Variants with a planted effect.", min=0)] = 3
    hazard_ratio: Annotated[float, _outcome("X", "Their hazard ratio per copy.", min=0.01, max=100)] = 1.6
    causal_maf: Annotated[tuple[float, float], _outcome("LOW HIGH", "Their minor allele frequency.")] = (0.1, 0.5)
    seed: Annotated[int, _running("N", "The same seed and options give the same files.", min=0)] = 1


def simulate(
    context: typer.Context,
    simulation: SimulationOptions,
    out: Annotated[str, _running("PREFIX", "Start of the output files' names.")] = "simulated",
    quiet: Quiet = False,
) -> None:
    """Write a synthetic study with a known truth: OUT.bed, .bim, .fam, .pheno and .truth.tsv.

    survscan simulate --people 5000 --variants 20000 --censoring 0.8 --causal 3 --out study
    """
    if out == "-":
        raise UsageError("simulate writes several files, so --out cannot be -")
    from survscan.analyses.simulate import Simulation, run_simulate

    with logged_run(context, out, quiet) as outputs:
        run_simulate(Simulation(**asdict(simulation)), outputs, partial(show_progress, quiet=quiet))
