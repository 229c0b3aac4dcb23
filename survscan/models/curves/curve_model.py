"""The null model of `curves`: one weighted Kaplan-Meier curve for all, and a Clayton copula (Leclerc 2016, chapter 2).

A slot is a distinct outcome: a time, and whether it is an event or a censoring. Slots are numbered in order of time,
with the event first where both share a time. One more slot, after the last time, holds what a curve leaves beyond
follow-up. A sample of outcomes is then just each person's slot, as `kernels.models.curve_distances` takes it.

A code is PLINK's for a call, from 0 to 3. S is a survival curve, and K is the Cramér-von Mises statistic.
"""

from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from survscan.arrays import Bytes, Flags, FloatMatrix, Floats, Indices, Integers
from survscan.choices import Variance
from survscan.genotypes.plink_codes import MISSING_CODE
from survscan.models.curves.clayton_copula import MAX_TAU, PairwiseLikelihood
from survscan.models.family_blocks import refuse_large_clusters
from survscan.models.interfaces import FitSettings
from survscan.models.relatedness import Relatedness
from survscan.models.survival_data import SurvivalData

_CODES = 4  # the three genotypes, and a missing call
_STARTING_TAU = 0.2
_FEW_FAMILIES = 30  # with fewer in effect, the genotypes' curves absorb the families' differences
_WIDE_HAZARD_STEP = 0.02  # a step in the cumulative hazard beyond which tied onsets count as lying anywhere in it
_MAX_ENVELOPE_RATIO = 4  # the most that the chance of being sampled varies under one piece of its envelope


class SamplingChances(NamedTuple):
    """What the bootstrap needs to draw people as the study sampled them, in inverse proportion to their weights.

    It draws by rejection, under an envelope of `sampled` that is constant in pieces.
    """

    sampled_censored: Floats  # (slots,): for an onset in each slot, the chance of entering the study censored
    sampled: Floats  # (slots,): the chance of entering it at all
    envelope_starts: Integers  # (pieces,): the first slot of each piece
    envelope_heights: Floats  # (pieces,): the greatest `sampled` of an onset in each piece


