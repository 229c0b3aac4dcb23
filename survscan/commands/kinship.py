"""`survscan kinship`: the related pairs of people. The work is in `scan.kinds.kinship_scan`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from survscan.commands.options.declarations import Option, declared_options, option_spelling
from survscan.commands.options.run_options import RunOptions
from survscan.commands.options.study_options import (
    GENOTYPE_FORMATS,
    GenotypeOptions,
    PeopleOptions,
    SetFilterOptions,
    VariantOptions,
)
from survscan.commands.sink import Sink
from survscan.errors import UsageError

KinshipSourceName = Literal["fam", "genotypes"]

_THIRD_DEGREE_KINSHIP = 0.0442  # KING's lower bound for relatives of the third degree

_kinship = partial(Option, "Kinship")


@dataclass(frozen=True)
class KinshipOptions:
    """Where the kinship comes from, and which pairs are written."""

    fam: Annotated[Path | None, _kinship("FILE", "A pedigree with no genotypes, as a .fam.")] = None
    from_: Annotated[
        KinshipSourceName | None,
        _kinship(None, "The pedigree, or KING-robust.", show_default="genotypes if they are given"),
    ] = None
    min_kinship: Annotated[
        float | None,
        _kinship(
            "X",
            "The least to write; siblings have 0.25.",
            max=1,
            show_default=f"fam 0, genotypes {_THIRD_DEGREE_KINSHIP}",
        ),
    ] = None


@dataclass(frozen=True)
class KinshipSettings:
    """Find the related pairs, from the pedigree or from genotypes, and write OUT.kin0.

    survscan kinship --bfile cohort --maf 0.05 --out cohort
    """

    genotypes: GenotypeOptions
    kinship: KinshipOptions
    people: PeopleOptions
    variants: VariantOptions
    filtering: SetFilterOptions
    running: RunOptions
    given_options: frozenset[str]


def run(settings: KinshipSettings, sink: Sink) -> None:
    options = settings.kinship
    has_genotypes = bool(settings.genotypes.files)
    if has_genotypes == bool(options.fam):
        raise UsageError("give one of --bfile, --pfile, --bgen, --vcf and --fam")
    if options.fam and options.from_ == "genotypes":
        raise UsageError("--from genotypes needs --bfile or other genotypes, in place of --fam")
    if has_genotypes and options.from_ != "fam":
        _from_genotypes(settings, sink)
    else:
        _from_pedigree(settings, sink)


def _from_genotypes(settings: KinshipSettings, sink: Sink) -> None:
    from survscan.scan.kinds.kinship_scan import KingVariants, run_king

    running = settings.running
    genotypes = settings.genotypes.genotype_source()
    variants = KingVariants(variants=settings.variants.variant_choice(), filters=settings.filtering.variant_filters())
    min_kinship = settings.kinship.min_kinship
    if min_kinship is None:
        min_kinship = _THIRD_DEGREE_KINSHIP
    with sink.open(running.out, "kinship", running.quiet, running.gzip) as outputs:
        run_king(genotypes.open(), settings.people.people_choice(), variants, min_kinship, outputs, running.execution())


def _from_pedigree(settings: KinshipSettings, sink: Sink) -> None:
    from survscan.scan.kinds.kinship_scan import run_pedigree

    _refuse_options_for_variants(settings.given_options)
    running = settings.running
    pedigree_path = settings.kinship.fam or settings.genotypes.genotype_source().pedigree_path
    with sink.open(running.out, "kinship", running.quiet, running.gzip) as outputs:
        run_pedigree(pedigree_path, settings.people.people_choice(), settings.kinship.min_kinship or 0.0, outputs)


def _refuse_options_for_variants(given_options: frozenset[str]) -> None:
    idle = [
        option_spelling(option.name)
        for group in (GenotypeOptions, VariantOptions, SetFilterOptions)
        for option in declared_options(group)
        if option.name in given_options and option.name not in GENOTYPE_FORMATS
    ]
    if idle:
        raise UsageError(f"kinship from the pedigree reads no variants, so {', '.join(idle)} would do nothing")
