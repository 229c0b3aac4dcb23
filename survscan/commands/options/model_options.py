"""The options that say which null model to fit: the outcome, the design and the relatives."""

from dataclasses import dataclass
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from survscan.commands.options.declarations import Option, option_spelling, split_list
from survscan.errors import UsageError
from survscan.scan.compatibility import refuse_conflicts

if TYPE_CHECKING:
    from survscan.scan.null_models import ModelSource, ModelToFit
    from survscan.study.people.sex_column import SexColumn
    from survscan.study.phenotypes.column_roles import PhenotypeChoice
    from survscan.study.relatives.kinship_sources import KinshipChoice
    from survscan.study.variants.conditions import Conditions

ModelName = Literal["cox", "po", "copula", "rank"]
TiesName = Literal["efron", "breslow"]
KinshipScaleName = Literal["kinship", "relatedness"]

_outcome = partial(Option, "Outcome")
_design = partial(Option, "Design")
_relatives = partial(Option, "Dependence and sampling")

ConditionOption = Annotated[str | None, _design("SNP[,SNP]", "Variants to adjust for, by their copies.")]
ConditionListOption = Annotated[Path | None, _design("FILE", "Variants to adjust for, listed in a file.")]
ClusterOption = Annotated[str | None, _relatives("COL", "Groups that are not independent, such as FID.")]
IncidenceOption = Annotated[Path | None, _relatives("FILE", "Weigh people to the population's START END RATE by age.")]
PerturbationsOption = Annotated[
    int | None, _relatives("B", "The perturbations of --model rank.", min=1, show_default="1000")
]
NullOption = Annotated[
    list[Path] | None,
    Option("Test", "FILE", "A saved null model, in place of the outcome and design; one for each endpoint."),
]

# The options that may go with --null, if --sex is given.
SEX_OPTIONS = frozenset({"sex", "pheno", "missing_code"})

_MIN_PERTURBATIONS = 10
_ONLY_FOR_RANKS = ("bandwidth", "resamples", "trait")
_WHY_NOT_FOR_RANKS = {
    **dict.fromkeys(("time", "event", "event_value", "entry"), "its outcome is --trait, which has no censoring"),
    "ties": "people with equal traits are never compared",
    "strata": "it has no baseline. Give the column as a covariate, with --factor",
    "offset": "the trait's scale is unknown. Give the column as a covariate",
    **dict.fromkeys(("weight", "incidence"), "it takes people to be of equal weight"),
    "interaction": "the rank test has only the score test from its one fit",
}


@dataclass(frozen=True)
class OutcomeOptions:
    """The phenotype table, and its columns of times and events."""

    pheno: Annotated[Path | None, _outcome("FILE", "The phenotype table, with a header.")] = None
    time: Annotated[str | None, _outcome("COL[,COL]", "The time of the event or of censoring.")] = None
    event: Annotated[str | None, _outcome("COL[,COL]", "1 for the event, 0 for censored; a list for several.")] = None
    event_value: Annotated[str | None, _outcome("V[,V]", "The values that mean the event; others are censored.")] = None
    missing_code: Annotated[str | None, _outcome("V[,V]", "Codes for a missing value, in place of -9.")] = None
    sex: Annotated[str | None, _outcome("COL", "Sex, as 1 or M and 2 or F, where the genotypes have none.")] = None


@dataclass(frozen=True)
class DesignOptions(OutcomeOptions):
    """The outcome, with delayed entry, covariates and strata."""

    entry: Annotated[str | None, _outcome("COL", "The time of entry into the study (left truncation).")] = None
    covar: Annotated[Path | None, _design("FILE", "The covariate table, if it is not the phenotype table.")] = None
    covar_name: Annotated[str | None, _design("LIST", "Covariates, as in sex,PC1-PC10; else all of --covar.")] = None
    factor: Annotated[str | None, _design("COL[,COL]", "Covariates whose numbers are categories.")] = None
    strata: Annotated[str | None, _design("COL[,COL]", "Groups that each have their own baseline hazard.")] = None
    offset: Annotated[str | None, _design("COL", "A known part of each log hazard, such as a polygenic score.")] = None
    ties: Annotated[TiesName | None, _design(None, "The method for tied times.", show_default="efron")] = None


