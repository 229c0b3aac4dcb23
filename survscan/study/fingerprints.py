"""The fingerprint of a scan, which tells whether two runs are parts of one analysis.

A fingerprint maps descriptions, such as "the outcome" or "--maf", to digests or values. It follows what was read and
not the files' names, so inputs may move or be pipes. Sidecars store it: a change to a key, or to how a digest is
made, stops earlier runs from being resumed or merged with later ones.
"""

from enum import Enum

import numpy as np

from survscan import __version__
from survscan.arrays import Integers
from survscan.io.genotypes.genotype_file import GenotypeFile
from survscan.io.results.sidecar import FIT_KEY, digest
from survscan.io.tables.people_ids import People
from survscan.models.interfaces import EventModel, FitSettings, FittedModel
from survscan.models.rank.rank_model import default_bandwidth
from survscan.models.relatedness import Relatedness
from survscan.models.survival_data import Episodes, SurvivalData


def options_fingerprint(**settings: object) -> dict[str, str]:
    """Spell settings as options: `max_maf=0.1` becomes `{"--max-maf": "0.1"}`."""
    return {f"--{name.replace('_', '-')}": _format_setting(value) for name, value in settings.items()}


def naming_fingerprint(variant_ids: str | None) -> dict[str, str]:
    """The fingerprint of --variant-ids, which is empty unless that was given."""
    return options_fingerprint(variant_ids=variant_ids) if variant_ids else {}


def _format_setting(value: object) -> str:
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, bool | None):
        return "given" if value else "not given"
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def model_fingerprint(model: str, data: SurvivalData, people: People) -> dict[str, str]:
    """The fingerprint of the null model named `model`, and of its data, whose rows are `people`.

    It is the same in any order of the people, since filesets may differ in that. It is also the same before and after
    the fit, which may drop collinear terms.
    """
    ids, order = _order_by_id(people)
    covariates = sorted(digest(column[order]) for _, column in data.all_terms)
    fingerprint = {
        "--version": __version__,
        **options_fingerprint(model=model, ties=data.ties),
        "the people": digest([ids[row] for row in order.tolist()]),
        "the outcome": digest(data.time[order], data.event[order], data.entry[order]),
        "the covariates or strata": digest(data.stratum[order], covariates),
    }
    if data.offset is not None:
        fingerprint["the offsets"] = digest(data.offset[order])
    if data.weight is not None:
        fingerprint["the people's weights"] = digest(data.weight[order])
    if data.cluster is not None:
        fingerprint["the clusters"] = _cluster_digest(data.cluster, order)
    if data.episodes:
        fingerprint["the episodes"] = _episode_digest(data.episodes, order)
    if data.relatedness:
        fingerprint["the kinship"] = _kinship_digest(data.relatedness, order)
    return fingerprint


def _cluster_digest(cluster: Integers, order: Integers) -> str:
    """Each cluster is known by its first member, so that the clusters' own numbers play no part."""
    _, first_member, cluster_index = np.unique(cluster[order], return_index=True, return_inverse=True)
    return digest(first_member[cluster_index])


def _episode_digest(episodes: Episodes, order: Integers) -> str:
    id_rank = np.argsort(order)
    rows = np.argsort(id_rank[episodes.person], kind="stable")
    return digest(episodes.stop[rows], episodes.design[rows], list(episodes.terms))


def _kinship_digest(relatedness: Relatedness, order: Integers) -> str:
    id_rank = np.argsort(order)
    pairs = np.sort(id_rank[np.array([relatedness.first, relatedness.second])], axis=0)
    pair_order = np.lexsort(pairs)
    return digest(pairs[:, pair_order], relatedness.correlation[pair_order].astype(np.float32))


def perturbation_fingerprint(settings: FitSettings, people: int) -> dict[str, str]:
    """The fingerprint of the rank test's settings. The default bandwidth depends on the number of `people`."""
    bandwidth = settings.bandwidth or default_bandwidth(people)
    description = f"{settings.perturbations} {settings.seed} {bandwidth:.12g}"
    return {"the perturbations or the bandwidth": digest([description])}


def fit_fingerprint(model: FittedModel) -> dict[str, str]:
    """The fingerprint of what only the fit shows, which is empty but for a model of events in relatives.

    Five digits of the kinship factor tell one set of imputations from another, and are the same on any processor.
    """
    if model.data.relatedness and isinstance(model, EventModel):
        return {FIT_KEY: f"{model.kinship_factor:.5g}"}
    return {}


def genotype_fingerprint(genotypes: GenotypeFile, chosen: Integers) -> dict[str, str]:
    """The fingerprint of a genotype file, and of the numbers of the variants that were `chosen` from it."""
    return {
        "the genotypes": genotypes.digest,
        "the chosen variants": digest(chosen),
        **options_fingerprint(autosomes=genotypes.karyotype.autosomes),
    }


def dosage_fingerprint(genotypes: GenotypeFile) -> dict[str, str]:
    """How dosages are read, or nothing for hard calls. Chromosomes must agree in it, as it decides the columns."""
    if not genotypes.has_dosages:
        return {}
    return {
        "dosages or hard calls": "dosages",
        **options_fingerprint(hard_call_threshold=genotypes.hard_call_threshold),
    }


def number_groups_by_id(groups: Integers, people: People) -> Integers:
    """Renumber groups from 0 in the order of their least IDs, which does not depend on the order of a file.

    `groups` and the result have one element for each of `people`.
    """
    _, order = _order_by_id(people)
    _, first_member, group_index = np.unique(groups[order], return_index=True, return_inverse=True)
    new_number = np.argsort(np.argsort(first_member))
    id_rank = np.argsort(order)
    return new_number[group_index][id_rank]


def _order_by_id(people: People) -> tuple[list[str], Integers]:
    """Each person's ID, with the FID only if IIDs repeat, and the rows in the order of those IDs."""
    ids = people.matching_keys(with_family=not people.has_unique_iids)
    return ids, np.array(sorted(range(len(ids)), key=ids.__getitem__))
