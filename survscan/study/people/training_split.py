"""Parting a study into the people that a model is trained on, and those who are held out."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.models.survival_data import SurvivalData
from survscan.study.fingerprints import number_groups_by_id
from survscan.study.people.people_selection import listed_rows

log = logging.getLogger(__name__)

_FAR_OFF = 0.1  # from the fraction that was asked for


@dataclass(frozen=True)
class TrainingSplit:
    training_list: Path | None
    fraction: float
    seed: int

    def choose_training_people(
        self, genotyped: People, positions: Integers, families: Integers, id_column: str | None
    ) -> Flags:
        """For the people at these positions. A random split looks at nothing but their IDs and families."""
        if self.training_list:
            chosen = listed_rows(genotyped, self.training_list, id_column)[positions]
            if chosen.all() or not chosen.any():
                whom = "everyone" if chosen.any() else "nobody"
                raise InputError(f"{self.training_list}: --train lists {whom} in the study, and both parts need people")
            if parted := len(np.intersect1d(families[chosen], families[~chosen])):
                log.warning("%s families have people in both parts, which flatters the prediction", f"{parted:,}")
            return chosen
        families = number_groups_by_id(families, genotyped.take(positions))
        sizes = np.bincount(families)
        if len(sizes) == 1:
            raise InputError(f"{genotyped.source}: everyone in the study is in one family. Split them with --train.")
        order = np.random.default_rng(self.seed).permutation(len(sizes))
        taken = int(np.abs(sizes[order].cumsum()[:-1] - self.fraction * len(families)).argmin()) + 1
        chosen = np.isin(families, order[:taken])
        if abs(chosen.mean() - self.fraction) > _FAR_OFF:
            log.warning(
                "whole families put %s of the people in training, and not %s. If FID is not a family, give --cluster "
                "or --train.",
                *(f"{chosen.mean():.0%}", f"{self.fraction:.0%}"),
            )
        return chosen


def with_training_levels(data: SurvivalData, training: Flags) -> SurvivalData:
    """Categorical covariates as the training people alone would give them. Another level gets their mean effect."""
    design, kept = data.design.copy(), np.ones(len(data.terms), bool)
    covariates = np.array([term.partition("=")[0] if "=" in term else "" for term in data.terms], str)
    for name in filter(None, dict.fromkeys(covariates.tolist())):
        own = np.flatnonzero(covariates == name)
        if not np.isin(design[:, own], (0, 1)).all():  # a measurement with = in its name
            continue
        level = (design[:, own] @ np.arange(1, len(own) + 1)).astype(np.int64)  # 0 for the reference
        seen = np.unique(level[training])
        if (unseen := ~np.isin(level, seen)).any():
            log.warning(
                "%s held-out people have a %s that nobody in training has, and get the mean", unseen.sum(), name
            )
            design[np.ix_(unseen, own)] = design[np.ix_(training, own)].mean(axis=0)
            kept[own] = np.isin(np.arange(1, len(own) + 1), seen[1:])
    terms = tuple(term for term, keep in zip(data.terms, kept, strict=True) if keep)
    return replace(data, design=np.ascontiguousarray(design[:, kept]), terms=terms)
