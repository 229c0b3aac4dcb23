"""`survscan simulate`: a synthetic study with a known truth. The work is in the package `simulation`."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

from survscan.commands.options.declarations import Option, option_spelling
from survscan.commands.options.run_options import QuietOption
from survscan.commands.sink import Sink
from survscan.errors import UsageError
from survscan.io.results.output_files import STANDARD_OUTPUT
from survscan.progress import show_progress

if TYPE_CHECKING:
    from survscan.simulation.study_files import SimulationSettings

FamilyShapeName = Literal["trio", "nuclear", "three-generations", "mixed"]
SamplingName = Literal["case-cohort", "nested-case-control"]

_MAX_PEOPLE = 10_000_000
_DEFAULT_PEOPLE = 2000
_DEFAULT_HERITABILITY = 0.5
_NOT_FOR_SAMPLING = {"families", "ascertained"}
_NOT_FOR_ASCERTAINED = {"people", "family_shape", "heritability", "components", "censoring", "hazard_ratio"}
_ONLY_FOR_ASCERTAINED = {"tau", "crossing"}

_people = partial(Option, "People")
_genotypes = partial(Option, "Genotypes")
_outcome = partial(Option, "Outcome")
_sampling = partial(Option, "Sampling")
_running = partial(Option, "Running")


@dataclass(frozen=True)
class PopulationOptions:
    """How many people there are, and their families."""

    people: Annotated[
        int | None, _people("N", "People in all.", min=2, max=_MAX_PEOPLE, show_default="2000, or just the families")
    ] = None
    families: Annotated[int | None, _people("N", "Families; the rest of --people are unrelated.", min=1)] = None
    family_shape: Annotated[
        FamilyShapeName | None, _people(None, "3, 4 or 10 people, or each in turn.", show_default="nuclear")
    ] = None
    heritability: Annotated[
        float | None, _people("X", "Of the onset times' normal scores.", min=0, max=1, show_default="0.5")
    ] = None


@dataclass(frozen=True)
class TruthOptions:
    """The variants, the outcome and the planted effects. Each is a field of `SimulationSettings` too."""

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
    """The designs in which not everyone is genotyped."""

    sampling: Annotated[SamplingName | None, _sampling(None, "Genotype only the cases and some controls.")] = None
    controls: Annotated[int, _sampling("N", "Controls for each case.", min=1, max=1000)] = 2
    ascertained: Annotated[bool, _sampling(None, "Sibships with crossing curves, sampled by age and outcome.")] = False
    tau: Annotated[float, _sampling("X", "Kendall's tau between siblings.", min=0, max=0.9)] = 0.33
    crossing: Annotated[float, _sampling("X", "The change in the Weibull shape of 8 for a copy.", min=0, max=7)] = 3


@dataclass(frozen=True)
class SimulateSettings:
    """Write a synthetic study with a known truth: OUT.bed, .bim, .fam, .pheno and .truth.tsv.

    survscan simulate --people 5000 --variants 20000 --censoring 0.8 --causal 3 --out study
    """

    population: PopulationOptions
    truth: TruthOptions
    design: SamplingOptions
    given_options: frozenset[str]
    out: Annotated[str, _running("PREFIX", "Start of the output files' names.")] = "simulated"
    quiet: QuietOption = False


def run(settings: SimulateSettings, sink: Sink) -> None:
    if settings.out == STANDARD_OUTPUT:
        raise UsageError("simulate writes several files, so --out cannot be -")
    design = settings.design
    _refuse_idle_options(design, settings.given_options)

    from survscan.simulation.sampled_study_files import simulate_ascertained_sibships, simulate_sampled_cohort
    from survscan.simulation.study_files import simulate_study

    simulation = _simulation_settings(settings.population, settings.truth)
    progress = partial(show_progress, quiet=settings.quiet)
    with sink.open(settings.out, "simulate", settings.quiet) as outputs:
        if design.ascertained:
            simulate_ascertained_sibships(simulation, design.tau, design.crossing, outputs, progress)
        elif design.sampling:
            simulate_sampled_cohort(simulation, design.sampling, design.controls, outputs, progress)
        else:
            simulate_study(simulation, outputs, progress)


def _refuse_idle_options(design: SamplingOptions, given: frozenset[str]) -> None:
    def first_given(names: set[str]) -> str:
        return option_spelling(min(given & names))

    if "controls" in given and not design.sampling:
        raise UsageError("--controls needs --sampling")
    if design.sampling and given & _NOT_FOR_SAMPLING:
        raise UsageError(f"--sampling draws unrelated people, so {first_given(_NOT_FOR_SAMPLING)} cannot go with it")
    if design.ascertained and given & _NOT_FOR_ASCERTAINED:
        raise UsageError(f"{first_given(_NOT_FOR_ASCERTAINED)} cannot go with --ascertained")
    if not design.ascertained and given & _ONLY_FOR_ASCERTAINED:
        raise UsageError(f"{first_given(_ONLY_FOR_ASCERTAINED)} needs --ascertained")
    if design.ascertained and "families" not in given:
        raise UsageError("--ascertained needs --families")


def _simulation_settings(population: PopulationOptions, truth: TruthOptions) -> "SimulationSettings":
    from survscan.simulation.inheritance import count_family_members
    from survscan.simulation.study_files import SimulationSettings

    if population.families is None and population.family_shape:
        raise UsageError("--family-shape needs --families")
    if population.families is None and population.heritability is not None:
        raise UsageError("--heritability needs --families")
    families = population.families or 0
    shape = population.family_shape or "nuclear"
    family_members = count_family_members(families, shape)
    if family_members > (population.people or _MAX_PEOPLE):
        limit = f"--people {population.people}" if population.people else f"the limit of {_MAX_PEOPLE:,}"
        raise UsageError(
            f"--families {families} of the shape {shape} hold {family_members:,} people, more than {limit}"
        )
    return SimulationSettings(
        people=population.people or family_members or _DEFAULT_PEOPLE,
        families=families,
        family_shape=shape,
        heritability=_DEFAULT_HERITABILITY if population.heritability is None else population.heritability,
        **vars(truth),
    )
