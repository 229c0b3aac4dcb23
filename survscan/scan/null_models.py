"""Getting each endpoint's data and null model: from the phenotype tables, or from a file that `survscan null` saved.

An endpoint is one pair of time and event columns, or the trait of the rank test. All endpoints are read and checked
before any is fitted, so that a mistake shows before the slow step.
"""

import logging
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError, UsageError, examples
from survscan.genotypes.calls import AnalysedPeople
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.null_file import SavedNullModel, read_endpoint_name, read_null_model
from survscan.io.results.output_files import Outputs
from survscan.io.tables.incidence import read_incidence
from survscan.io.tables.people_ids import People
from survscan.models.cox.cox_model import CoxModel
from survscan.models.curves.curve_model import CurveModel
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.interfaces import FitSettings, FittedModel, NullModel
from survscan.models.rank.rank_model import RankModel
from survscan.models.registry import MODELS
from survscan.models.survival_data import SurvivalData
from survscan.scan.compatibility import CLUSTER, COMPETING, ENTRY, KINSHIP, RANK, WEIGHT
from survscan.scan.null_report import report_null_model
from survscan.study.fingerprints import number_groups_by_id
from survscan.study.people.absent_people import PeopleWithAbsent
from survscan.study.people.people_selection import PeopleChoice, RemainingCohortPeople, RemainingPeople
from survscan.study.people.sex_column import SexColumn
from survscan.study.phenotypes.ascertainment import ascertainment_weights, format_weights_table
from survscan.study.phenotypes.cohort import read_endpoint_data
from survscan.study.phenotypes.column_roles import PhenotypeChoice
from survscan.study.phenotypes.design import add_conditioning_variants, refuse_fit_beyond_memory
from survscan.study.phenotypes.episodes import EpisodeTable
from survscan.study.relatives.kinship_sources import KinshipChoice, load_relatedness
from survscan.study.variants.conditions import Conditions, find_conditions
from survscan.study.variants.padded_genotypes import pad_genotypes

log = logging.getLogger(__name__)

# The models of `curves` and `haplo`, which are no choice of --model, and which `survscan null` cannot save.
_UNSAVED_MODELS: dict[str, type[FittedModel]] = {CurveModel.name: CurveModel, HaplotypeModel.name: HaplotypeModel}


@dataclass(frozen=True)
class EndpointData:
    """One endpoint's people and data, with every input checked.

    Attributes:
        model_class: the kind of null model.
        data: the outcome and the design, with a row for each person.
        people: their IDs, in the same order.
        positions: (genotyped people,), their places in the genotype file. Only `haplo` has people who are not in that
            file, and they come after the others in `data` and `people`.
        settings: how the model is fitted.
        fit: fits the model, or returns the saved one.
    """

    model_class: type[FittedModel]
    data: SurvivalData
    people: People
    positions: Integers
    settings: FitSettings
    fit: Callable[[], FittedModel]

    @property
    def features(self) -> set[str]:
        """The model's options, as `compatibility` names them. They are read off the data, so a saved model has them."""
        data = self.data
        if data.ranked:  # the rank test has its own use for a kinship or clusters, which conflicts with nothing
            return {RANK}
        features = _event_model_features(
            self.model_class.name,
            data.ties,
            has_entry=data.has_entry,
            has_kinship=data.relatedness is not None,
            has_clusters=data.cluster is not None,
            has_weights=data.weight is not None,
        )
        if data.competing:
            features.add(COMPETING)
        return features

    def analysed_people(self, genotypes: GenotypeFile) -> AnalysedPeople:
        """Its genotyped people, as a block of genotypes needs to know them."""
        return AnalysedPeople(self.positions, len(genotypes.people), self.data.event[: len(self.positions)])

    def fit_and_report(self, one_of_several: bool) -> FittedModel:
        """Get the fitted model, and describe it in the log, under its endpoint's name if it is `one_of_several`."""
        if one_of_several:
            log.info("Endpoint %s:", self.data.endpoint)
        model = self.fit()
        report_null_model(model)
        return model


