"""Getting the null model of a run: fitted from tables, or loaded from a file."""

import logging
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from survscan.analyses.compatibility import CLUSTER, COMPETING, ENTRY, KINSHIP, WEIGHT
from survscan.arrays import Integers
from survscan.errors import InputError, UsageError, examples
from survscan.formats.genotypes import GenotypeFile
from survscan.formats.null_file import read_endpoint, read_null
from survscan.formats.result_tables import null_table
from survscan.formats.rows import aligned
from survscan.models.base import FitSettings, NullModel
from survscan.models.data import SurvivalData
from survscan.models.registry import MODELS
from survscan.study.cohort import assemble
from survscan.study.conditions import find_conditions, with_conditions
from survscan.study.kinship import KinshipChoice, load_relatedness
from survscan.study.matching import ABSENT, match
from survscan.study.people import PeopleChoice, Roster
from survscan.study.sources import Phenotypes

log = logging.getLogger(__name__)

_EVENTS_A_TERM = 5  # a rule of thumb for when large-sample tests stop holding their size


@dataclass(frozen=True)
class ModelToFit:
    model: str
    phenotypes: Phenotypes
    conditions: tuple[str, ...]
    kinship: KinshipChoice | None
    settings: FitSettings

    @property
    def features(self) -> set[str]:
        asked = self.phenotypes
        return _features(self.model, asked.ties, asked.entry, self.kinship, asked.cluster, asked.weight)


ModelSource = ModelToFit | tuple[Path, ...]  # or else saved models, one an endpoint


@dataclass(frozen=True)
class Cohort:
    """One endpoint's people and data, with every input checked. A saved model comes with its fit."""

    kind: type[NullModel]
    data: SurvivalData
    positions: Integers  # of its people in the genotype file
    fit: Callable[[], NullModel]

    @property
    def features(self) -> set[str]:
        """Its options, as `compatibility` names them."""
        data = self.data
        given = data.has_entry, data.relatedness, data.cluster is not None, data.weight is not None
        return _features(self.kind.name, data.ties, *given) | ({COMPETING} if data.competing else set())

    def fitted(self, one_of_several: bool) -> NullModel:
        if one_of_several:
            log.info("Endpoint %s:", self.data.endpoint)
        model = self.fit()
        _describe(model)
        return model


def _features(model: str, ties: str, *given: object) -> set[str]:
    named = zip((ENTRY, KINSHIP, CLUSTER, WEIGHT), given, strict=True)
    return {f"--model {model}", f"--ties {ties}", *(name for name, value in named if value)}


def endpoint_prefixes(source: ModelSource) -> list[str]:
    """What each endpoint's files have after OUT: nothing if there is only one."""
    if isinstance(source, ModelToFit):
        names = [event for _, event in source.phenotypes.endpoints]
    else:
        names = list(map(read_endpoint, source)) if len(source) > 1 else [""]
    return prefixes_of(names)


def prefixes_of(names: list[str]) -> list[str]:
    if len(names) == 1:
        return [""]
    if len({name.casefold() for name in names}) < len(names) or not all(names) or any("/" in name for name in names):
        raise UsageError(
            f"each endpoint's files are named after its event column, so {examples(names, 20)} must all differ, and "
            "have no /. Scan them one at a time."
        )
    return [f"{name}." for name in names]


def cohorts(genotypes: GenotypeFile, choice: PeopleChoice, source: ModelSource) -> list[Cohort]:
    roster = Roster(genotypes.people)
    roster.choose(choice)
    if not isinstance(source, ModelToFit):
        return [_load(copy(roster), path) for path in source]
    kind, conditions, found = MODELS[source.model], find_conditions(genotypes, source.conditions), []
    for positions, data in assemble(roster, source.phenotypes, choice.id_column):
        data = with_conditions(data, positions, genotypes, conditions)
        if source.kinship:
            data = replace(data, relatedness=load_relatedness(source.kinship, roster.people, positions))
        found.append(Cohort(kind, data, positions, partial(kind.fit, data, source.settings)))
    return found


def _load(roster: Roster, path: Path) -> Cohort:
    people, model = read_null(path)
    positions = match(people, roster.people)
    absent = np.flatnonzero(positions == ABSENT)
    if len(absent):
        raise InputError(
            f"{roster.people.source}: {len(absent):,} of the {len(people):,} people in {path} are not here "
            f"({people.examples(absent)}). Fit the null model to people whom every genotype file holds."
        )
    unchosen = np.flatnonzero(~np.isin(positions, roster.positions))
    if len(unchosen):
        raise UsageError(
            f"--keep or --remove leaves out {len(unchosen):,} people of {path} ({people.examples(unchosen)}), "
            "but a fitted model cannot lose people. Give that option to survscan null."
        )
    roster.drop(~np.isin(roster.positions, positions), f"are not in {path}")
    return Cohort(type(model), model.data, positions, lambda: model)


def _describe(model: NullModel) -> None:
    data, estimates = model.data, model.estimates
    events, strata = int(data.event.sum()), int(data.stratum.max()) + 1
    design = [
        f"{len(data.time):,} people",
        f"{events:,} events",
        f"{len(data.terms)} terms",
        f"{data.ties.title()} ties",
    ]
    design += [f"{strata:,} strata"] * (strata > 1) + ["delayed entry"] * data.has_entry
    design += ["an offset"] * (data.offset is not None) + ["weights"] * (data.weight is not None)
    design += [] if data.cluster is None else [f"{data.cluster.max() + 1:,} clusters"]
    design += ["cause-specific hazard"] * data.competing
    log.info("Null model (%s): %s; log-likelihood %.10g", model.name, ", ".join(design), model.log_likelihood)
    if estimates.terms or estimates.others:
        log.info(aligned(null_table(estimates)))
    if data.needs_sandwich:
        log.info("Standard errors and tests use the sandwich variance")
    if data.relatedness:
        pairs = f"{len(data.relatedness.value):,}"
        log.info("Variance factor for the %s related pairs: %.4f", pairs, model.inflation)
    infinite = [term for term, beta in zip(estimates.terms, estimates.beta, strict=True) if np.isnan(beta)]
    if infinite:
        log.warning(
            "infinite estimate for %s, as when a level has no events; the tests allow for it", ", ".join(infinite)
        )
    if events < _EVENTS_A_TERM * (len(data.terms) + 1):
        log.warning("only %d events for %d terms and the variant: p-values may be too small", events, len(data.terms))
    for caution in model.cautions:
        log.warning(caution)
