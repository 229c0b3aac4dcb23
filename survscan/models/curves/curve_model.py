"""The null model of `curves`: one weighted Kaplan-Meier curve for all, and a Clayton copula (Leclerc 2016, chapter 2).

Outcomes are slots, as in `kernels.curves`. One more, after the last time, holds what a curve leaves beyond follow-up.
"""

from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from survscan.arrays import Bytes, Flags, FloatMatrix, Floats, Indices, Integers
from survscan.choices import Variance
from survscan.genotypes.coded_columns import MISSING_CODE
from survscan.models.curves.clayton_copula import HIGHEST_TAU, PairwiseLikelihood
from survscan.models.family_blocks import refuse_large_clusters
from survscan.models.interfaces import FitSettings
from survscan.models.relatedness import Relatedness
from survscan.models.survival_data import SurvivalData

_FEW_FAMILIES = 30
_WIDE = 0.02  # a step in the cumulative hazard beyond which tied onsets count as lying anywhere in it
_ROOF = 4  # the most that the chance of being sampled varies under one piece of its roof


class CurveModel:
    """A weight must follow from the outcome alone, as those of a weighted cohort do."""

    name: ClassVar[str] = "curves"
    supported_variances: ClassVar[tuple[Variance, ...]] = ()

    def __init__(self, data: SurvivalData) -> None:
        self.data, people = data, len(data.time)
        self.family = np.arange(people) if data.cluster is None else data.cluster
        refuse_large_clusters(self.family)
        self.relative_pairs = Relatedness.of_siblings(self.family)
        weight = np.ones(people) if data.weight is None else data.weight
        kinds = 2 * np.unique(data.time, return_inverse=True)[1] + ~data.event
        _, examples, slots = np.unique(kinds, return_index=True, return_inverse=True)
        self.slots: Indices = slots.astype(np.int32)
        self.event = np.append(data.event[examples], False)
        last_censored = examples[~data.event[examples]][-1:]
        self.slot_weights: Floats = weight[np.append(examples, last_censored if len(last_censored) else examples[-1])]
        self.slot_offsets: Integers = 8 * self.event.cumsum() + 4 * ~self.event
        self.tau = self.pairwise_likelihood(np.zeros(people, np.uint8), self.slots).estimate_tau(0.2)

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        return cls(data)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        return 3 * cls.bytes_per_variant(data)

    @staticmethod
    def bytes_per_variant(data: SurvivalData) -> int:
        """Those that the curves and pairs of one variant take."""
        return 300 * len(data.time) + (0 if data.cluster is None else 100 * int((np.bincount(data.cluster) ** 2).sum()))

    @property
    def cautions(self) -> list[str]:
        sizes, cautions = np.bincount(self.family), []
        if self.data.cluster is not None and np.isnan(self.tau):
            cautions.append("no pair of relatives tells of their dependence, so people count as independent")
        if self.tau == HIGHEST_TAU:
            cautions.append(
                f"Kendall's tau is at its limit of {HIGHEST_TAU}, so P may be too small. Look for duplicated people."
            )
        if sizes.max() > 1 and (families := sizes.sum() ** 2 / (sizes**2).sum()) < _FEW_FAMILIES:
            cautions.append(
                f"the people are in effect in {families:.0f} families: with so few, tau and P are too small"
            )
        return cautions

    def hazards(self, codes: Bytes, slots: Indices) -> FloatMatrix:
        """For each code, −log S after each slot. The row of the missing calls has everyone's curve."""
        people = np.bincount(slots + len(self.event) * codes.astype(np.int64), minlength=4 * len(self.event))
        mass = people.reshape(4, -1) * self.slot_weights
        mass[MISSING_CODE] = mass.sum(axis=0)
        with np.errstate(divide="ignore"):
            return -np.log1p(-_shares(mass) * self.event).cumsum(axis=1)

    def pairwise_likelihood(self, codes: Bytes, slots: Indices) -> PairwiseLikelihood:
        """Of relatives with calls, each on the curve of their own genotype."""
        hazards, event = self.hazards(codes, slots), self.event[slots]
        after, before = hazards[codes, slots], np.where(slots > 0, hazards[codes, slots - 1], 0)
        cell = slots + len(self.event) * codes.astype(np.int64)
        tied = event & (np.bincount(cell)[cell] > 1) & (after > before + _WIDE)
        ranges = np.array([np.where(tied, before, after), np.where(event, after, np.inf)])
        return PairwiseLikelihood(
            self.relative_pairs, np.where(codes == MISSING_CODE, np.nan, ranges), self.slot_weights[slots]
        )

    def of_people(self, chosen: Flags) -> Self:
        """They keep their weights."""
        return type(self)(self.data.of_people(chosen))

    def null_mean(self, chosen: Flags) -> float:
        """That of K among these people, if they were unrelated, for each group after the first."""
        people = np.bincount(self.slots[chosen], minlength=len(self.event))
        shares = _shares(people * self.slot_weights) * self.event
        curve = np.cumprod(1 - shares)
        return float(chosen.sum() * (curve**2 * (shares**2 / people.clip(min=1)).cumsum()) @ -np.diff(curve, prepend=1))

    @cached_property
    def sampling(self) -> tuple[Floats, Floats, Integers, Floats]:
        """The arguments of `draw_slots` from `censored` to `tops`."""
        mass, chance = np.bincount(self.slots, minlength=len(self.event)) * self.slot_weights, 1 / self.slot_weights
        followed = np.cumprod(1 - _shares(mass) * ~self.event)  # the curve of the censoring
        censored = (-np.diff(followed, prepend=1) * chance).cumsum()
        sampled, onsets = censored + followed * chance, np.append(np.flatnonzero(self.event), len(mass) - 1)
        edges, tops = [], []
        while len(onsets):
            high, low = (x.accumulate(sampled[onsets]) for x in (np.maximum, np.minimum))
            count = np.count_nonzero(high <= _ROOF * low)
            edges.append(onsets[0])
            tops.append(high[count - 1])
            onsets = onsets[count:]
        return censored, sampled, np.array(edges), np.array(tops)


def _shares(mass: FloatMatrix) -> FloatMatrix:
    """Each slot's share of the weight that is at risk there."""
    return mass / (np.flip(np.flip(mass, -1).cumsum(axis=-1), -1) + 1e-300)