class CurveModel:
    """The outcomes of a study as slots, and the dependence of relatives' onsets.

    A person's weight must follow from their outcome alone, as those of a weighted cohort do.
    """

    name: ClassVar[str] = "curves"
    supported_variances: ClassVar[tuple[Variance, ...]] = ()

    family: Integers  # (people,)
    relative_pairs: Relatedness  # all pairs within a family
    slots: Indices  # (people,): each person's observed outcome
    slot_is_event: Flags  # (slots,)
    slot_weights: Floats  # (slots,): the weight of anyone with that outcome
    slot_offsets: Integers  # (slots,): where `cramer_von_mises_statistics` keeps that outcome's sums
    tau: float  # Kendall's τ with everyone on the pooled curve; NaN if no pair of relatives tells of it

    def __init__(self, data: SurvivalData) -> None:
        people = len(data.time)
        self.data = data
        self.family = np.arange(people) if data.cluster is None else data.cluster
        refuse_large_clusters(self.family)
        self.relative_pairs = Relatedness.of_siblings(self.family)

        _, time_rank = np.unique(data.time, return_inverse=True)
        outcome_key = 2 * time_rank + np.where(data.event, 0, 1)
        _, person_in_slot, slots = np.unique(outcome_key, return_index=True, return_inverse=True)
        self.slots = slots.astype(np.int32)
        self.slot_is_event = np.append(data.event[person_in_slot], False)

        # The slot beyond follow-up takes the weight of the last censored person, or of the last event if there is none.
        censored_people = person_in_slot[~data.event[person_in_slot]]
        last_person = censored_people[-1] if len(censored_people) else person_in_slot[-1]
        weight = np.ones(people) if data.weight is None else data.weight
        self.slot_weights = weight[np.append(person_in_slot, last_person)]

        # At each event time, the kernel has a sum for each code's events, and then one for each code's censorings.
        self.slot_offsets = 2 * _CODES * self.slot_is_event.cumsum() + np.where(self.slot_is_event, 0, _CODES)
        self.tau = self.pairwise_likelihood(np.zeros(people, np.uint8), self.slots).estimate_tau(_STARTING_TAU)

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        """No setting bears on this model."""
        return cls(data)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        """The memory of a fit."""
        return 3 * cls.bytes_per_variant(data)

    @staticmethod
    def bytes_per_variant(data: SurvivalData) -> int:
        """The memory that the curves and the pairs of relatives take for one variant."""
        squared_family_sizes = 0 if data.cluster is None else int((np.bincount(data.cluster) ** 2).sum())
        return 300 * len(data.time) + 100 * squared_family_sizes

    @property
    def cautions(self) -> list[str]:
        """Warnings about the fit, for the log."""
        cautions = []
        if self.data.cluster is not None and np.isnan(self.tau):
            cautions.append("no pair of relatives tells of their dependence, so people count as independent")
        if self.tau == MAX_TAU:
            cautions.append(
                f"Kendall's tau is at its limit of {MAX_TAU}, so P may be too small. Look for duplicated people."
            )
        sizes = np.bincount(self.family)
        effective_families = sizes.sum() ** 2 / (sizes**2).sum()
        if sizes.max() > 1 and effective_families < _FEW_FAMILIES:
            cautions.append(
                f"the people are in effect in {effective_families:.0f} families: with so few, tau and P are too small"
            )
        return cautions

    def of_people(self, chosen: Flags) -> Self:
        """The model of the people who are flagged in `chosen`, (people,). They keep their weights."""
        return type(self)(self.data.of_people(chosen))

    def cumulative_hazards(self, codes: Bytes, slots: Indices) -> FloatMatrix:
        """Each genotype's −log S after each slot, (codes, slots), from each person's code and slot.

        The row of the missing calls has everyone's curve.
        """
        slot_count = len(self.slot_is_event)
        people = np.bincount(self._code_and_slot(codes, slots), minlength=_CODES * slot_count)
        weight = people.reshape(_CODES, slot_count) * self.slot_weights
        weight[MISSING_CODE] = weight.sum(axis=0)
        with np.errstate(divide="ignore"):
            return -np.log1p(-_shares_of_risk_set(weight) * self.slot_is_event).cumsum(axis=1)

    def pairwise_likelihood(self, codes: Bytes, slots: Indices) -> PairwiseLikelihood:
        """The copula's likelihood among relatives with calls, each on the curve of their own genotype.

        `codes` and `slots` are (people,).
        """
        hazards = self.cumulative_hazards(codes, slots)
        event = self.slot_is_event[slots]
        hazard_after = hazards[codes, slots]
        hazard_before = np.where(slots > 0, hazards[codes, slots - 1], 0)
        code_and_slot = self._code_and_slot(codes, slots)
        tied = event & (np.bincount(code_and_slot)[code_and_slot] > 1)
        in_wide_step = tied & (hazard_after > hazard_before + _WIDE_HAZARD_STEP)
        ranges = np.array([np.where(in_wide_step, hazard_before, hazard_after), np.where(event, hazard_after, np.inf)])
        return PairwiseLikelihood(
            self.relative_pairs, np.where(codes == MISSING_CODE, np.nan, ranges), self.slot_weights[slots]
        )

    def null_mean(self, chosen: Flags) -> float:
        """The null mean of K, for each group after the first, if the people flagged in `chosen` were unrelated."""
        people = np.bincount(self.slots[chosen], minlength=len(self.slot_is_event))
        hazard = _shares_of_risk_set(people * self.slot_weights) * self.slot_is_event
        survival = np.cumprod(1 - hazard)
        survival_variance = survival**2 * (hazard**2 / people.clip(min=1)).cumsum()
        drops = -np.diff(survival, prepend=1)
        return float((chosen.sum() * survival_variance) @ drops)

    @cached_property
    def sampling_chances(self) -> SamplingChances:
        """From the weighted curve of the censoring times, and the weights."""
        slot_count = len(self.slot_is_event)
        weight = np.bincount(self.slots, minlength=slot_count) * self.slot_weights
        chance_given_outcome = 1 / self.slot_weights
        still_followed = np.cumprod(1 - _shares_of_risk_set(weight) * ~self.slot_is_event)
        sampled_censored = (-np.diff(still_followed, prepend=1) * chance_given_outcome).cumsum()
        sampled = sampled_censored + still_followed * chance_given_outcome

        # An onset can be at an event time, or beyond follow-up. Each piece takes as many of those as it can.
        onset_slots = np.append(np.flatnonzero(self.slot_is_event), slot_count - 1)
        starts = []
        heights = []
        while len(onset_slots):
            highest = np.maximum.accumulate(sampled[onset_slots])
            lowest = np.minimum.accumulate(sampled[onset_slots])
            length = np.count_nonzero(highest <= _MAX_ENVELOPE_RATIO * lowest)
            starts.append(onset_slots[0])
            heights.append(highest[length - 1])
            onset_slots = onset_slots[length:]
        return SamplingChances(sampled_censored, sampled, np.array(starts), np.array(heights))

    def _code_and_slot(self, codes: Bytes, slots: Indices) -> Integers:
        """Each person's place in a flattened table of (codes, slots)."""
        return slots + len(self.slot_is_event) * codes.astype(np.int64)


def _shares_of_risk_set(weight: FloatMatrix) -> FloatMatrix:
    """Each slot's share of the weight that is at risk there. Slots are the last axis."""
    at_risk = np.flip(np.flip(weight, -1).cumsum(axis=-1), -1)
    return weight / (at_risk + 1e-300)
