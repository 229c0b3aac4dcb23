"""The proportional odds model, by nonparametric maximum likelihood (Zeng and Lin 2006).

The odds of an event by time t are Λ(t)e^η, where η is the linear predictor and the baseline Λ jumps at the event times.
With θ = log Λ at those times, p = logistic(θ + η) at a person's exit, δ their event indicator and d the number of
events at a time, the log-likelihood is

    Σ_people [δ log p + log(1 − p)] + Σ_times d log(1 − e^−gap),        gap = θ less the θ before it.

It is concave, and T, its information about θ, is tridiagonal. A person's residual is r = δ − (1 + δ)p, which takes the
place of the Cox model's martingale residual.

People and times are in the order of `RiskSets`. Times run backwards there, so the time before t has the index t + 1.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.models.tridiagonal import factorise_tridiagonal, solve_tridiagonal
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.likelihood import Likelihood
from survscan.models.regression.regression_model import RegressionModel
from survscan.stats.newton import MAX_HALVINGS

_TOLERANCE = 1e-9  # the gain of the last Newton step, which leaves an error of about its square
_MAX_STEP_SIZE = 5.0  # the most that one Newton step changes any θ
_MAX_STEPS = 50
_RELATIVE_ROUNDING = 1e-12  # a step may lower the log-likelihood by this share of it
_MIN_EVENTS_PER_STRATUM = 20  # each stratum has its own baseline, and with fewer events the tests lose power


class OddsLikelihood(Likelihood):
    """The likelihood at one linear predictor, maximised over the baseline θ.

    θ is held as its `increments`, (times,): θ itself at the first event time of each stratum, and the gaps at the
    others. The information weights are (1 + δ)p(1 − p).
    """

    max_log_likelihood_per_event = -math.log(4)  # p(1 − p) is at most a quarter

    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None:
        self.risk_sets = risk_sets
        self._predictor = predictor + risk_sets.offset
        self._is_first_time = risk_sets.restart[1:]  # (times,): whether it is the earliest of its stratum
        self._exit_time = risk_sets.join_time  # (people,): the last event time that each was at risk of
        self._first_person = np.append(0, risk_sets.joined_by_time[:-1])  # (times,): of those with that exit time
        if not self._fit_baseline():
            self.log_likelihood = -np.inf
        # T⁻¹ is a sum over times of running sums, so with these as the risks, H has the form of the Cox model's.
        self.risk = self.information_weights / self._decay[self._exit_time]
        total_risk_by_time = np.sqrt(risk_sets.events_per_time * self._pivot) / self._decay
        self.total_risk = total_risk_by_time.repeat(risk_sets.events_per_time)[:, None]

    def score_residuals(self, columns: FloatMatrix) -> FloatMatrix:
        shift = self._baseline_shift(columns)
        score_residuals = (columns - shift[self._exit_time]) * self.residuals[:, None]
        from_gaps = _gaps_of(shift) * self._gap_derivative[:, None]
        score_residuals[self.risk_sets.event] -= from_gaps.repeat(self.risk_sets.events_per_time, axis=0)
        return score_residuals

    def firth_penalty_derivative(self, whitened: FloatMatrix) -> Floats:
        # For a column z, z'Hz is the least value over h of Σ_people w (z − h)² + Σ_times c (the gap of h)², where w is
        # the information weight and c the gap's information. So only w and c need derivatives.
        shift = self._baseline_shift(whitened)
        squares_by_person = ((whitened - shift[self._exit_time]) ** 2).sum(axis=1)
        by_person = squares_by_person * self.information_weights * (1 - 2 * self.event_probability)
        squares_by_gap = (_gaps_of(shift) ** 2).sum(axis=1)
        by_gap = squares_by_gap * -self._gap_information * (1 + 2 * self._gap_derivative)
        # θ moves with η too.
        by_theta = self._sum_by_exit_time(by_person) + _derivative_by_theta(by_gap)
        through_baseline = self.information_weights * self._solve(by_theta[:, None])[self._exit_time, 0]
        return (by_person - through_baseline) / 2

    def _fit_baseline(self) -> bool:
        """Find θ by Newton's method with step halving, and return whether that converged.

        It always starts afresh, so that a saved model gives the fitted one's digits.
        """
        increments = self._starting_increments()
        self._evaluate(increments)
        if not np.isfinite(self.log_likelihood):
            return False
        for _ in range(_MAX_STEPS):
            before = self.log_likelihood
            score_by_gap = self.risk_sets.events_per_time * self._gap_derivative
            score = self._sum_by_exit_time(self.residuals) + _derivative_by_theta(score_by_gap)
            step = self._solve(score[:, None])[:, 0]
            length = 1 / max(1, np.abs(step).max() / _MAX_STEP_SIZE)
            for _ in range(MAX_HALVINGS):
                trial = self._after_step(increments, length * step)
                self._evaluate(trial)
                if self.log_likelihood > before - _RELATIVE_ROUNDING * abs(before):
                    break
                length /= 2
            else:
                return False
            increments = trial
            if step @ score < _TOLERANCE:
                return True
        return False

    def _starting_increments(self) -> Floats:
        """Take Breslow's cumulative hazard as the odds, with gaps no smaller than the number at risk allows."""
        risk_sets = self.risk_sets
        ones = np.ones(len(self._exit_time))
        total_risk = risk_sets.sum_over_risk_sets(np.exp(self._predictor), ones[:, None])
        last_person = risk_sets.joined_by_time - 1
        log_hazard = np.log(risk_sets.sum_over_follow_up(ones, 1 / total_risk)[last_person, 0])
        number_at_risk = risk_sets.sum_over_risk_sets(ones, ones[:, None])[risk_sets.event_starts[:-1], 0]
        least_gap = risk_sets.events_per_time / number_at_risk
        return np.where(self._is_first_time, log_hazard, np.maximum(_gaps_of(log_hazard), least_gap))

    def _after_step(self, increments: Floats, step: Floats) -> Floats:
        """The increments of θ + step. A gap that the step narrows is divided instead, so that it never closes."""
        gap_change = _gaps_of(step)
        divisor = 1 - np.minimum(gap_change, 0) / np.where(self._is_first_time, 1, increments)
        new_gaps = (increments + np.maximum(gap_change, 0)) / divisor
        return np.where(self._is_first_time, increments + step, new_gaps)

    def _evaluate(self, increments: Floats) -> None:
        """Set the log-likelihood, the residuals and the information weights at this θ, and factorise T."""
        event = self.risk_sets.event
        events_per_time = self.risk_sets.events_per_time
        gap = np.where(self._is_first_time, np.inf, increments)
        log_odds = self._theta(increments)[self._exit_time] + self._predictor
        smaller_odds = np.exp(-np.abs(log_odds))  # the odds or their inverse, whichever cannot overflow
        log_survival = -np.maximum(log_odds, 0) - np.log1p(smaller_odds)
        trials = 1.0 + event  # a person's likelihood is that of δ successes in 1 + δ trials
        self.log_likelihood = float(
            log_odds @ event + trials @ log_survival + events_per_time @ np.log(-np.expm1(-gap))
        )

        self.event_probability = np.where(log_odds > 0, 1, smaller_odds) / (1 + smaller_odds)
        self.expected_events = trials * self.event_probability
        self.information_weights = trials * smaller_odds / (1 + smaller_odds) ** 2
        self.residuals = event - self.expected_events

        # The first derivative of log(1 − e^−gap), and minus the second of d log(1 − e^−gap).
        self._gap_derivative = np.exp(-gap) / -np.expm1(-gap)
        self._gap_information = events_per_time * self._gap_derivative * (1 + self._gap_derivative)
        self._pivot = np.empty(len(gap))
        self._decay = np.empty(len(gap))
        weights_by_time = self._sum_by_exit_time(self.information_weights)
        factorise_tridiagonal(weights_by_time, self._gap_information, self._pivot, self._decay)

    def _theta(self, increments: Floats) -> Floats:
        """For each time, the sum of the increments at it and at the earlier times of its stratum."""
        totals = increments[::-1].cumsum()[::-1]
        first_times = np.flatnonzero(self._is_first_time)
        times_per_stratum = np.diff(first_times, prepend=-1)
        from_other_strata = (totals - increments)[first_times]
        return totals - from_other_strata.repeat(times_per_stratum)

    def _sum_by_exit_time(self, values: FloatMatrix) -> FloatMatrix:
        """From (people, ...) to (times, ...)."""
        return np.add.reduceat(values, self._first_person)

    def _baseline_shift(self, columns: FloatMatrix) -> FloatMatrix:
        """h, (times, columns): the rate at which the fitted θ falls as each column is added to η."""
        return self._solve(self._sum_by_exit_time(columns * self.information_weights[:, None]))

    def _solve(self, values: FloatMatrix) -> FloatMatrix:
        """T⁻¹ times (times, columns)."""
        solved = values.copy()
        solve_tridiagonal(self._gap_information, self._pivot, solved)
        return solved


def _gaps_of(values: FloatMatrix) -> FloatMatrix:
    """Each time's values less those of the time before it."""
    return -np.diff(values, axis=0, append=values[-1:])


def _derivative_by_theta(derivative_by_gaps: Floats) -> Floats:
    """Each θ widens its own gap, and narrows that of the time after it."""
    return np.diff(derivative_by_gaps, prepend=0)


class OddsModel(RegressionModel):
    """A fitted proportional odds null model. Its coefficients are log odds ratios of having had the event."""

    name = "po"
    title = "proportional odds"
    likelihood_class = OddsLikelihood

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        if np.isfinite(arrays["entry"]).any() or arrays["ties"] != "breslow":
            raise ValueError("proportional odds has neither delayed entry nor Efron's ties")
        return super().from_arrays(arrays)

    @property
    def cautions(self) -> list[str]:
        data = self.data
        strata_with_events = len(np.unique(data.stratum[data.event]))
        if data.stratum.any() and data.event.sum() < _MIN_EVENTS_PER_STRATUM * strata_with_events:
            caution = "with strata this small, --model po is biased and its p-values are too large. --model cox is not."
            return [*super().cautions, caution]
        return super().cautions
