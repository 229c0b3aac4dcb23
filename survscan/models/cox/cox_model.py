"""The Cox model.

Full Cox fits through the compiled kernel. Those beyond its running sums go the slow way.
"""

import math
import threading
from dataclasses import replace
from typing import Any

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.cox.cox_fits import SCRATCH_VECTORS, fit_cox_variants
from survscan.kernels.cox.partial_likelihood import ENTRY_WORK_ROWS, EVENT_WORK_ROWS
from survscan.models.cox.proportional_hazards import drift_log_p, time_scale
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.full_fits import FIRTH_TOLERANCE, FullFitter, NullFit, VariantFits
from survscan.models.regression.likelihood import EventCounts, Likelihood
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms


class CoxFitter(FullFitter):
    def __init__(self, null: NullFit) -> None:
        super().__init__(null)
        sets, self._thread = null.risk_sets, threading.local()
        self._entries = np.append(np.arange(len(sets.order)), sets.leavers)
        cluster = self._entries if sets.cluster is None else sets.cluster[self._entries]
        self._clusters = int(cluster.max()) + 1
        people = sets.weight[self._entries], sets.offset[self._entries], cluster
        at, x = null.likelihood(sets, null.covariates @ null.start), null.covariates
        self._at_start = np.vstack([at.information(x), at.weights @ x**2])
        self._layout = (*people, sets.event_starts, null.data.ties == "efron", *_running_sums(sets))

    def _fit_with_kernel(self, terms: VariantTerms, free: int, firth: bool, fits: VariantFits) -> None:
        calls, count, sets = terms.calls, len(terms), self.null.risk_sets
        rows = sets.order[self._entries]
        columns = calls.rows, calls.row_starts, terms.values.reshape(count, -1), terms.multipliers.take(rows, axis=1)
        goal = terms.drop_missing, free, firth, FIRTH_TOLERANCE if firth else sets.tolerance, self.null.least
        at_start = self._at_start[: 0 if terms.drop_missing or firth else None]
        meat = (
            np.empty((count, 0))
            if fits.robust_score_covariance is None
            else fits.robust_score_covariance.reshape(count, -1)
        )
        out = fits.coefficients, fits.log_likelihood, fits.states, fits.score, fits.information.reshape(count, -1), meat
        shares = np.empty((terms.width, 0 if fits.robust_score_covariance is None else self._clusters))
        work = self._workspace(fits.states.shape[1])
        arguments: tuple[Any, ...] = (
            *columns,
            *goal,
            at_start,
            *out,
            *work,
            shares,
            calls.sample.positions[rows],
            *self._layout,
        )
        fit_cox_variants(*arguments)

    def _workspace(self, columns: int) -> tuple[Any, ...]:
        if getattr(self._thread, "columns", None) != columns:
            size, entries, events = (
                4 * math.ceil(columns / 4),
                len(self._entries),
                len(self.null.risk_sets.efron_fraction),
            )
            shapes = (
                (size, entries),
                (size, events),
                (ENTRY_WORK_ROWS, entries),
                (EVENT_WORK_ROWS, events),
                (4, entries + 1),
            )
            work = tuple(map(np.zeros, (*shapes, (3 * size + SCRATCH_VECTORS, size))))
            for row, covariate in zip(work[0], self.null.covariates.T, strict=False):
                row[:] = covariate[self._entries]
            self._thread.columns, self._thread.work = columns, work
        return self._thread.work


