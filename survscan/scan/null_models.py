"""Getting the null model of a run: fitted from tables, or loaded from a file."""

import logging
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError, UsageError, examples
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.null_file import read_endpoint_name, read_null_model
from survscan.io.results.output_files import Outputs
from survscan.io.tables.incidence import read_incidence
from survscan.io.tables.people_ids import People
from survscan.models.curves.curve_model import CurveModel
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.interfaces import FitSettings, FittedModel
from survscan.models.rank.rank_model import RankModel
from survscan.models.registry import MODELS
from survscan.models.survival_data import SurvivalData
from survscan.scan.compatibility import CLUSTER, COMPETING, ENTRY, KINSHIP, RANK, WEIGHT
from survscan.scan.null_report import report_null_model
from survscan.study.fingerprints import number_groups_by_id
from survscan.study.people.id_matching import ABSENT, match_people
from survscan.study.people.people_selection import PeopleChoice, RemainingCohortPeople, RemainingPeople
from survscan.study.phenotypes.ascertainment import ascertainment_weights, format_weights_table
from survscan.study.phenotypes.cohort import read_endpoint_data
from survscan.study.phenotypes.column_roles import PhenotypeChoice
from survscan.study.phenotypes.design import add_conditioning_variants, find_conditioning_variants
from survscan.study.phenotypes.episodes import EpisodeTable
from survscan.study.relatives.kinship_sources import KinshipChoice, load_relatedness

log = logging.getLogger(__name__)

_UNSAVED: dict[str, type[FittedModel]] = {CurveModel.name: CurveModel, HaplotypeModel.name: HaplotypeModel}


@dataclass(frozen=True)
class ModelToFit:
    model: str
    phenotypes: PhenotypeChoice
    conditions: tuple[str, ...]
    kinship: KinshipChoice | None
    settings: FitSettings
    incidence: Path | None = None
    episodes: Path | None = None

    @property
    def can_be_saved(self) -> bool:
        return self.model in MODELS

    @property
    def model_class(self) -> type[FittedModel]:
        return MODELS[self.model] if self.can_be_saved else _UNSAVED[self.model]

    @property
    def features(self) -> set[str]:
        asked = self.phenotypes
        if asked.ranked:
            return {RANK}
        return _features(self.model, asked.ties, asked.entry, self.kinship, asked.cluster, asked.weighted)

    def expect_one_endpoint(self, command: str) -> None:
        if (count := len(self.phenotypes.endpoints)) > 1:
            raise UsageError(f"{command} takes one endpoint, and --event names {count}")

    def cohort(self, data: SurvivalData, people: People, positions: Integers) -> "EndpointData":
        return EndpointData(
            self.model_class, data, people, positions, self.settings, partial(self.model_class.fit, data, self.settings)
        )


ModelSource = ModelToFit | tuple[Path, ...]  # or else saved models, one an endpoint


@dataclass(frozen=True)
class EndpointData:
    """One endpoint's people and data, with every input checked. A saved model comes with its fit."""

    model_class: type[FittedModel]
    data: SurvivalData
    people: People
    positions: Integers  # of its people in the genotype file. Any who are not there come after them.
    settings: FitSettings
    fit: Callable[[], FittedModel]

    @property
    def features(self) -> set[str]:
        """Its options, as `compatibility` names them."""
        data = self.data
        given = data.has_entry, data.relatedness, data.cluster is not None, data.weight is not None
        if data.ranked:  # its families are its own affair
            return {RANK}
        return _features(self.model_class.name, data.ties, *given) | ({COMPETING} if data.competing else set())

    def fitted(self, one_of_several: bool) -> FittedModel:
        if one_of_several:
            log.info("Endpoint %s:", self.data.endpoint)
        model = self.fit()
        report_null_model(model)
        return model


def _features(model: str, ties: str, *given: object) -> set[str]:
    named = zip((ENTRY, KINSHIP, CLUSTER, WEIGHT), given, strict=True)
    return {f"--model {model}", f"--ties {ties}", *(name for name, value in named if value)}


def endpoint_prefixes(source: ModelSource) -> list[str]:
    """What each endpoint's files have after OUT: nothing if there is only one."""
    if isinstance(source, ModelToFit):
        names = [event for _, event in source.phenotypes.endpoints]
    else:
        names = list(map(read_endpoint_name, source)) if len(source) > 1 else [""]
    return file_prefixes(names)


