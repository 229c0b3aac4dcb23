"""Parting a study into the people that a model is trained on, and those who are held out."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from survscan.arrays import Flags, Integers
from survscan.errors import InputError
from survscan.formats.people import People
from survscan.study.fingerprints import number_by_id
from survscan.study.people import listed_rows

log = logging.getLogger(__name__)

_FAR_OFF = 0.1  # from the fraction that was asked for


@dataclass(frozen=True)
class Split:
    listed: Path | None
    fraction: float
    seed: int

    def training(self, genotyped: People, positions: Integers, families: Integers, id_column: str | None) -> Flags:
        """For the people at these positions. A random split looks at nothing but their IDs and families."""
        if self.listed:
            chosen = listed_rows(genotyped, self.listed, id_column)[positions]
            if chosen.all() or not chosen.any():
                whom = "everyone" if chosen.any() else "nobody"
                raise InputError(f"{self.listed}: --train lists {whom} in the study, and both parts need people")
            if parted := len(np.intersect1d(families[chosen], families[~chosen])):
                log.warning("%s families have people in both parts, which flatters the prediction", f"{parted:,}")
            return chosen
        families = number_by_id(families, genotyped.take(positions))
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
