"""Proportional odds, by nonparametric maximum likelihood (Zeng and Lin 2006).

The odds of an event by time t are Λ(t)e^η, and Λ jumps at the event times. With θ = log Λ at those times and
p = logistic(θ + η) at a person's exit, the log-likelihood is

    Σ_people [δ log p + log(1 − p)] + Σ_times d log(1 − e^−gap),        gap = θ less the θ before it.

It is concave, and its information about θ is tridiagonal. Times run backwards, as in `RiskSets`.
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
from survscan.stats.newton import MOST_HALVINGS

_TOLERANCE = 1e-9  # the gain of the last Newton step, which leaves an error of about its square
_LONGEST_STEP = 5.0
_MOST_STEPS = 50
_EVENTS_A_STRATUM = 20  # each has its own baseline, and with fewer the tests lose power


class OddsLikelihood(Likelihood):
    """θ is held as `levels`: itself at the first event time of each stratum, and the gaps at the others."""

    most_an_event = -math.log(4)

    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None:
        self.risk_sets, self._predictor = risk_sets, predictor + risk_sets.offset
        self._first, self._time = risk_sets.restart[1:], risk_sets.join_time
        self._starts = np.append(0, risk_sets.joined_by_time[:-1])
        if not self._maximise():
            self.log_likelihood = -np.inf
        # T⁻¹ is a sum over times of running sums, so H has the form of the Cox model's.
        self.risk = self.weights / self._decay[self._time]
        self.total_risk = (np.sqrt(risk_sets.events_per_time * self._pivot) / self._decay).repeat(
            risk_sets.events_per_time
        )[:, None]

    def contributions(self, columns: FloatMatrix) -> FloatMatrix:
        shift = self._baseline_shift(columns)
        shares = (columns - shift[self._time]) * self.residuals[:, None]
        shares[self.risk_sets.event] -= (_steps(shift) * self._pull[:, None]).repeat(
            self.risk_sets.events_per_time, axis=0
        )
        return shares

    def penalty_slope(self, white: FloatMatrix) -> Floats:
        # z'Hz is the least Σ weights (z − h)² + Σ link (Δh)² over h, so only the weights and links need derivatives.
        shift = self._baseline_shift(white)
        by_person = ((white - shift[self._time]) ** 2).sum(axis=1) * self.weights * (1 - 2 * self.chance)
        by_gap = (_steps(shift) ** 2).sum(axis=1) * -self._link * (1 + 2 * self._pull)
        by_theta = np.add.reduceat(by_person, self._starts) + _from_gaps(by_gap)
        return (by_person - self.weights * self._solve(by_theta[:, None])[self._time, 0]) / 2

    def _maximise(self) -> bool:
        """Newton's method for θ. It always starts afresh, so that a saved model gives the fitted one's digits."""
        levels = self._start()
        self._move_to(levels)
        for _ in range(_MOST_STEPS if np.isfinite(self.log_likelihood) else 0):
            tied, before = self.risk_sets.events_per_time, self.log_likelihood
            slope = np.add.reduceat(self.residuals, self._starts) + _from_gaps(tied * self._pull)
            step = self._solve(slope[:, None])[:, 0]
            length = 1 / max(1, np.abs(step).max() / _LONGEST_STEP)
            for _ in range(MOST_HALVINGS):
                trial = self._stepped(levels, length * step)
                self._move_to(trial)
                if self.log_likelihood > before - 1e-12 * abs(before):
                    break
                length /= 2
            else:
                return False
            levels = trial
            if step @ slope < _TOLERANCE:
                return True
        return False

    def _start(self) -> Floats:
        """Breslow's hazard as the odds, with gaps no smaller than the number at risk allows."""
        sets, ones = self.risk_sets, np.ones((len(self._time), 1))
        total = sets.sum_over_risk_sets(np.exp(self._predictor), ones)
        hazard = sets.sum_over_follow_up(ones[:, 0], 1 / total)[sets.joined_by_time - 1, 0]
        least = sets.events_per_time / sets.sum_over_risk_sets(ones[:, 0], ones)[sets.event_starts[:-1], 0]
        return np.where(self._first, np.log(hazard), np.maximum(_steps(np.log(hazard)), least))

    def _stepped(self, levels: Floats, step: Floats) -> Floats:
        """θ + step, bent so that no gap closes."""
        change = _steps(step)
        shrink = 1 - np.minimum(change, 0) / np.where(self._first, 1, levels)
        return np.where(self._first, levels + step, (levels + np.maximum(change, 0)) / shrink)

    def _move_to(self, levels: Floats) -> None:
        event, tied, gap = self.risk_sets.event, self.risk_sets.events_per_time, np.where(self._first, np.inf, levels)
        log_odds = self._running_sums(levels)[self._time] + self._predictor
        small = np.exp(-np.abs(log_odds))
        log_survival, trials = -np.maximum(log_odds, 0) - np.log1p(small), 1.0 + event
        self.log_likelihood = float(log_odds @ event + trials @ log_survival + tied @ np.log(-np.expm1(-gap)))
        self.chance = np.where(log_odds > 0, 1, small) / (1 + small)
        self.expected_events, self.weights = trials * self.chance, trials * small / (1 + small) ** 2
        self.residuals = event - self.expected_events
        self._pull = np.exp(-gap) / -np.expm1(-gap)  # the derivative of log(1 − e^−gap)
        self._link = tied * self._pull * (1 + self._pull)
        self._pivot, self._decay = np.empty((2, len(tied)))
        factorise_tridiagonal(np.add.reduceat(self.weights, self._starts), self._link, self._pivot, self._decay)

    def _running_sums(self, values: Floats) -> Floats:
        """For each time, the sum over it and the earlier times of its stratum."""
        totals, firsts = values[::-1].cumsum()[::-1], np.flatnonzero(self._first)
        return totals - (totals - values)[firsts].repeat(np.diff(firsts, prepend=-1))

    def _baseline_shift(self, columns: FloatMatrix) -> FloatMatrix:
        """h: how far θ falls as each column is added to η."""
        return self._solve(np.add.reduceat(columns * self.weights[:, None], self._starts))

    def _solve(self, values: FloatMatrix) -> FloatMatrix:
        solved = values.copy()
        solve_tridiagonal(self._link, self._pivot, solved)
        return solved


def _steps(values: FloatMatrix) -> FloatMatrix:
    """Each time's values less those of the time before it."""
    return -np.diff(values, axis=0, append=values[-1:])


def _from_gaps(slope: Floats) -> Floats:
    """A derivative by the gaps, as one by θ."""
    return np.diff(slope, prepend=0)


class OddsModel(RegressionModel):
    name = "po"
    title = "proportional odds"
    likelihood = OddsLikelihood

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        if np.isfinite(arrays["entry"]).any() or arrays["ties"] != "breslow":
            raise ValueError("proportional odds has neither delayed entry nor Efron's ties")
        return super().from_arrays(arrays)

    @property
    def cautions(self) -> list[str]:
        data = self.data
        if data.stratum.any() and data.event.sum() < _EVENTS_A_STRATUM * len(np.unique(data.stratum[data.event])):
            small = "with strata this small, --model po is biased and its p-values are too large. --model cox is not."
            return [*super().cautions, small]
        return super().cautions
