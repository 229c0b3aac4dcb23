"""The groups of options that commands share, and what each becomes."""

import os
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from survscan.cli.parsing import GENOTYPE_FORMATS
from survscan.errors import UsageError
from survscan.progress import show_progress

if TYPE_CHECKING:
    from survscan.association.variants.variant_results import Tail
    from survscan.scan.threads import Execution
    from survscan.study.people.people_selection import PeopleChoice
    from survscan.study.variants.filters import VariantFilters
    from survscan.study.variants.genotype_source import GenotypeSource
    from survscan.study.variants.variant_selection import VariantChoice


def option(panel: str, metavar: str | None, help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=panel, **settings)


def split(text: str | None, name: str) -> tuple[str, ...]:
    """The items of a list with commas."""
    items = () if text is None else tuple(item.strip() for item in text.split(","))
    if not all(items):
        raise UsageError(f"{name} {text!r} has an empty item")
    return items


def input_path(name: str) -> Path:
    return Path("/dev/stdin" if name == "-" else name)


_genotypes, _people, _choosing = (partial(option, panel) for panel in ("Genotypes", "People", "Choosing variants"))
_filtering, _test, _running = (partial(option, panel) for panel in ("Filtering variants", "Test", "Running"))

Out = Annotated[str, _running("PREFIX", "Start of the output files' names; - sends the table to standard output.")]
Gzip = Annotated[bool, _running(None, "Compress the table.", "--gzip")]
Seed = Annotated[int, _running("N", "For methods that draw random numbers.", min=0)]
Quiet = Annotated[bool, _running(None, "Show only warnings and errors.", "--quiet")]


class TailName(StrEnum):
    saddlepoint = "saddlepoint"
    normal = "normal"

    def chosen(self) -> "Tail":
        from survscan.association.variants.variant_results import Tail

        return Tail[self.upper()]


Null = Annotated[
    list[Path] | None, _test("FILE", "A saved null model, in place of the outcome and design; one for each endpoint.")
]
TailOption = Annotated[
    TailName | None,
    _test(None, "The normal tail is too small for rare variants, and trusts the model.", show_default="saddlepoint"),
]
Mac = Annotated[float, _filtering("N", "Skip variants with fewer copies of the minor allele.", min=0)]


class DosageField(StrEnum):
    DS = "DS"
    GP = "GP"


@dataclass(frozen=True)
class GenotypeOptions:
    bfile: Annotated[str | None, _genotypes("PREFIX", "PLINK's .bed, .bim and .fam; 'chr{1..22}' for several.")] = None
    pfile: Annotated[str | None, _genotypes("PREFIX", "PLINK 2's .pgen, .pvar and .psam.")] = None
    bgen: Annotated[str | None, _genotypes("FILE", "A BGEN file, of version 1.1 to 1.3.")] = None
    sample: Annotated[str | None, _genotypes("FILE", "The BGEN's people.", show_default="the IDs inside")] = None
    ref_last: Annotated[bool, _genotypes(None, "The BGEN's first allele is the effect allele.", "--ref-last")] = False
    vcf: Annotated[str | None, _genotypes("FILE", "A VCF, plain or gzipped, or a BCF.")] = None
    dosage: Annotated[DosageField | None, _genotypes(None, "Read this field of the VCF, and not GT.")] = None
    hard_call_threshold: Annotated[
        float | None, _genotypes("X", "Turn dosages into hard calls, missing if further than this.", min=0, max=0.5)
    ] = None
    autosomes: Annotated[
        int, _genotypes("N", "For other species: X, Y, XY and MT are N + 1 to N + 4.", min=1, max=9999)
    ] = 22

    @property
    def files(self) -> dict[str, str]:
        """Those that are given, by their option."""
        return {f"--{name}": given for name in GENOTYPE_FORMATS if (given := getattr(self, name)) is not None}

    def source(self) -> "GenotypeSource":
        if len(self.files) != 1:
            given = f", not {' and '.join(self.files)}" if self.files else ""
            raise UsageError(f"give the genotypes with one of --bfile, --pfile, --bgen and --vcf{given}")
        [(name, pattern)] = self.files.items()
        for own, needed in ("sample", "--bgen"), ("ref_last", "--bgen"), ("dosage", "--vcf"):
            if getattr(self, own) and name != needed:
                raise UsageError(f"--{own.replace('_', '-')} goes with {needed}, not with {name}")
        from survscan.io.genotypes.chromosomes import Karyotype
        from survscan.study.variants.genotype_source import GenotypeSource

        reading = self.sample, self.ref_last, self.dosage and str(self.dosage), self.hard_call_threshold
        return GenotypeSource(name, pattern, Karyotype(self.autosomes), *reading)