def _running_sums(sets: RiskSets) -> tuple[Any, ...]:
    """The `layout` of `kernels.partial_likelihood`."""
    people, times = len(sets.order), np.arange(len(sets.joined_by_time))
    opening = np.maximum.accumulate(np.where(sets.restart[:-1], times, 0))  # the time at which each one's sums began
    first_person, first_leaver = np.append(0, sets.joined_by_time)[opening], sets.leaver_starts[opening]
    keep = np.ones(people + len(sets.leavers) + 1)
    keep[first_person] = keep[people + first_leaver] = 0
    before = np.where(
        sets.joined_by_time - sets.events_per_time > first_person, sets.joined_by_time - sets.events_per_time, 0
    )
    gone = np.where(sets.leaver_starts[1:] > first_leaver, people + sets.leaver_starts[1:], 0)
    return (
        keep[:-1],
        np.flatnonzero(sets.event),
        *(x.repeat(sets.events_per_time) for x in (sets.joined_by_time, before, gone)),
    )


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
        total = risk_sets.sum_over_risk_sets(self.risk, np.ones((len(predictor), 1)))
        self.total_risk = total / self._root
        self.weights = self.expected_events = self.spread(self._root)[:, 0]
        self.chance = np.zeros(len(predictor))
        self.residuals = weight * event - self.expected_events
        self.log_likelihood = float((weight[event] * predictor[event] - (counts * np.log(total / counts))[:, 0]).sum())
        if not abs(self.residuals.sum()) < 1e-8 * len(self.total_risk):  # the risks span more than our sums can hold
            self.log_likelihood = -np.inf

    def contributions(self, columns: FloatMatrix) -> FloatMatrix:
        """The score residuals (Lin and Wei 1989). Under Efron's method, tied events share their means."""
        sets, means = self.risk_sets, self.risk_set_means(columns)
        shares = self.spread(means)
        shares += columns * self.residuals[:, None]
        shares[sets.event] -= (sets.shared_by_ties(means) if sets.efron_fraction.any() else means) * (
            sets.weight[sets.event][:, None] / self._root
        )
        return shares

    def penalty_slope(self, white: FloatMatrix) -> Floats:
        # ∂ log det I/∂β = Σ_events Cov(|z − z̄|², x) = Σ_events [Cov(|z|², x) − 2 Cov(z̄'z, x)].
        means = self.risk_set_means(white)
        squares = self.information_times((white**2).sum(axis=1, keepdims=True))[:, 0]
        of_means = self.spread((means**2).sum(axis=1, keepdims=True) / self._root)[:, 0]
        return squares / 2 - (white * self.spread(means)).sum(axis=1) + of_means

    def chance_in_fits(self) -> Floats:
        """A person's mean share of the risk sets that they are in: a half in a matched pair."""
        return self.own_shares / np.maximum(self.expected_events, 1e-300)

    def event_counts(self) -> EventCounts:
        """At each time, a person has one trial, with the hazard h of someone like them who outlasts that time.

        Its chance is h, but for Efron's tied events. Those hide an order in continuous time, so the chance is
        q = 1 − e^−h, and the residual is h/q times the count less q. A person's trials are pooled at their mean h.
        """
        sets = self.risk_sets
        jumps = np.add.reduceat(1 / self.total_risk[:, 0], sets.event_starts[:-1])
        unordered = 1 - 1 / sets.events_per_time if sets.efron_fraction.any() else np.zeros(len(jumps))
        by_event = np.zeros((len(self.total_risk), 3))
        by_event[sets.event_starts[:-1]] = np.column_stack([jumps, jumps**2, jumps**2 * unordered])  # with no discount
        hazard, squares, tied_squares = sets.sum_over_follow_up(self.risk, by_event).T
        per_hazard = self.risk / np.maximum(hazard, 1e-300)
        tied_hazard = (tied_squares * per_hazard).clip(min=1e-12)
        step = tied_hazard / -np.expm1(-tied_hazard)
        chance = squares * per_hazard / step
        sure = np.abs(chance - 1) < 1e-9  # alone at risk of their own event
        return EventCounts(hazard / step, np.where(sure, 1, chance.clip(0, _GREATEST_CHANCE)), step)


class CoxModel(RegressionModel):
    name = "cox"
    title = "Cox"
    likelihood = PartialLikelihood
    fitting = CoxFitter

    def proportional_hazards_tests(self) -> dict[str, tuple[float, int, float]]:
        """The levels of a covariate are tested together, and all terms under the name GLOBAL."""
        covariates = np.array([term.partition("=")[0] for term in self.data.terms])[~self._infinite]
        if not len(covariates) or self.data.weight is not None:
            return {}
        groups = {name: np.flatnonzero(covariates == name) for name in covariates.tolist()}
        groups["GLOBAL"] = np.arange(len(covariates))
        design, scale = self._design.compress(~self._infinite, axis=1), time_scale(self.data, self._risk_sets)
        return dict(zip(groups, drift_log_p(self._likelihood, design, scale, list(groups.values())), strict=True))

    def cumulative_hazard_ranges(self) -> FloatMatrix:
        """Rows of each person's least, expected and greatest cumulative hazard at the event, by Efron's method.

        Tied events lie anywhere in the jump at their time, and censored people beyond it.
        """
        sets = RiskSets.of(replace(self.data, ties="efron"))
        at = PartialLikelihood(sets, self._predictor)
        shares = np.array([sets.efron_fraction - 1, 0 * sets.efron_fraction, sets.efron_fraction]) / at.total_risk.T
        reach = np.add.reduceat(shares, sets.event_starts[:-1], axis=1) * (sets.events_per_time > 1)
        ranges = np.zeros((3, len(self.data.time)))
        ranges[:, sets.order] = at.expected_events
        ranges[:, sets.order[sets.event]] += reach.repeat(sets.events_per_time, axis=1) * at.risk[sets.event]
        ranges[0, ranges[0] < 1e-12 * ranges[1]] = 0  # rounding error, at the first time
        ranges[2, ~self.data.event] = np.inf
        return ranges
