"""The outcomes and covariates of a whole cohort, with a row an episode."""

from dataclasses import replace

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.regression.regression_model import drop_collinear_terms
from survscan.models.survival_data import SurvivalData


class FollowUp:
    """Each event has a jump of the baseline to itself. Tied ones come out equal, and add up to Breslow's."""

    def __init__(self, data: SurvivalData, transformation: Transformation) -> None:
        self.transformation, self.event = transformation, data.event
        person = data.episodes.person if data.episodes else np.arange(len(data.time))
        self.first_row: Integers = np.append(0, np.bincount(person).cumsum())
        self.data, self.sets, design, scale = drop_collinear_terms(expand_episodes(data), PartialLikelihood)
        # Uncorrelated covariates of unit variance, so that one limit suits all of a step.
        self.to_scaled: FloatMatrix = np.linalg.inv(np.linalg.qr(design / np.sqrt(len(design)), mode="r"))
        self.to_user: FloatMatrix = self.to_scaled / scale[:, None]
        self.covariates: FloatMatrix = self.sets.in_data_order(design @ self.to_scaled)
        self.offset: Floats = self.sets.in_data_order(self.sets.offset)
        self.ends: Flags = self.data.event  # the rows that end in an event
        self.tie_correction = float(self.sets.events_per_time @ np.log(self.sets.events_per_time))

    def at_risk(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each event, Σ risk × values over the rows at risk of it."""
        return self.sets.sum_over_risk_sets(risk[self.sets.order], values.take(self.sets.order, axis=0))

    def followed(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each row, risk × Σ values over the events in it."""
        return self.sets.in_data_order(self.sets.sum_over_follow_up(risk[self.sets.order], values))

    def first_jumps(self) -> Floats:
        """The logarithms of Nelson and Aalen's, carried through the transformation."""
        risk = np.exp(self.offset)
        jumps = 1 / self.at_risk(risk, np.ones((len(risk), 1)))
        reached = self.sets.sum_over_follow_up(np.ones(len(self.sets.order)), jumps)[self.sets.event, 0]
        return np.log(jumps[:, 0] * self.transformation.inverse_slope(reached))


def expand_episodes(data: SurvivalData) -> SurvivalData:
    if not (episodes := data.episodes):
        return data
    person, last = episodes.person, np.diff(episodes.person, append=-1) != 0
    return replace(
        data,
        time=episodes.stop,
        event=data.event[person] & last,
        entry=episodes.start,
        stratum=data.stratum[person],
        design=np.hstack([data.design[person], episodes.design]),
        terms=(*data.terms, *episodes.terms),
        offset=None if data.offset is None else data.offset[person],
        episodes=None,
    )
