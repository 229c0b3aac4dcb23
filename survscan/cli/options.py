"""The groups of options that commands share, and what each becomes."""

import dataclasses
import os
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from survscan.errors import UsageError

if TYPE_CHECKING:
    from survscan.analyses.fitting import ModelToFit
    from survscan.association.results import Tail
    from survscan.formats.genotypes import GenotypeFile
    from survscan.study.filters import Filters
    from survscan.study.people import PeopleChoice
    from survscan.study.variants import VariantChoice


def option(panel: str, metavar: str | None, help: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, rich_help_panel=panel, **settings)


def split(text: str | None, name: str) -> tuple[str, ...]:
    """The items of a list with commas."""
    items = () if text is None else tuple(item.strip() for item in text.split(","))
    if not all(items):
        raise UsageError(f"{name} {text!r} has an empty item")
    return items


_genotypes, _people, _choosing = (partial(option, panel) for panel in ("Genotypes", "People", "Choosing variants"))
_filtering, _outcome, _design = (partial(option, panel) for panel in ("Filtering variants", "Outcome", "Design"))
_test, _running = partial(option, "Test"), partial(option, "Running")

Out = Annotated[str, _running("PREFIX", "Start of the output files' names; - sends the table to standard output.")]
Quiet = Annotated[bool, _running(None, "Show only warnings and errors.", "--quiet")]


class Model(StrEnum):
    cox = "cox"
    po = "po"


class Ties(StrEnum):
    efron = "efron"
    breslow = "breslow"


class TailName(StrEnum):
    saddlepoint = "saddlepoint"
    normal = "normal"

    def chosen(self) -> "Tail":
        from survscan.association.results import Tail

        return Tail[self.upper()]


Null = Annotated[Path | None, _test("FILE", "A saved null model, in place of the outcome and the design.")]
TailOption = Annotated[TailName, _test(None, "The normal tail is too small for rare variants.")]
Mac = Annotated[float, _filtering("N", "Skip variants with fewer copies of the minor allele.", min=0)]


@dataclass(frozen=True)
class GenotypeOptions:
    bfile: Annotated[str, _genotypes("PREFIX", "PLINK's PREFIX.bed, .bim and .fam.")]

    def open(self) -> "GenotypeFile":
        from survscan.formats.plink import PlinkFileset

        return PlinkFileset(self.bfile)


@dataclass(frozen=True)
class PeopleOptions:
    keep: Annotated[Path | None, _people("FILE", "Analyse only these people.")] = None
    remove: Annotated[Path | None, _people("FILE", "Leave these people out.")] = None
    id_col: Annotated[str | None, _people("COL", "The ID column, where it is not IID, ID or eid.")] = None

    def choice(self) -> "PeopleChoice":
        from survscan.study.people import PeopleChoice

        return PeopleChoice(self.keep, self.remove, self.id_col)


@dataclass(frozen=True)
class VariantOptions:
    extract: Annotated[Path | None, _choosing("FILE", "Test only the variants with these IDs.")] = None
    exclude: Annotated[Path | None, _choosing("FILE", "Leave out the variants with these IDs.")] = None
    chr: Annotated[str | None, _choosing("LIST", "Chromosomes, as in 1-22,X.")] = None
    from_bp: Annotated[int | None, _choosing("POS", "The first position, on one chromosome.", min=0)] = None
    to_bp: Annotated[int | None, _choosing("POS", "The last position, on one chromosome.", min=0)] = None

    def choice(self) -> "VariantChoice":
        from survscan.study.variants import VariantChoice

        return VariantChoice(self.extract, self.exclude, split(self.chr, "--chr"), self.from_bp, self.to_bp)


@dataclass(frozen=True)
class FilterOptions:
    mac: Mac = 5
    maf: Annotated[float, _filtering("X", "Skip variants with a lower minor allele frequency.", min=0, max=0.5)] = 0
    max_maf: Annotated[float, _filtering("X", "Skip variants with a higher one.", min=0, max=0.5)] = 0.5
    geno: Annotated[float, _filtering("X", "Skip variants with a higher share of missing calls.", min=0, max=1)] = 1

    def filters(self) -> "Filters":
        from survscan.study.filters import Filters

        return Filters(self.mac, self.maf, self.max_maf, self.geno)


