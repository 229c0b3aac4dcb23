"""The options that say which null model to fit."""

import dataclasses
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from survscan.commands.options.study_options import option, split
from survscan.errors import UsageError
from survscan.scan.compatibility import refuse_conflicts

if TYPE_CHECKING:
    from survscan.scan.null_models import ModelSource, ModelToFit
    from survscan.study.relatives.kinship_sources import KinshipChoice

_outcome, _design, _relatives = (partial(option, panel) for panel in ("Outcome", "Design", "Dependence and sampling"))
Condition = Annotated[str | None, _design("SNP[,SNP]", "Variants to adjust for, by their copies.")]
Cluster = Annotated[str | None, _relatives("COL", "Groups that are not independent, such as FID.")]
Incidence = Annotated[Path | None, _relatives("FILE", "Weigh people to the population's START END RATE by age.")]
Perturbations = Annotated[int | None, _relatives("B", "The perturbations of --model rank.", min=1, show_default="1000")]
_FEWEST_PERTURBATIONS = 10
_NOT_FOR_RANKS = {
    **dict.fromkeys(("time", "event", "event_value", "entry"), "its outcome is --trait, which has no censoring"),
    "ties": "people with equal traits are never compared",
    "strata": "it has no baseline. Give the column as a covariate, with --factor",
    "offset": "the trait's scale is unknown. Give the column as a covariate",
    **dict.fromkeys(("weight", "incidence"), "it takes people to be of equal weight"),
    "interaction": "the rank test has only the score test from its one fit",
}


class Model(StrEnum):
    cox = "cox"
    po = "po"
    copula = "copula"
    rank = "rank"


class KinshipScale(StrEnum):
    kinship = "kinship"
    relatedness = "relatedness"


class Ties(StrEnum):
    efron = "efron"
    breslow = "breslow"


@dataclass(frozen=True)
class OutcomeOptions:
    pheno: Annotated[Path | None, _outcome("FILE", "The phenotype table, with a header.")] = None
    time: Annotated[str | None, _outcome("COL[,COL]", "The time of the event or of censoring.")] = None
    event: Annotated[str | None, _outcome("COL[,COL]", "1 for the event, 0 for censored; a list for several.")] = None
    event_value: Annotated[str | None, _outcome("V[,V]", "The values that mean the event; others are censored.")] = None
    missing_code: Annotated[str | None, _outcome("V[,V]", "Codes for a missing value, in place of -9.")] = None


@dataclass(frozen=True)
class DesignOptions(OutcomeOptions):
    entry: Annotated[str | None, _outcome("COL", "The time of entry into the study (left truncation).")] = None
    covar: Annotated[Path | None, _design("FILE", "The covariate table, if it is not the phenotype table.")] = None
    covar_name: Annotated[str | None, _design("LIST", "Covariates, as in sex,PC1-PC10; else all of --covar.")] = None
    factor: Annotated[str | None, _design("COL[,COL]", "Covariates whose numbers are categories.")] = None
    strata: Annotated[str | None, _design("COL[,COL]", "Groups that each have their own baseline hazard.")] = None
    offset: Annotated[str | None, _design("COL", "A known part of each log hazard, such as a polygenic score.")] = None
    ties: Annotated[Ties | None, _design(None, "The method for tied times.", show_default="efron")] = None


@dataclass(frozen=True)
class FamilyOptions:
    cluster: Cluster = None
    kinship: Annotated[
        list[str] | None, _relatives("FILE", "A kinship file, or fam for the pedigree. Repeat it for several.")
    ] = None
    kinship_scale: Annotated[
        KinshipScale | None, _relatives(None, "Whether siblings have 0.25 or 0.5, where the file does not tell.")
    ] = None
    min_kinship: Annotated[
        float | None,
        _relatives("X", "Pairs with less are unrelated.", min=0, max=0.5, show_default="0; 0.0221 for dense estimates"),
    ] = None

    def expect_one_source(self) -> None:
        if self.cluster and self.kinship:
            raise UsageError("--cluster and --kinship both say who is in a family. Give one.")


