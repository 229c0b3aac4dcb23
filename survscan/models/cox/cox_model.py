"""The Cox model."""

from dataclasses import replace

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.models.cox.cox_model_cox_fitter import CoxFitter
from survscan.models.cox.proportional_hazards import drift_log_p, time_scale
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.likelihood import EventCounts, Likelihood
from survscan.models.regression.regression_model import Regression

_GREATEST_CHANCE = 0.9  # of an event at one time. Breslow's hazards can pass 1.


class PartialLikelihood(Likelihood):
    """P[e, i] is the share of person i in the risk of event e, and the expected events are μ = P'1.

    With weights an event counts m times, as in R the mean weight of those tied with it, and P carries √m.
    """

    most_an_event = 0.0

    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None:
        self.risk_sets, weight, event = risk_sets, risk_sets.weight, risk_sets.event
        predictor, counts = predictor + risk_sets.offset, risk_sets.shared_by_ties(weight[event][:, None])
        self.risk, self._root = weight * np.exp(predictor), np.sqrt(counts)
        total = risk_sets.sum_at_risk(self.risk, np.ones((len(predictor), 1)))
        self.total_risk = total / self._root
        self.weights = self.expected = self.spread(self._root)[:, 0]
        self.chance = np.zeros(len(predictor))
        self.residuals = weight * event - self.expected
        self.value = float((weight[event] * predictor[event] - (counts * np.log(total / counts))[:, 0]).sum())
        if not abs(self.residuals.sum()) < 1e-8 * len(self.total_risk):  # the risks span more than our sums can hold
            self.value = -np.inf

    def contributions(self, columns: FloatMatrix) -> FloatMatrix:
        """The score residuals (Lin and Wei 1989). Under Efron's method, tied events share their means."""
        sets, means = self.risk_sets, self.means(columns)
        shares = self.spread(means)
        shares += columns * self.residuals[:, None]
        shares[sets.event] -= (sets.shared_by_ties(means) if sets.fraction.any() else means) * (
            sets.weight[sets.event][:, None] / self._root
        )
        return shares

    def penalty_slope(self, white: FloatMatrix) -> Floats:
        # ∂ log det I/∂β = Σ_events Cov(|z − z̄|², x) = Σ_events [Cov(|z|², x) − 2 Cov(z̄'z, x)].
        means = self.means(white)
        squares = self.information_times((white**2).sum(axis=1, keepdims=True))[:, 0]
        of_means = self.spread((means**2).sum(axis=1, keepdims=True) / self._root)[:, 0]
        return squares / 2 - (white * self.spread(means)).sum(axis=1) + of_means

    def chance_in_fits(self) -> Floats:
        """A person's mean share of the risk sets that they are in: a half in a matched pair."""
        return self.own_shares / np.maximum(self.expected, 1e-300)

    def event_counts(self) -> EventCounts:
        """At each time, a person has one trial, with the hazard h of someone like them who outlasts that time.

        Its chance is h, but for Efron's tied events. Those hide an order in continuous time, so the chance is
        q = 1 − e^−h, and the residual is h/q times the count less q. A person's trials are pooled at their mean h.
        """
        sets = self.risk_sets
        jumps = np.add.reduceat(1 / self.total_risk[:, 0], sets.events[:-1])
        unordered = 1 - 1 / sets.tied if sets.fraction.any() else np.zeros(len(jumps))
        by_event = np.zeros((len(self.total_risk), 3))
        by_event[sets.events[:-1]] = np.column_stack([jumps, jumps**2, jumps**2 * unordered])  # with no discount
        hazard, squares, tied_squares = sets.sum_followed(self.risk, by_event).T
        per_hazard = self.risk / np.maximum(hazard, 1e-300)
        tied_hazard = (tied_squares * per_hazard).clip(min=1e-12)
        step = tied_hazard / -np.expm1(-tied_hazard)
        chance = squares * per_hazard / step
        sure = np.abs(chance - 1) < 1e-9  # alone at risk of their own event
        return EventCounts(hazard / step, np.where(sure, 1, chance.clip(0, _GREATEST_CHANCE)), step)


class CoxModel(Regression):
    name = "cox"
    title = "Cox"
    likelihood = PartialLikelihood
    fitting = CoxFitter

    def drifts(self) -> dict[str, tuple[float, int, float]]:
        """The levels of a covariate are tested together, and all terms under the name GLOBAL."""
        covariates = np.array([term.partition("=")[0] for term in self.data.terms])[~self._infinite]
        if not len(covariates) or self.data.weight is not None:
            return {}
        groups = {name: np.flatnonzero(covariates == name) for name in covariates.tolist()}
        groups["GLOBAL"] = np.arange(len(covariates))
        design, scale = self._design.compress(~self._infinite, axis=1), time_scale(self.data, self._risk_sets)
        return dict(zip(groups, drift_log_p(self._likelihood, design, scale, list(groups.values())), strict=True))

    def hazard_ranges(self) -> FloatMatrix:
        """Rows of each person's least, expected and greatest cumulative hazard at the event, by Efron's method.

        Tied events lie anywhere in the jump at their time, and censored people beyond it.
        """
        sets = RiskSets.of(replace(self.data, ties="efron"))
        at = PartialLikelihood(sets, self._predictor)
        shares = np.array([sets.fraction - 1, 0 * sets.fraction, sets.fraction]) / at.total_risk.T
        reach = np.add.reduceat(shares, sets.events[:-1], axis=1) * (sets.tied > 1)
        ranges = np.zeros((3, len(self.data.time)))
        ranges[:, sets.order] = at.expected
        ranges[:, sets.order[sets.event]] += reach.repeat(sets.tied, axis=1) * at.risk[sets.event]
        ranges[0, ranges[0] < 1e-12 * ranges[1]] = 0  # rounding error, at the first time
        ranges[2, ~self.data.event] = np.inf
        return ranges
