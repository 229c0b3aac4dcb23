"""The fingerprint of a scan. It follows what was read, not the files' names, so inputs may move or be pipes."""

from enum import Enum

import numpy as np

from survscan import __version__
from survscan.arrays import Integers
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.sidecar import FIT_KEY, digest
from survscan.io.tables.people_ids import People
from survscan.models.interfaces import EventModel, FitSettings, FittedModel
from survscan.models.rank.rank_model import default_bandwidth
from survscan.models.survival_data import SurvivalData


def options_fingerprint(**settings: object) -> dict[str, str]:
    return {f"--{name.replace('_', '-')}": _spelled(value) for name, value in settings.items()}


def model_fingerprint(model: str, data: SurvivalData, people: People) -> dict[str, str]:
    """The same in any order of the people, as filesets may differ in it, and the same before and after the fit."""
    keys, order = _by_id(people)
    covariates = sorted(digest(column[order]) for _, column in data.all_terms)
    found = {
        "--version": __version__,
        **options_fingerprint(model=model, ties=data.ties),
        "the people": digest([keys[row] for row in order.tolist()]),
        "the outcome": digest(data.time[order], data.event[order], data.entry[order]),
        "the covariates or strata": digest(data.stratum[order], covariates),
    }
    for name, values in {"the offsets": data.offset, "the people's weights": data.weight}.items():
        found |= {} if values is None else {name: digest(values[order])}
    if data.cluster is not None:  # each by its first member
        _, firsts, clusters = np.unique(data.cluster[order], return_index=True, return_inverse=True)
        found["the clusters"] = digest(firsts[clusters])
    if episodes := data.episodes:
        rows = np.argsort(np.argsort(order)[episodes.person], kind="stable")
        found["the episodes"] = digest(episodes.stop[rows], episodes.design[rows], list(episodes.terms))
    if related := data.relatedness:
        pairs = np.sort(np.argsort(order)[np.array([related.first, related.second])], axis=0)
        by_pair = np.lexsort(pairs)
        found["the kinship"] = digest(pairs[:, by_pair], related.correlation[by_pair].astype(np.float32))
    return found


def _by_id(people: People) -> tuple[list[str], Integers]:
    keys = people.matching_keys(with_family=not people.has_unique_iids)
    return keys, np.array(sorted(range(len(keys)), key=keys.__getitem__))


def number_groups_by_id(groups: Integers, people: People) -> Integers:
    """Count groups from 0 in the order of their least IDs, which does not depend on the order of a file."""
    order = _by_id(people)[1]
    _, firsts, group = np.unique(groups[order], return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[group][np.argsort(order)]


def perturbation_fingerprint(settings: FitSettings, people: int) -> dict[str, str]:
    bandwidth = settings.bandwidth or default_bandwidth(people)
    return {
        "the perturbations or the bandwidth": digest([f"{settings.perturbations} {settings.seed} {bandwidth:.12g}"])
    }


def fit_fingerprint(model: FittedModel) -> dict[str, str]:
    """Five digits of the variance factor tell one set of imputations from another, on any processor."""
    return {FIT_KEY: f"{model.kinship_factor:.5g}"} if model.data.relatedness and isinstance(model, EventModel) else {}


def genotype_fingerprint(genotypes: GenotypeFile, chosen: Integers) -> dict[str, str]:
    found = {"the genotypes": genotypes.digest, "the chosen variants": digest(chosen)}
    return found | options_fingerprint(autosomes=genotypes.karyotype.autosomes)


def dosage_fingerprint(genotypes: GenotypeFile) -> dict[str, str]:
    """Chromosomes must agree in it, as it decides the columns."""
    found = {"dosages or hard calls": "dosages"} | options_fingerprint(
        hard_call_threshold=genotypes.hard_call_threshold
    )
    return found if genotypes.has_dosages else {}


def _spelled(value: object) -> str:
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, bool | None):
        return "given" if value else "not given"
    return f"{value:.15g}" if isinstance(value, float) else str(value)
