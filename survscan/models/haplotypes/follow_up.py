"""The outcomes and covariates of a whole cohort, as the haplotype likelihood takes them.

A row is an episode of follow-up. A person has one row, or a run of them if their covariates change with time.

The baseline cumulative hazard is a step function, and each event has a jump to itself. The jumps of tied events come
out equal, and add up to Breslow's.
"""

from dataclasses import replace

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.haplotypes.transformation import Transformation
from survscan.models.regression.regression_model import drop_collinear_terms
from survscan.models.survival_data import SurvivalData


class FollowUp:
    """A cohort's rows and risk sets. Rows are in the order of the people, and events in that of the risk sets."""

    transformation: Transformation
    data: SurvivalData  # with a row for each episode, and without collinear covariates
    risk_sets: RiskSets  # of those rows
    event: Flags  # (people,)
    first_row: Integers  # (people + 1,): where each person's rows start
    ends_in_event: Flags  # (rows,)
    covariates: FloatMatrix  # (rows, covariates): uncorrelated and of unit variance, so one limit suits all of a step
    to_user_scale: FloatMatrix  # (covariates, covariates): turns their coefficients into those of the user's columns
    offset: Floats  # (rows,)
    tie_correction: float  # Σ d log d over the event times, which gives the log-likelihood with one jump for d ties

    def __init__(self, data: SurvivalData, transformation: Transformation) -> None:
        self.transformation = transformation
        self.event = data.event
        person_of_row = data.episodes.person if data.episodes else np.arange(len(data.time))
        self.first_row = np.append(0, np.bincount(person_of_row).cumsum())
        self.data, self.risk_sets, design, scale = drop_collinear_terms(expand_episodes(data), PartialLikelihood)
        self.ends_in_event = self.data.event

        whitening = np.linalg.inv(np.linalg.qr(design / np.sqrt(len(design)), mode="r"))
        self.to_user_scale = whitening / scale[:, None]
        self.covariates = self.risk_sets.in_data_order(design @ whitening)
        self.offset = self.risk_sets.in_data_order(self.risk_sets.offset)
        self.tie_correction = float(self.risk_sets.events_per_time @ np.log(self.risk_sets.events_per_time))

    def sum_over_risk_sets(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each event, Σ risk × values over the rows at risk of it. From (rows, columns) to (events, columns)."""
        order = self.risk_sets.order
        return self.risk_sets.sum_over_risk_sets(risk[order], values.take(order, axis=0))

    def sum_over_follow_up(self, risk: Floats, values: FloatMatrix) -> FloatMatrix:
        """For each row, risk × Σ values over the events during it. From (events, columns) to (rows, columns)."""
        risk_sets = self.risk_sets
        return risk_sets.in_data_order(risk_sets.sum_over_follow_up(risk[risk_sets.order], values))

    def starting_log_jumps(self) -> Floats:
        """The logarithms of the Nelson-Aalen jumps, (events,), carried back through the transformation."""
        risk_sets = self.risk_sets
        risk = np.exp(self.offset)
        jumps = 1 / self.sum_over_risk_sets(risk, np.ones((len(risk), 1)))
        hazard_at_event = risk_sets.sum_over_follow_up(np.ones(len(risk_sets.order)), jumps)[risk_sets.event, 0]
        return np.log(jumps[:, 0] * self.transformation.inverse_derivative(hazard_at_event))


def expand_episodes(data: SurvivalData) -> SurvivalData:
    """The data in counting-process form, with a (start, stop] row for each episode. Without episodes, it is unchanged.

    The covariates that change with time come after the others.
    """
    episodes = data.episodes
    if not episodes:
        return data
    person = episodes.person
    is_last_episode = np.diff(person, append=-1) != 0
    return replace(
        data,
        time=episodes.stop,
        event=data.event[person] & is_last_episode,
        entry=episodes.start,
        stratum=data.stratum[person],
        design=np.hstack([data.design[person], episodes.design]),
        terms=(*data.terms, *episodes.terms),
        offset=None if data.offset is None else data.offset[person],
        episodes=None,
    )