@dataclass(frozen=True)
class ModelOptions(FamilyOptions, DesignOptions):
    """All that `--null` stands for. No option here has a default, so that we can tell which were given."""

    trait: Annotated[str | None, _outcome("COL[,COL]", "For --model rank: a measurement, 0 or 1, or a grade.")] = None
    condition: Condition = None
    model: Annotated[
        Model | None,
        _design(None, "Proportional hazards or odds, the copula for families, or a trait's ranks.", show_default="cox"),
    ] = None
    bandwidth: Annotated[
        float | None,
        _design(
            "H", "Of the rank test, in spreads of the covariates' index.", min=1e-4, max=100, show_default="n^-0.3"
        ),
    ] = None
    weight: Annotated[str | None, _relatives("COL", "Sampling weights.")] = None
    incidence: Incidence = None
    imputations: Annotated[
        int | None, _relatives("M", "Complete the copula's censored scores by M random draws.", min=1, max=100_000)
    ] = None

    def to_fit(self, seed: int, interaction: str | None, resamples: int | None, otherwise: str = "") -> "ModelToFit":
        ranked = self.model == Model.rank
        self._refuse_idle_options(resamples, interaction)
        needed = ("pheno", "trait") if ranked else ("pheno", "time", "event")
        if absent := ", ".join(f"--{name}" for name in needed if getattr(self, name) is None):
            options = "--trait" if ranked else "--time and --event"
            raise UsageError(
                f"missing {absent}. The model needs --pheno{' and' if ranked else ','} {options}{otherwise}."
            )
        assert self.pheno
        times, events = split(self.time, "--time"), split(self.event, "--event")
        if ranked:
            times = events = split(self.trait, "--trait")
        if len(times) not in (1, len(events)):
            raise UsageError(
                f"--time names {len(times)} columns and --event {len(events)}. Give one time, or one each."
            )
        if self.incidence:
            self._refuse_beside_incidence(len(events))
        kinship = self._kinship()
        from survscan.models.interfaces import FitSettings
        from survscan.scan.null_models import ModelToFit
        from survscan.study.phenotypes.column_roles import PhenotypeChoice

        phenotypes = PhenotypeChoice(
            pheno_path=self.pheno,
            endpoints=tuple(zip(cycle(times), events, strict=False)),
            event_values=split(self.event_value, "--event-value"),
            entry=self.entry,
            covar_path=self.covar,
            covariates=split(self.covar_name, "--covar-name"),
            factors=split(self.factor, "--factor"),
            strata=split(self.strata, "--strata"),
            ties=str(self.ties or (Ties.breslow if self.model == Model.po else Ties.efron)),
            missing_codes=split(self.missing_code, "--missing-code") or None,
            offset=self.offset,
            weight=self.weight,
            cluster=self.cluster,
            interaction=interaction,
            ranked=ranked,
            weighted=bool(self.weight or self.incidence),
        )
        conditions = split(self.condition, "--condition")
        settings = FitSettings(self.imputations or 0, seed, resamples or FitSettings.perturbations, self.bandwidth)
        source = ModelToFit(str(self.model or Model.cox), phenotypes, conditions, kinship, settings, self.incidence)
        refuse_conflicts(source.features)
        return source

    def _refuse_idle_options(self, resamples: int | None, interaction: str | None) -> None:
        given = {
            name for name, value in {**vars(self), "resamples": resamples, "interaction": interaction}.items() if value
        }
        if self.model != Model.rank:
            for name in sorted(given & {"trait", "bandwidth", "resamples"}):
                raise UsageError(f"--{name} needs --model rank")
            return
        for name in filter(given.__contains__, _NOT_FOR_RANKS):
            raise UsageError(f"--model rank cannot go with --{name.replace('_', '-')}: {_NOT_FOR_RANKS[name]}.")
        self.expect_one_source()
        if (resamples or _FEWEST_PERTURBATIONS) < _FEWEST_PERTURBATIONS:
            raise UsageError(f"--model rank needs --resamples {_FEWEST_PERTURBATIONS} or more, to estimate a variance")

    def _refuse_beside_incidence(self, endpoints: int) -> None:
        if self.weight:
            raise UsageError("--incidence and --weight both give the weights. Give one.")
        if self.entry:
            raise UsageError("--incidence cannot go with --entry: its weights count each person's time from birth")
        if endpoints > 1:
            raise UsageError(f"--incidence has the rates of one event, and --event names {endpoints}")

    def _kinship(self) -> "KinshipChoice | None":
        if self.imputations and self.model != Model.copula:
            raise UsageError("--imputations needs --model copula")
        if self.kinship:
            from survscan.study.relatives.kinship_sources import KinshipChoice

            return KinshipChoice(tuple(self.kinship), self.kinship_scale, self.min_kinship)
        needs = {
            "--model copula": self.model == Model.copula,
            "--kinship-scale": self.kinship_scale is not None,
            "--min-kinship": self.min_kinship is not None,
        }
        for name in filter(needs.get, needs):
            raise UsageError(f"{name} needs --kinship FILE, or --kinship fam for the pedigree in the .fam")
        return None

    def or_saved(
        self, null: list[Path] | None, seed: int, interaction: str | None = None, resamples: int | None = None
    ) -> "ModelSource":
        if not null:
            return self.to_fit(seed, interaction, resamples, ", or else --null")
        if resamples:
            raise UsageError("--null holds the perturbations of a rank model, so give --resamples to survscan null")
        given = [f"--{name.replace('_', '-')}" for name, value in dataclasses.asdict(self).items() if value is not None]
        if given:
            raise UsageError(
                f"--null holds the outcome, the design and the kinship, so {', '.join(given)} cannot go with it"
            )
        return tuple(null)