@dataclass(frozen=True)
class ModelToFit:
    """A null model as the options describe it, for one endpoint or several.

    Attributes:
        model: its name, such as "cox".
        phenotypes: the tables, and the roles of their columns.
        conditions: the variants to adjust for.
        kinship: where the relatedness comes from, if people are related.
        settings: how it is fitted.
        incidence: the population's incidence by age, from which an ascertained sample gets its weights.
        episodes: a table of covariates that change over time, for `haplo`.
        sex: the column that gives sex where the genotypes have none.
    """

    model: str
    phenotypes: PhenotypeChoice
    conditions: tuple[Conditions, ...]
    kinship: KinshipChoice | None
    settings: FitSettings
    incidence: Path | None = None
    episodes: Path | None = None
    sex: SexColumn | None = None

    @property
    def can_be_saved(self) -> bool:
        return self.model in MODELS

    @property
    def model_class(self) -> type[FittedModel]:
        return MODELS[self.model] if self.can_be_saved else _UNSAVED_MODELS[self.model]

    @property
    def features(self) -> set[str]:
        """Its options, as `compatibility` names them, as far as they are known before any table is read."""
        if self.phenotypes.ranked:
            return {RANK}
        return _event_model_features(
            self.model,
            self.phenotypes.ties,
            has_entry=bool(self.phenotypes.entry),
            has_kinship=self.kinship is not None,
            has_clusters=bool(self.phenotypes.cluster),
            has_weights=bool(self.phenotypes.weighted),
        )

    @property
    def time_column(self) -> str:
        """The name of the first endpoint's column of times."""
        time, _ = self.phenotypes.endpoints[0]
        return time

    def expect_one_endpoint(self, command: str) -> None:
        count = len(self.phenotypes.endpoints)
        if count > 1:
            raise UsageError(f"{command} takes one endpoint, and --event names {count}")


class SavedModels(tuple[Path, ...]):
    """The files of saved models, one for each endpoint. `sex` is as in `ModelToFit`."""

    sex: SexColumn | None = None


# Where the null models come from.
ModelSource = ModelToFit | SavedModels


def fill_in_sexes(genotypes: GenotypeFile, choice: PeopleChoice, source: ModelSource) -> None:
    """Apply --sex, if it was given, to a file that has just been opened."""
    if source.sex:
        source.sex.fill_in(genotypes, choice.id_column)


def _event_model_features(
    model: str, ties: str, *, has_entry: bool, has_kinship: bool, has_clusters: bool, has_weights: bool
) -> set[str]:
    optional = {ENTRY: has_entry, KINSHIP: has_kinship, CLUSTER: has_clusters, WEIGHT: has_weights}
    return {f"--model {model}", f"--ties {ties}"} | {feature for feature, given in optional.items() if given}


def endpoint_prefixes(source: ModelSource) -> list[str]:
    """The `file_prefixes` of a run's endpoints. No table is read."""
    if isinstance(source, ModelToFit):
        return file_prefixes([event for _, event in source.phenotypes.endpoints])
    if len(source) > 1:
        return file_prefixes([read_endpoint_name(path) for path in source])
    return [""]


def file_prefixes(names: list[str]) -> list[str]:
    """What the files of each named endpoint have after "OUT.": "NAME.", or nothing if there is only one endpoint."""
    if len(names) == 1:
        return [""]
    all_differ = len({name.casefold() for name in names}) == len(names)
    if not all_differ or not all(names) or any("/" in name for name in names):
        raise UsageError(
            f"each endpoint's files are named after its event column, so {examples(names, 20)} must all differ, and "
            "have no /. Scan them one at a time."
        )
    return [f"{name}." for name in names]


def endpoint_name_of(prefix: str) -> str:
    """The key in `Outputs.kept_tables` of the endpoint whose files have this prefix."""
    return prefix.removesuffix(".")


class EndpointLoader:
    """Gets a run's endpoints, from either kind of source. Saved models are read at once, as they may add people.

    Attributes:
        genotypes: the file to scan. It has missing calls for the people of a saved model whom the given file lacks.
    """

    def __init__(self, genotypes: GenotypeFile, source: ModelSource) -> None:
        self._source = source
        self._saved: list[tuple[Path, SavedNullModel, Integers]] = []
        everyone = PeopleWithAbsent(genotypes.people)
        for path in () if isinstance(source, ModelToFit) else source:
            saved = read_null_model(path)
            self._saved.append((path, saved, everyone.place(saved.people, str(path))))
        self.genotypes = pad_genotypes(genotypes, everyone.people)
        self._absent_count = len(self.genotypes.people) - len(genotypes.people)

    def load(self, choice: PeopleChoice) -> list[EndpointData]:
        """Every endpoint's data, for the people whom `choice` leaves. Nothing is fitted."""
        if isinstance(self._source, ModelToFit):
            return load_endpoints(self.genotypes, choice, self._source)
        remaining = RemainingPeople(self.genotypes.people, self._absent_count)
        remaining.apply_keep_and_remove(choice)
        return [_load_saved_model(copy(remaining), path, saved, positions) for path, saved, positions in self._saved]


def load_endpoints(genotypes: GenotypeFile, choice: PeopleChoice, source: ModelToFit) -> list[EndpointData]:
    """Read every endpoint's data, for the people of the genotype file whom `choice` leaves. Nothing is fitted."""
    if source.model_class is HaplotypeModel:
        return list(_read_whole_cohort(genotypes.people, choice, source))
    remaining = RemainingPeople(genotypes.people)
    remaining.apply_keep_and_remove(choice)
    return list(_read_genotyped_people(genotypes, remaining, choice, source))


