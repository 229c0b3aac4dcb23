"""`survscan simulate`."""

from dataclasses import asdict, dataclass
from enum import StrEnum
from functools import partial
from typing import Annotated, Any

import typer

from survscan.commands.options.study_options import Quiet, option
from survscan.commands.sink import logged_run
from survscan.errors import UsageError
from survscan.progress import show_progress

_genotypes, _outcome, _running = (partial(option, panel) for panel in ("Genotypes", "Outcome", "Running"))
_people, _sampling = partial(option, "People"), partial(option, "Sampling")

_MOST_PEOPLE = 10_000_000
_NOT_ASCERTAINED = {"people", "family_shape", "heritability", "components", "censoring", "hazard_ratio"}


class Shape(StrEnum):
    trio = "trio"
    nuclear = "nuclear"
    three_generations = "three-generations"
    mixed = "mixed"


class Sampling(StrEnum):
    case_cohort = "case-cohort"
    nested_case_control = "nested-case-control"


@dataclass(frozen=True)
class FamilyOptions:
    people: Annotated[
        int | None, _people("N", "People in all.", min=2, max=_MOST_PEOPLE, show_default="2000, or just the families")
    ] = None
    families: Annotated[int | None, _people("N", "Families; the rest of --people are unrelated.", min=1)] = None
    family_shape: Annotated[
        Shape | None, _people(None, "3, 4 or 10 people, or each in turn.", show_default="nuclear")
    ] = None
    heritability: Annotated[
        float | None, _people("X", "Of the onset times' normal scores.", min=0, max=1, show_default="0.5")
    ] = None

    def settings(self) -> dict[str, Any]:
        from survscan.simulation.inheritance import count_family_members

        if self.families is None and (self.heritability is not None or self.family_shape):
            raise UsageError(f"{'--family-shape' if self.family_shape else '--heritability'} needs --families")
        families, shape = self.families or 0, str(self.family_shape or Shape.nuclear)
        related = count_family_members(families, shape)
        if related > (self.people or _MOST_PEOPLE):
            limit = f"--people {self.people}" if self.people else f"the limit of {_MOST_PEOPLE:,}"
            raise UsageError(f"--families {families} of the shape {shape} hold {related:,} people, more than {limit}")
        return {
            "people": self.people or related or 2000,
            "families": families,
            "family_shape": shape,
            "heritability": 0.5 if self.heritability is None else self.heritability,
        }


@dataclass(frozen=True)
class SimulationOptions:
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


@dataclass(frozen=True)
class SamplingOptions:
    sampling: Annotated[Sampling | None, _sampling(None, "Genotype only the cases and some controls.")] = None
    controls: Annotated[int, _sampling("N", "Controls for each case.", min=1, max=1000)] = 2
    ascertained: Annotated[
        bool, _sampling(None, "Sibships with crossing curves, sampled by age and outcome.", "--ascertained")
    ] = False
    tau: Annotated[float, _sampling("X", "Kendall's tau between siblings.", min=0, max=0.9)] = 0.33
    crossing: Annotated[float, _sampling("X", "The change in the Weibull shape of 8 for a copy.", min=0, max=7)] = 3

    def refuse_idle_options(self, context: typer.Context) -> None:
        given = {
            name for name in context.params if getattr(context.get_parameter_source(name), "name", "") != "DEFAULT"
        }
        if "controls" in given and not self.sampling:
            raise UsageError("--controls needs --sampling")
        for name in sorted(given & {"families", "ascertained"} if self.sampling else ()):
            raise UsageError(f"--sampling draws unrelated people, so --{name} cannot go with it")
        for name in sorted(given & (_NOT_ASCERTAINED if self.ascertained else {"tau", "crossing"})):
            problem = "cannot go with" if self.ascertained else "needs"
            raise UsageError(f"--{name.replace('_', '-')} {problem} --ascertained")
        if self.ascertained and "families" not in given:
            raise UsageError("--ascertained needs --families")


def simulate(
    context: typer.Context,
    people: FamilyOptions,
    simulation: SimulationOptions,
    design: SamplingOptions,
    out: Annotated[str, _running("PREFIX", "Start of the output files' names.")] = "simulated",
    quiet: Quiet = False,
) -> None:
    """Write a synthetic study with a known truth: OUT.bed, .bim, .fam, .pheno and .truth.tsv.

    survscan simulate --people 5000 --variants 20000 --censoring 0.8 --causal 3 --out study
    """
    if out == "-":
        raise UsageError("simulate writes several files, so --out cannot be -")
    design.refuse_idle_options(context)
    from survscan.simulation.sampled_study_files import simulate_ascertained_sibships, simulate_sampled_cohort
    from survscan.simulation.study_files import SimulationSettings, simulate_study

    asked, progress = SimulationSettings(**people.settings(), **asdict(simulation)), partial(show_progress, quiet=quiet)
    with logged_run(context, out, quiet) as outputs:
        if design.ascertained:
            simulate_ascertained_sibships(asked, design.tau, design.crossing, outputs, progress)
        elif design.sampling:
            simulate_sampled_cohort(asked, design.sampling, design.controls, outputs, progress)
        else:
            simulate_study(asked, outputs, progress)