def file_prefixes(names: list[str]) -> list[str]:
    if len(names) == 1:
        return [""]
    if len({name.casefold() for name in names}) < len(names) or not all(names) or any("/" in name for name in names):
        raise UsageError(
            f"each endpoint's files are named after its event column, so {examples(names, 20)} must all differ, and "
            "have no /. Scan them one at a time."
        )
    return [f"{name}." for name in names]


def load_endpoints(genotypes: GenotypeFile, choice: PeopleChoice, source: ModelSource) -> list[EndpointData]:
    if isinstance(source, ModelToFit) and source.model_class is HaplotypeModel:
        return list(_whole_cohorts(genotypes.people, choice, source))
    roster = RemainingPeople(genotypes.people)
    roster.apply_keep_and_remove(choice)
    if not isinstance(source, ModelToFit):
        return [_load(copy(roster), path) for path in source]
    conditions, found = find_conditioning_variants(genotypes, source.conditions), []
    bands = read_incidence(source.incidence) if source.incidence else None
    for positions, data in read_endpoint_data(roster, source.phenotypes, choice.id_column):
        data = add_conditioning_variants(data, positions, genotypes, conditions)
        if bands:
            data = replace(data, weight=ascertainment_weights(bands, data.time, data.event))
        if source.kinship:
            data = replace(data, relatedness=load_relatedness(source.kinship, roster.people, positions))
        if data.ranked:
            data = replace(data, cluster=number_groups_by_id(_families(data), roster.people.take(positions)))
        found.append(source.cohort(data, roster.people.take(positions), positions))
    return found


def _whole_cohorts(typed: People, choice: PeopleChoice, source: ModelToFit) -> Iterator[EndpointData]:
    """With the people who were never genotyped."""
    table = EpisodeTable(source.episodes, source.phenotypes, choice.id_column) if source.episodes else None
    roster = RemainingCohortPeople(typed, choice)
    for positions, data in read_endpoint_data(
        roster, table.remaining_choice if table else source.phenotypes, choice.id_column
    ):
        own = copy(roster)
        own.positions = positions
        data = table.add_episodes(data, own) if table else data
        genotyped = own.positions < len(typed)
        _check_sampling(data.event, genotyped, typed.source)
        yield source.cohort(data, own.people.take(own.positions), own.positions[genotyped])


def _check_sampling(event: Flags, genotyped: Flags, source: Path) -> None:
    counts = [int(x.sum()) for own in (event, ~event) for x in (own & genotyped, own)]
    text = "{:,} of {:,} with the event, and {:,} of {:,} without".format(*counts)
    log.info("Genotyped: %s", text)
    if not counts[0] or (not counts[2] and event.mean() < 0.5):
        raise InputError(f"{source}: of the people in the study it has {text}. Haplotype effects need some of each.")


def write_weights(source: ModelSource, cohort: EndpointData, outputs: Outputs, command: str) -> None:
    """Those that came from `--incidence`, for the user to check."""
    if isinstance(source, ModelToFit) and source.incidence and outputs.writes_files:
        sink = outputs.file(f"{command}.weights.tsv")
        sink.write(format_weights_table(cohort.people, cohort.data))
        log.info("Each person's weight: %s", sink.name)


def _families(data: SurvivalData) -> Integers:
    """The groups that the rank test perturbs together."""
    if data.relatedness:
        return data.relatedness.family
    return np.arange(len(data.time)) if data.cluster is None else data.cluster


def _load(roster: RemainingPeople, path: Path) -> EndpointData:
    people, model = read_null_model(path)
    positions = match_people(people, roster.people)
    absent = np.flatnonzero(positions == ABSENT)
    if len(absent):
        raise InputError(
            f"{roster.people.source}: {len(absent):,} of the {len(people):,} people in {path} are not here "
            f"({people.example_ids(absent)}). Fit the null model to people whom every genotype file holds."
        )
    unchosen = np.flatnonzero(~np.isin(positions, roster.positions))
    if len(unchosen):
        raise UsageError(
            f"--keep or --remove leaves out {len(unchosen):,} people of {path} ({people.example_ids(unchosen)}), "
            "but a fitted model cannot lose people. Give that option to survscan null."
        )
    roster.drop(~np.isin(roster.positions, positions), f"are not in {path}")
    settings = model.settings if isinstance(model, RankModel) else FitSettings()
    return EndpointData(type(model), model.data, roster.people.take(positions), positions, settings, lambda: model)