def _unfitted_endpoint(source: ModelToFit, data: SurvivalData, people: People, positions: Integers) -> EndpointData:
    return EndpointData(
        model_class=source.model_class,
        data=data,
        people=people,
        positions=positions,
        settings=source.settings,
        fit=partial(_fit_within_memory, source, data),
    )


def _fit_within_memory(source: ModelToFit, data: SurvivalData) -> FittedModel:
    """The memory is checked only now, since `survscan slurm` reads the data on a node that need not hold a fit."""
    refuse_fit_beyond_memory(data, tests_hazards=source.model == CoxModel.name and not data.needs_sandwich)
    return source.model_class.fit(data, source.settings)


def _read_genotyped_people(
    genotypes: GenotypeFile, remaining: RemainingPeople, choice: PeopleChoice, source: ModelToFit
) -> Iterator[EndpointData]:
    conditions = find_conditions(genotypes, source.conditions)
    incidence = read_incidence(source.incidence) if source.incidence else None
    for positions, data in read_endpoint_data(remaining, source.phenotypes, choice.id_column):
        data = add_conditioning_variants(data, positions, genotypes, conditions)
        if incidence:
            data = replace(data, weight=ascertainment_weights(incidence, data.time, data.event))
        if source.kinship:
            data = replace(data, relatedness=load_relatedness(source.kinship, remaining.people, positions))
        people = remaining.people.take(positions)
        if data.ranked:
            data = replace(data, cluster=number_groups_by_id(_rank_test_families(data), people))
        yield _unfitted_endpoint(source, data, people, positions)


def _rank_test_families(data: SurvivalData) -> Integers:
    """The number of each person's group, which the rank test perturbs as a whole."""
    if data.relatedness:
        return data.relatedness.family
    return np.arange(len(data.time)) if data.cluster is None else data.cluster


def _read_whole_cohort(genotyped_people: People, choice: PeopleChoice, source: ModelToFit) -> Iterator[EndpointData]:
    """The endpoints of `haplo`, whose likelihood takes in the people who were never genotyped too."""
    episodes = EpisodeTable(source.episodes, source.phenotypes, choice.id_column) if source.episodes else None
    cohort = RemainingCohortPeople(genotyped_people, choice)
    phenotypes = episodes.remaining_choice if episodes else source.phenotypes
    for positions, data in read_endpoint_data(cohort, phenotypes, choice.id_column):
        remaining = copy(cohort)
        remaining.positions = positions
        if episodes:
            data = episodes.add_episodes(data, remaining)
        genotyped = remaining.positions < len(genotyped_people)
        _check_sampling(data.event, genotyped, genotyped_people.source)
        people = remaining.people.take(remaining.positions)
        yield _unfitted_endpoint(source, data, people, remaining.positions[genotyped])


def _check_sampling(event: Flags, genotyped: Flags, people_file: Path) -> None:
    """Log who was genotyped. Refuse a sample with no cases, or with only cases where most people had no event."""
    genotyped_cases = int((event & genotyped).sum())
    genotyped_others = int((~event & genotyped).sum())
    counts = (
        f"{genotyped_cases:,} of {int(event.sum()):,} with the event, "
        f"and {genotyped_others:,} of {int((~event).sum()):,} without"
    )
    log.info("Genotyped: %s", counts)
    if not genotyped_cases or (not genotyped_others and event.mean() < 0.5):
        raise InputError(
            f"{people_file}: of the people in the study it has {counts}. Haplotype effects need some of each."
        )


def _load_saved_model(
    remaining: RemainingPeople, path: Path, saved: SavedNullModel, positions: Integers
) -> EndpointData:
    """A fitted model cannot lose people, so all their `positions` must be among the `remaining`."""
    people, model = saved
    left_out = np.flatnonzero(~np.isin(positions, remaining.positions))
    if len(left_out):
        raise UsageError(
            f"--keep or --remove leaves out {len(left_out):,} people of {path} ({people.example_ids(left_out)}), "
            "but a fitted model cannot lose people. Give that option to survscan null."
        )
    remaining.drop(~np.isin(remaining.positions, positions), f"are not in {path}")
    return saved_endpoint(model, remaining.people.take(positions), positions)


def saved_endpoint(model: NullModel, people: People, positions: Integers) -> EndpointData:
    """The endpoint of a model that was read from its file, with its `people` at these `positions`."""
    return EndpointData(
        model_class=type(model),
        data=model.data,
        people=people,
        positions=positions,
        settings=model.settings if isinstance(model, RankModel) else FitSettings(),
        fit=lambda: model,
    )


def write_weights(source: ModelSource, endpoint: EndpointData, outputs: Outputs, command: str) -> None:
    """Write each person's weight to OUT.COMMAND.weights.tsv, for the user to check, if they came from `--incidence`."""
    if isinstance(source, ModelToFit) and source.incidence and outputs.writes_files:
        file = outputs.file(f"{command}.weights.tsv")
        file.write(format_weights_table(endpoint.people, endpoint.data))
        log.info("Each person's weight: %s", file.name)
