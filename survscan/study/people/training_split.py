"""Splitting a study into the people that a prediction is trained on, and those who are held out to test it."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError
from survscan.io.tables.people_ids import People
from survscan.models.survival_data import SurvivalData
from survscan.study.fingerprints import number_groups_by_id
from survscan.study.people.people_selection import are_listed

log = logging.getLogger(__name__)

_FRACTION_TOLERANCE = 0.1  # a random split that misses the fraction asked for by more than this gets a warning


@dataclass(frozen=True)
class TrainingSplit:
    """How the training people are chosen: from a list, or else as whole families at random."""

    training_list: Path | None
    fraction: float  # of the people, for a random split
    seed: int

    def choose_training_people(
        self, genotyped: People, positions: Integers, families: Integers, id_column: str | None
    ) -> Flags:
        """For each person in the study, whether they are in the training part.

        `positions` are the study's rows of `genotyped`, and `families` has a family number for each of those rows.
        A random split depends on nothing but the people's IDs and families.
        """
        if self.training_list:
            training = are_listed(genotyped, self.training_list, id_column)[positions]
            self._check_listed_split(training, families)
            return training
        return self._draw_families(genotyped.take(positions), families)

    def _check_listed_split(self, training: Flags, families: Integers) -> None:
        if training.all() or not training.any():
            whom = "everyone" if training.any() else "nobody"
            raise InputError(f"{self.training_list}: --train lists {whom} in the study, and both parts need people")
        divided = len(np.intersect1d(families[training], families[~training]))
        if divided:
            log.warning("%s families have people in both parts, which flatters the prediction", f"{divided:,}")

    def _draw_families(self, people: People, families: Integers) -> Flags:
        """Shuffle the families, and take as many as come nearest to the fraction. Each part gets at least one."""
        families = number_groups_by_id(families, people)
        sizes = np.bincount(families)
        if len(sizes) == 1:
            raise InputError(f"{people.source}: everyone in the study is in one family. Split them with --train.")
        shuffled = np.random.default_rng(self.seed).permutation(len(sizes))
        people_so_far = sizes[shuffled].cumsum()[:-1]
        families_taken = int(np.abs(people_so_far - self.fraction * len(families)).argmin()) + 1
        training = np.isin(families, shuffled[:families_taken])
        if abs(training.mean() - self.fraction) > _FRACTION_TOLERANCE:
            log.warning(
                "whole families put %s of the people in training, and not %s. If FID is not a family, give --cluster "
                "or --train.",
                f"{training.mean():.0%}",
                f"{self.fraction:.0%}",
            )
        return training


def with_training_levels(data: SurvivalData, training: Flags) -> SurvivalData:
    """Recode the categorical covariates with only the levels that occur among the `training` people.

    A held-out person with any other level gets the mean of the training people's indicators, and so the mean effect.
    The indicators are known by their terms, which have the form `covariate=level`.
    """
    design = data.design.copy()
    kept = np.ones(len(data.terms), bool)
    covariate_of_term = np.array([term.partition("=")[0] if "=" in term else "" for term in data.terms], str)
    covariates = [name for name in dict.fromkeys(covariate_of_term.tolist()) if name]
    for name in covariates:
        columns = np.flatnonzero(covariate_of_term == name)
        if not np.isin(design[:, columns], (0, 1)).all():  # a measurement with = in its name
            continue
        level_of_column = np.arange(1, len(columns) + 1)
        level = (design[:, columns] @ level_of_column).astype(np.int64)  # 0 for the reference
        training_levels = np.unique(level[training])
        unseen = ~np.isin(level, training_levels)
        if unseen.any():
            log.warning(
                "%s held-out people have a %s that nobody in training has, and get the mean", unseen.sum(), name
            )
            design[np.ix_(unseen, columns)] = design[np.ix_(training, columns)].mean(axis=0)
            kept[columns] = np.isin(level_of_column, training_levels[1:])  # the first becomes the reference
    terms = tuple(term for term, keep in zip(data.terms, kept, strict=True) if keep)
    return replace(data, design=np.ascontiguousarray(design[:, kept]), terms=terms)