@dataclass(frozen=True)
class PeopleOptions:
    keep: Annotated[Path | None, _people("FILE", "Analyse only these people.")] = None
    remove: Annotated[Path | None, _people("FILE", "Leave these people out.")] = None
    id_col: Annotated[str | None, _people("COL", "The ID column, where it is not IID, ID or eid.")] = None

    def choice(self) -> "PeopleChoice":
        from survscan.study.people.people_selection import PeopleChoice

        return PeopleChoice(self.keep, self.remove, self.id_col)


@dataclass(frozen=True)
class VariantOptions:
    extract: Annotated[Path | None, _choosing("FILE", "Test only the variants with these IDs.")] = None
    exclude: Annotated[Path | None, _choosing("FILE", "Leave out the variants with these IDs.")] = None
    chr: Annotated[str | None, _choosing("LIST", "Chromosomes, as in 1-22,X.")] = None
    from_bp: Annotated[int | None, _choosing("POS", "The first position, on one chromosome.", min=0)] = None
    to_bp: Annotated[int | None, _choosing("POS", "The last position, on one chromosome.", min=0)] = None

    def choice(self) -> "VariantChoice":
        from survscan.study.variants.variant_selection import VariantChoice

        return VariantChoice(self.extract, self.exclude, split(self.chr, "--chr"), self.from_bp, self.to_bp)


@dataclass(frozen=True)
class FilterOptions:
    mac: Mac = 5
    maf: Annotated[float, _filtering("X", "Skip variants with a lower minor allele frequency.", min=0, max=0.5)] = 0
    max_maf: Annotated[float, _filtering("X", "Skip variants with a higher one.", min=0, max=0.5)] = 0.5
    geno: Annotated[float, _filtering("X", "Skip variants with a higher share of missing calls.", min=0, max=1)] = 1
    hwe: Annotated[float, _filtering("P", "Skip variants with a lower Hardy-Weinberg p-value.", min=0, max=1)] = 0
    min_info: Annotated[float, _filtering("X", "Skip variants whose dosages have a lower INFO.", min=0, max=1)] = 0

    def filters(self) -> "VariantFilters":
        from survscan.study.variants.filters import VariantFilters

        return VariantFilters(self.mac, self.maf, self.max_maf, self.geno, self.hwe, self.min_info)


@dataclass(frozen=True)
class SetFilterOptions(FilterOptions):
    mac: Mac = 1


@dataclass(frozen=True)
class RunOptions:
    out: Out = "survscan"
    gzip: Gzip = False
    threads: Annotated[int | None, _running("N", "The most threads.", min=1, show_default="the CPUs allotted")] = None
    seed: Seed = 1
    quiet: Quiet = False

    def how(self) -> "Execution":
        from survscan.scan.threads import Execution

        return Execution(self.thread_count(), partial(show_progress, quiet=self.quiet))

    def thread_count(self) -> int:
        """What was asked for, or else the CPUs that the scheduler gave this process."""
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
        return self.threads or (max(1, min(allowed, int(allotted))) if allotted.isdecimal() else allowed)