@dataclass(frozen=True)
class SetFilterOptions(FilterOptions):
    mac: Mac = 1


@dataclass(frozen=True)
class ModelOptions:
    """All that `--null` stands for. No option here has a default, so that we can tell which were given."""

    pheno: Annotated[Path | None, _outcome("FILE", "The phenotype table, with a header.")] = None
    time: Annotated[str | None, _outcome("COL", "The time of the event or of censoring.")] = None
    event: Annotated[str | None, _outcome("COL", "1 for the event, 0 for censored.")] = None
    event_value: Annotated[str | None, _outcome("V[,V]", "The values that mean the event; others are censored.")] = None
    entry: Annotated[str | None, _outcome("COL", "The time of entry into the study (left truncation).")] = None
    missing_code: Annotated[str | None, _outcome("V[,V]", "Codes for a missing value, in place of -9.")] = None
    covar: Annotated[Path | None, _design("FILE", "The covariate table, if it is not the phenotype table.")] = None
    covar_name: Annotated[str | None, _design("LIST", "Covariates, as in sex,PC1-PC10; else all of --covar.")] = None
    factor: Annotated[str | None, _design("COL[,COL]", "Covariates whose numbers are categories.")] = None
    strata: Annotated[str | None, _design("COL[,COL]", "Groups that each have their own baseline hazard.")] = None
    ties: Annotated[Ties | None, _design(None, "The method for tied times.", show_default="efron")] = None
    model: Annotated[Model | None, _design(None, "Proportional hazards, or proportional odds.", show_default="cox")] = (
        None
    )

    def to_fit(self, otherwise: str = "") -> "ModelToFit":
        if self.pheno is None or self.time is None or self.event is None:
            absent = ", ".join(f"--{name}" for name in ("pheno", "time", "event") if getattr(self, name) is None)
            raise UsageError(f"missing {absent}. The model needs --pheno, --time and --event{otherwise}.")
        if self.model == Model.po:
            self._refuse_for_odds()
        from survscan.analyses.fitting import ModelToFit
        from survscan.study.sources import Phenotypes

        phenotypes = Phenotypes(
            pheno=self.pheno,
            time=self.time,
            event=self.event,
            event_values=split(self.event_value, "--event-value"),
            entry=self.entry,
            covar=self.covar,
            covariates=split(self.covar_name, "--covar-name"),
            factors=split(self.factor, "--factor"),
            strata=split(self.strata, "--strata"),
            ties=str(self.ties or (Ties.breslow if self.model == Model.po else Ties.efron)),
            missing_codes=split(self.missing_code, "--missing-code") or None,
        )
        return ModelToFit(str(self.model or Model.cox), phenotypes)

    def _refuse_for_odds(self) -> None:
        if self.ties == Ties.efron:
            raise UsageError("--model po has no Efron method: tied events share one jump, as with --ties breslow")
        if self.entry is not None:
            raise UsageError(
                "--model po cannot take --entry: a person's odds depend on the events before anyone was followed. "
                "Use --model cox, or time since entry with the entry as a covariate."
            )

    def or_saved(self, null: Path | None) -> "ModelToFit | Path":
        if null is None:
            return self.to_fit(", or else --null")
        given = [f"--{name.replace('_', '-')}" for name, value in dataclasses.asdict(self).items() if value is not None]
        if given:
            raise UsageError(f"--null holds the outcome and the design, so {', '.join(given)} cannot go with it")
        return null


@dataclass(frozen=True)
class RunOptions:
    out: Out = "survscan"
    gzip: Annotated[bool, _running(None, "Compress the table.", "--gzip")] = False
    threads: Annotated[int | None, _running("N", "The most threads.", min=1, show_default="the CPUs allotted")] = None
    seed: Annotated[int, _running("N", "For methods that draw random numbers.", min=0)] = 1
    quiet: Quiet = False

    def thread_count(self) -> int:
        """What was asked for, or else the CPUs that the scheduler gave this process."""
        allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
        return self.threads or (max(1, min(allowed, int(allotted))) if allotted.isdecimal() else allowed)