@dataclass(frozen=True)
class RelativeOptions:
    """Who is in a family with whom."""

    cluster: ClusterOption = None
    kinship: Annotated[
        list[str] | None, _relatives("FILE", "A kinship file, or fam for the pedigree. Repeat it for several.")
    ] = None
    kinship_scale: Annotated[
        KinshipScaleName | None, _relatives(None, "Whether siblings have 0.25 or 0.5, where the file does not tell.")
    ] = None
    min_kinship: Annotated[
        float | None,
        _relatives("X", "Pairs with less are unrelated.", min=0, max=0.5, show_default="0; 0.0221 for dense estimates"),
    ] = None

    def refuse_cluster_with_kinship(self) -> None:
        if self.cluster and self.kinship:
            raise UsageError("--cluster and --kinship both say who is in a family. Give one.")


@dataclass(frozen=True)
class ModelOptions(RelativeOptions, DesignOptions):
    """All the options that `--null` stands for, and --sex. Each defaults to None, to tell which were given."""

    trait: Annotated[str | None, _outcome("COL[,COL]", "For --model rank: a measurement, 0 or 1, or a grade.")] = None
    condition: ConditionOption = None
    condition_list: ConditionListOption = None
    model: Annotated[
        ModelName | None,
        _design(None, "Proportional hazards or odds, the copula for families, or a trait's ranks.", show_default="cox"),
    ] = None
    bandwidth: Annotated[
        float | None,
        _design(
            "H", "Of the rank test, in spreads of the covariates' index.", min=1e-4, max=100, show_default="n^-0.3"
        ),
    ] = None
    weight: Annotated[str | None, _relatives("COL", "Sampling weights.")] = None
    incidence: IncidenceOption = None
    imputations: Annotated[
        int | None, _relatives("M", "Complete the copula's censored scores by M random draws.", min=1, max=100_000)
    ] = None

    def model_source(
        self, null: list[Path] | None, seed: int, interaction: str | None = None, resamples: int | None = None
    ) -> "ModelSource":
        """The paths of the saved models that `--null` gave, or else the model to fit."""
        if not null:
            self._refuse_idle_options(resamples, interaction)
            self._require_outcome(alternative=", or else --null")
            return self.model_to_fit(seed, interaction, resamples)
        if resamples:
            raise UsageError("--null holds the perturbations of a rank model, so give --resamples to survscan null")
        allowed = SEX_OPTIONS if self.sex else frozenset()
        given = [
            option_spelling(name) for name, value in vars(self).items() if value is not None and name not in allowed
        ]
        if given:
            raise UsageError(
                f"--null holds the outcome, the design and the kinship, so {', '.join(given)} cannot go with it"
            )

        from survscan.scan.null_models import SavedModels

        saved = SavedModels(null)
        saved.sex = self._sex_column()
        return saved

    def model_to_fit(self, seed: int, interaction: str | None = None, resamples: int | None = None) -> "ModelToFit":
        """Check that the options go together, and describe the model. No file but --condition-list is read yet.

        interaction: the covariate of `--interaction`, which the model must hold.
        resamples: the number of the rank test's perturbations.
        """
        self._refuse_idle_options(resamples, interaction)
        self._require_outcome()
        endpoints = self._endpoints()
        if self.incidence:
            self._refuse_beside_incidence(len(endpoints))
        if self.imputations and self.model != "copula":
            raise UsageError("--imputations needs --model copula")
        if self.sex and self.pheno and self.pheno.is_fifo():
            raise UsageError(f"--pheno {self.pheno} is a pipe, and --sex reads it a second time. Write it to a file.")
        kinship = self._kinship_choice()

        from survscan.models.interfaces import FitSettings
        from survscan.scan.null_models import ModelToFit

        model = ModelToFit(
            model=self.model or "cox",
            phenotypes=self._phenotype_choice(endpoints, interaction),
            conditions=self._conditions(),
            kinship=kinship,
            settings=FitSettings(
                imputations=self.imputations or 0,
                seed=seed,
                perturbations=resamples or FitSettings.perturbations,
                bandwidth=self.bandwidth,
            ),
            incidence=self.incidence,
            sex=self._sex_column(),
        )
        refuse_conflicts(model.features)
        return model

    def _sex_column(self) -> "SexColumn | None":
        if not self.sex:
            return None
        if not self.pheno:
            raise UsageError("--sex names a column of the phenotype table, so give --pheno too")

        from survscan.study.people.sex_column import SexColumn

        return SexColumn(self.pheno, self.sex, split_list(self.missing_code, "--missing-code") or None)

    def _conditions(self) -> "tuple[Conditions, ...]":
        """The names of the variants to adjust for, by the option that gives them."""
        from survscan.io.tables.variant_lists import read_ordered_variant_list, rejoin_alleles
        from survscan.study.phenotypes.design import MAX_TERMS
        from survscan.study.variants.conditions import Conditions

        conditions = []
        if self.condition is not None:
            conditions.append(
                Conditions("--condition", tuple(rejoin_alleles(split_list(self.condition, "--condition"))))
            )
        if self.condition_list:
            listed = read_ordered_variant_list(self.condition_list, MAX_TERMS)
            conditions.append(Conditions(f"--condition-list {self.condition_list}", listed))
        return tuple(conditions)

    def _require_outcome(self, alternative: str = "") -> None:
        if self.model == "rank":
            needed = ["pheno", "trait"]
            in_words = "--pheno and --trait"
        else:
            needed = ["pheno", "time", "event"]
            in_words = "--pheno, --time and --event"
        absent = [option_spelling(name) for name in needed if getattr(self, name) is None]
        if absent:
            raise UsageError(f"missing {', '.join(absent)}. The model needs {in_words}{alternative}.")

    def _endpoints(self) -> tuple[tuple[str, str], ...]:
        """The time and event columns of each endpoint. A trait's column stands for both."""
        if self.model == "rank":
            return tuple((trait, trait) for trait in split_list(self.trait, "--trait"))
        times = split_list(self.time, "--time")
        events = split_list(self.event, "--event")
        if len(times) not in (1, len(events)):
            raise UsageError(
                f"--time names {len(times)} columns and --event {len(events)}. Give one time, or one each."
            )
        return tuple(zip(cycle(times), events, strict=False))

    def _phenotype_choice(self, endpoints: tuple[tuple[str, str], ...], interaction: str | None) -> "PhenotypeChoice":
        from survscan.study.phenotypes.column_roles import PhenotypeChoice

        assert self.pheno
        default_ties = "breslow" if self.model == "po" else "efron"
        return PhenotypeChoice(
            pheno_path=self.pheno,
            endpoints=endpoints,
            event_values=split_list(self.event_value, "--event-value"),
            entry=self.entry,
            covar_path=self.covar,
            covariates=split_list(self.covar_name, "--covar-name"),
            factors=split_list(self.factor, "--factor"),
            strata=split_list(self.strata, "--strata"),
            ties=self.ties or default_ties,
            missing_codes=split_list(self.missing_code, "--missing-code") or None,
            offset=self.offset,
            weight=self.weight,
            cluster=self.cluster,
            interaction=interaction,
            ranked=self.model == "rank",
            weighted=bool(self.weight or self.incidence),
        )

    def _refuse_idle_options(self, resamples: int | None, interaction: str | None) -> None:
        """Refuse the rank test's options under another model, and the other models' options under the rank test."""
        values = vars(self) | {"resamples": resamples, "interaction": interaction}
        if self.model != "rank":
            for name in _ONLY_FOR_RANKS:
                if values[name]:
                    raise UsageError(f"{option_spelling(name)} needs --model rank")
            return
        for name, reason in _WHY_NOT_FOR_RANKS.items():
            if values[name]:
                raise UsageError(f"--model rank cannot go with {option_spelling(name)}: {reason}.")
        self.refuse_cluster_with_kinship()
        if resamples and resamples < _MIN_PERTURBATIONS:
            raise UsageError(f"--model rank needs --resamples {_MIN_PERTURBATIONS} or more, to estimate a variance")

    def _refuse_beside_incidence(self, endpoint_count: int) -> None:
        if self.weight:
            raise UsageError("--incidence and --weight both give the weights. Give one.")
        if self.entry:
            raise UsageError("--incidence cannot go with --entry: its weights count each person's time from birth")
        if endpoint_count > 1:
            raise UsageError(f"--incidence has the rates of one event, and --event names {endpoint_count}")

    def _kinship_choice(self) -> "KinshipChoice | None":
        if self.kinship:
            from survscan.study.relatives.kinship_sources import KinshipChoice

            return KinshipChoice(sources=tuple(self.kinship), scale=self.kinship_scale, min_kinship=self.min_kinship)
        needing_kinship = {
            "--model copula": self.model == "copula",
            "--kinship-scale": self.kinship_scale is not None,
            "--min-kinship": self.min_kinship is not None,
        }
        for option, given in needing_kinship.items():
            if given:
                raise UsageError(f"{option} needs --kinship FILE, or --kinship fam for the pedigree in the .fam")
        return None
