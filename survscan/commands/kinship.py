"""`survscan kinship`."""

from dataclasses import dataclass, fields
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from survscan.cli.parsing import GENOTYPE_FORMATS
from survscan.commands.options.study_options import (
    GenotypeOptions,
    PeopleOptions,
    RunOptions,
    SetFilterOptions,
    VariantOptions,
    option,
)
from survscan.commands.sink import logged_run
from survscan.errors import UsageError

THIRD_DEGREE = 0.0442

_kinship = partial(option, "Kinship")


class Source(StrEnum):
    fam = "fam"
    genotypes = "genotypes"


@dataclass(frozen=True)
class KinshipOptions:
    fam: Annotated[Path | None, _kinship("FILE", "A pedigree with no genotypes, as a .fam.")] = None
    source: Annotated[
        Source | None,
        _kinship(None, "The pedigree, or KING-robust.", "--from", show_default="genotypes if they are given"),
    ] = None
    min_kinship: Annotated[
        float | None,
        _kinship(
            "X", "The least to write; siblings have 0.25.", max=1, show_default=f"fam 0, genotypes {THIRD_DEGREE}"
        ),
    ] = None


def kinship(
    context: typer.Context,
    genotypes: GenotypeOptions,
    asked: KinshipOptions,
    people: PeopleOptions,
    variants: VariantOptions,
    filtering: SetFilterOptions,
    running: RunOptions,
) -> None:
    """Find the related pairs, from the pedigree or from genotypes, and write OUT.kin0.

    survscan kinship --bfile cohort --maf 0.05 --out cohort
    """
    if bool(genotypes.files) == bool(asked.fam):
        raise UsageError("give one of --bfile, --pfile, --bgen, --vcf and --fam")
    if asked.fam and asked.source == Source.genotypes:
        raise UsageError("--from genotypes needs --bfile or other genotypes, in place of --fam")
    from survscan.scan.kinds.kinship_scan import KingVariants, run_king, run_pedigree

    if genotypes.files and asked.source != Source.fam:
        files, markers = genotypes.source(), KingVariants(variants.choice(), filtering.filters())
        least = THIRD_DEGREE if asked.min_kinship is None else asked.min_kinship
        with logged_run(context, running.out, running.quiet, running.gzip) as outputs:
            run_king(files.open(), people.choice(), markers, least, outputs, running.how())
    else:
        unread = (*fields(genotypes), *fields(variants), *fields(filtering))
        _refuse_for_pedigree(context, [x.name for x in unread if x.name not in GENOTYPE_FORMATS])
        fam = asked.fam or genotypes.source().pedigree_path
        with logged_run(context, running.out, running.quiet, running.gzip) as outputs:
            run_pedigree(fam, people.choice(), asked.min_kinship or 0.0, outputs)


def _refuse_for_pedigree(context: typer.Context, names: list[str]) -> None:
    sources = {name: context.get_parameter_source(name) for name in names}
    given = [f"--{name.replace('_', '-')}" for name, source in sources.items() if source and source.name != "DEFAULT"]
    if given:
        raise UsageError(f"kinship from the pedigree reads no variants, so {', '.join(given)} would do nothing")
