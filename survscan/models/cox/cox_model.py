"""The Cox proportional hazards model: its partial likelihood, its full fits, and the null model.

Person i has the linear predictor η, the risk e^η, and the event indicator δ. S is the total risk in the risk set of an
event, under Efron's or Breslow's ties, and P[e, i] = e^η/S is person i's share of the risk of event e. Then

    log-likelihood = Σ_events (η − log S)
    μ = P'1                 each person's expected events, which is their cumulative hazard
    r = δ − μ               the martingale residuals, which are the derivative of the log-likelihood by η
    H = diag(μ) − P'P       the information about η

People and events are in the order of `RiskSets`, unless a method says otherwise.
"""

import math
import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.kernels.cox.cox_fits import SCRATCH_VECTORS, fit_cox_variants
from survscan.kernels.cox.partial_likelihood import ENTRY_WORK_ROWS, EVENT_WORK_ROWS
from survscan.models.cox.proportional_hazards import (
    ProportionalHazardsTest,
    check_proportional_hazards,
    kaplan_meier_time_scale,
)
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.full_fits import FullFitter, NullFit, VariantFits, fit_tolerance
from survscan.models.regression.likelihood import TINY, EventCounts, Likelihood
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.variant_terms import VariantTerms

# Martingale residuals sum to 0. If their sum is above this for each event, the risks span more than our sums can hold.
_MAX_RESIDUAL_SUM_PER_EVENT = 1e-8
_MAX_EVENT_PROBABILITY = 0.9  # at one time; Breslow's hazards can pass 1
_KERNEL_COLUMNS_AT_ONCE = 4  # the kernel's design is padded to a multiple of this


class PartialLikelihood(Likelihood):
    """Cox's partial likelihood at one linear predictor. Its `residuals` are the martingale residuals.

    A sampling weight multiplies a person's risk and their δ. An event then counts m times, where m is the mean weight
    of the events tied with it, as in R. P carries √m, so that H keeps its form, and μ = P'√m.
    """

    max_log_likelihood_per_event = 0.0

    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None:
        weight = risk_sets.weight
        event = risk_sets.event
        predictor = predictor + risk_sets.offset
        multiplicity = risk_sets.mean_over_ties(weight[event][:, None])  # m: (events, 1)

        self.risk_sets = risk_sets
        self._root_multiplicity = np.sqrt(multiplicity)
        self.risk = weight * np.exp(predictor)
        risk_set_totals = risk_sets.sum_over_risk_sets(self.risk, np.ones((len(predictor), 1)))  # S: (events, 1)
        self.total_risk = risk_set_totals / self._root_multiplicity

        self.expected_events = self.share_among_at_risk(self._root_multiplicity)[:, 0]
        self.information_weights = self.expected_events
        self.event_probability = np.zeros(len(predictor))  # the counts are Poisson
        self.residuals = weight * event - self.expected_events

        log_totals = (multiplicity * np.log(risk_set_totals / multiplicity))[:, 0]
        self.log_likelihood = float((weight[event] * predictor[event] - log_totals).sum())
        if not abs(self.residuals.sum()) < _MAX_RESIDUAL_SUM_PER_EVENT * risk_sets.event_count:
            self.log_likelihood = -np.inf

    def score_residuals(self, columns: FloatMatrix) -> FloatMatrix:
        """The score residuals (Lin and Wei 1989): δ(x − x̄) − Σ_events P[e, i](x − x̄ₑ), with x̄ a risk set's mean.

        Under Efron's method, tied events share their means.
        """
        risk_sets = self.risk_sets
        means = self.risk_set_means(columns)
        score_residuals = self.share_among_at_risk(means)
        score_residuals += columns * self.residuals[:, None]
        own_event_means = risk_sets.mean_over_ties(means) if risk_sets.has_efron_ties else means
        own_event_weights = risk_sets.weight[risk_sets.event][:, None] / self._root_multiplicity
        score_residuals[risk_sets.event] -= own_event_means * own_event_weights
        return score_residuals

    def firth_penalty_derivative(self, whitened: FloatMatrix) -> Floats:
        # With z a person's row of the whitened columns, and covariances taken within each event's risk set,
        # ∂ log det I/∂β = Σ_events Cov(|z − z̄|², x) = Σ_events [Cov(|z|², x) − 2 Cov(z̄'z, x)].
        means = self.risk_set_means(whitened)
        from_squares = self.information_times((whitened**2).sum(axis=1, keepdims=True))[:, 0]
        from_products = (whitened * self.share_among_at_risk(means)).sum(axis=1)
        squared_means = (means**2).sum(axis=1, keepdims=True) / self._root_multiplicity
        from_squared_means = self.share_among_at_risk(squared_means)[:, 0]
        return from_squares / 2 - from_products + from_squared_means

    def probability_with_baseline_refitted(self) -> Floats:
        """Each person's mean share of the risk sets that they are in, which is a half in a matched pair."""
        return self.risk_set_term_diagonal / np.maximum(self.expected_events, TINY)

    def event_counts(self) -> EventCounts:
        """Take each martingale residual as a binomial count of events, less its mean.

        At each time a person has one trial, with the hazard h of someone like them who outlasts that time. Its
        probability is h, except for Efron's tied events. Those hide an order in continuous time, so the probability is
        q = 1 − e^−h, and the residual is h/q times the count less q. A person's trials are pooled at their mean h.
        """
        risk_sets = self.risk_sets
        first_events = risk_sets.event_starts[:-1]
        baseline_jumps = np.add.reduceat(1 / self.total_risk[:, 0], first_events)  # (times,); h = risk × jump
        unordered_share = 1 - 1 / risk_sets.events_per_time if risk_sets.has_efron_ties else np.zeros(len(first_events))

        # Each time's terms are put on its first event, which has no discount for ties.
        by_event = np.zeros((risk_sets.event_count, 3))
        by_event[first_events, 0] = baseline_jumps
        by_event[first_events, 1] = baseline_jumps**2
        by_event[first_events, 2] = baseline_jumps**2 * unordered_share
        cumulative_hazard, squared_jumps, tied_squared_jumps = risk_sets.sum_over_follow_up(self.risk, by_event).T

        # Those two sums have the person's risk once, so this factor makes each into Σh²/Σh, a mean of h.
        to_mean_hazard = self.risk / np.maximum(cumulative_hazard, TINY)
        mean_tied_hazard = (tied_squared_jumps * to_mean_hazard).clip(min=1e-12)
        residual_per_event = mean_tied_hazard / -np.expm1(-mean_tied_hazard)  # h/q
        probability = squared_jumps * to_mean_hazard / residual_per_event
        alone_at_risk = np.abs(probability - 1) < 1e-9  # of their own event, which is then certain
        return EventCounts(
            expected=cumulative_hazard / residual_per_event,
            event_probability=np.where(alone_at_risk, 1, probability.clip(0, _MAX_EVENT_PROBABILITY)),
            residual_per_event=residual_per_event,
        )


class _RunningSumLayout(NamedTuple):
    """Where `kernels.cox.partial_likelihood` finds each event's risk set in its running sums over the entries.

    An index k stands for the running sum that ends just before entry k, and 0 for the empty sum.
    """

    carry_over: Floats  # (entries,): 0 where the running sums restart, and else 1
    event_entry: Integers  # (events,): the entry of the person who has the event
    end_with_ties: Integers  # (events,): the sum over all who have joined by the event's time
    end_before_ties: Integers  # (events,): the same without the events at that time
    end_of_leavers: Integers  # (events,): the sum over those who have left by then

    @classmethod
    def of(cls, risk_sets: RiskSets) -> "_RunningSumLayout":
        people = len(risk_sets.order)
        joined = risk_sets.joined_by_time
        events_per_time = risk_sets.events_per_time

        # For each time, where its segment starts: among the times, the people and the leavers.
        first_time = np.maximum.accumulate(np.where(risk_sets.restart[:-1], np.arange(len(joined)), 0))
        first_person = np.append(0, joined)[first_time]
        first_leaver = risk_sets.leaver_starts[first_time]
        carry_over = np.ones(people + len(risk_sets.leavers) + 1)  # one spare, for last segments with no leaver
        carry_over[first_person] = 0
        carry_over[people + first_leaver] = 0

        joined_before_ties = joined - events_per_time
        end_before_ties = np.where(joined_before_ties > first_person, joined_before_ties, 0)
        left = risk_sets.leaver_starts[1:]
        end_of_leavers = np.where(left > first_leaver, people + left, 0)
        return cls(
            carry_over=carry_over[:-1],
            event_entry=np.flatnonzero(risk_sets.event),
            end_with_ties=joined.repeat(events_per_time),
            end_before_ties=end_before_ties.repeat(events_per_time),
            end_of_leavers=end_of_leavers.repeat(events_per_time),
        )


class _FitWorkspace(NamedTuple):
    """One thread's scratch memory for `fit_cox_variants`."""

    design: FloatMatrix  # (padded columns, entries), with the covariates filled in
    means: FloatMatrix  # (padded columns, events)
    by_entry: FloatMatrix
    by_event: FloatMatrix
    running_sums: FloatMatrix
    small_matrices: FloatMatrix


class CoxFitter(FullFitter):
    """Full Cox fits by a compiled kernel. A fit that is beyond its running sums is left to `FullFitter`'s numpy.

    The kernel's arrays have an entry for each person, and then a second one for each leaver, which it subtracts.
    """

    def __init__(self, null: NullFit) -> None:
        super().__init__(null)
        risk_sets = null.risk_sets
        self._thread_local = threading.local()
        self._layout = _RunningSumLayout.of(risk_sets)

        self._person_of_entry = np.append(np.arange(len(risk_sets.order)), risk_sets.leavers)
        self._weight = risk_sets.weight[self._person_of_entry]
        self._offset = risk_sets.offset[self._person_of_entry]
        self._cluster = self._person_of_entry if risk_sets.cluster is None else risk_sets.cluster[self._person_of_entry]
        self._cluster_count = int(self._cluster.max()) + 1

        # The covariates' information at the null fit, and then a row of their sums of squares Σ μx².
        likelihood = null.likelihood_class(risk_sets, null.covariates @ null.start)
        information = likelihood.information(null.covariates)
        self._start_information = np.vstack([information, likelihood.information_weights @ null.covariates**2])

    def _fit_with_kernel(self, terms: VariantTerms, free: int, firth: bool, fits: VariantFits) -> None:
        risk_sets = self.null.risk_sets
        calls = terms.calls
        variants = len(terms)
        data_rows = risk_sets.order[self._person_of_entry]

        # The kernel takes an empty array for what it has to find itself, or is not asked for.
        start_information = self._start_information
        if terms.drop_missing or firth:
            start_information = start_information[:0]
        if fits.robust_score_covariance is None:
            robust_score_covariance = np.empty((variants, 0))
            cluster_scores = np.empty((terms.width, 0))
        else:
            robust_score_covariance = fits.robust_score_covariance.reshape(variants, -1)
            cluster_scores = np.empty((terms.width, self._cluster_count))

        workspace = self._workspace(columns=fits.states.shape[1])
        fit_cox_variants(
            # The variants' columns.
            calls.rows,
            calls.row_starts,
            terms.values.reshape(variants, -1),
            terms.multipliers.take(data_rows, axis=1),
            # What to fit.
            terms.drop_missing,
            free,
            firth,
            fit_tolerance(risk_sets, firth),
            self.null.least_variance,
            start_information,
            # The results.
            fits.coefficients,
            fits.log_likelihood,
            fits.states,
            fits.score,
            fits.information.reshape(variants, -1),
            robust_score_covariance,
            # Scratch memory.
            workspace.design,
            workspace.means,
            workspace.by_entry,
            workspace.by_event,
            workspace.running_sums,
            workspace.small_matrices,
            cluster_scores,
            # The people and their risk sets.
            calls.sample.positions[data_rows],
            self._weight,
            self._offset,
            self._cluster,
            risk_sets.event_starts,
            self.null.data.ties == "efron",
            self._layout.carry_over,
            self._layout.event_entry,
            self._layout.end_with_ties,
            self._layout.end_before_ties,
            self._layout.end_of_leavers,
        )

    def _workspace(self, columns: int) -> _FitWorkspace:
        """This thread's workspace for a design of this many columns, which is kept from one block to the next."""
        if getattr(self._thread_local, "columns", None) != columns:
            self._thread_local.workspace = self._new_workspace(columns)
            self._thread_local.columns = columns
        return self._thread_local.workspace

    def _new_workspace(self, columns: int) -> _FitWorkspace:
        padded_columns = _KERNEL_COLUMNS_AT_ONCE * math.ceil(columns / _KERNEL_COLUMNS_AT_ONCE)
        entries = len(self._person_of_entry)
        events = self.null.risk_sets.event_count
        design = np.zeros((padded_columns, entries))
        for j, covariate in enumerate(self.null.covariates.T):
            design[j] = covariate[self._person_of_entry]
        return _FitWorkspace(
            design=design,
            means=np.zeros((padded_columns, events)),
            by_entry=np.zeros((ENTRY_WORK_ROWS, entries)),
            by_event=np.zeros((EVENT_WORK_ROWS, events)),
            running_sums=np.zeros((_KERNEL_COLUMNS_AT_ONCE, entries + 1)),
            small_matrices=np.zeros((3 * padded_columns + SCRATCH_VECTORS, padded_columns)),
        )


class CumulativeHazardRanges(NamedTuple):
    """The cumulative hazard μ that each person had reached at their event. Each is (people,)."""

    least: Floats
    expected: Floats
    greatest: Floats


class CoxModel(RegressionModel):
    """A fitted Cox null model, as R's `coxph` gives it. Its coefficients are log hazard ratios.

    `fit`, `scorer`, `set_scorer` and `calibration` are those of `RegressionModel`, with the `PartialLikelihood` above.
    """

    name = "cox"
    title = "Cox"
    likelihood_class = PartialLikelihood
    fitter_class = CoxFitter

    def proportional_hazards_tests(self) -> dict[str, ProportionalHazardsTest]:
        """A `ProportionalHazardsTest` for each covariate, with its levels together, and one of all terms as GLOBAL.

        Terms with an infinite coefficient are left out, and with sampling weights there are no tests.
        """
        finite = ~self._infinite
        covariate_of_term = np.array([term.partition("=")[0] for term in self.data.terms])[finite]
        if not len(covariate_of_term) or self.data.weight is not None:
            return {}
        groups = {name: np.flatnonzero(covariate_of_term == name) for name in covariate_of_term.tolist()}
        groups["GLOBAL"] = np.arange(len(covariate_of_term))
        design = self._design.compress(finite, axis=1)
        time_scale = kaplan_meier_time_scale(self.data, self._risk_sets)
        tests = check_proportional_hazards(self._likelihood, design, time_scale, list(groups.values()))
        return dict(zip(groups, tests, strict=True))

    def cumulative_hazard_ranges(self) -> CumulativeHazardRanges:
        """Each person's least, expected and greatest cumulative hazard at their event, by Efron's method.

        Tied events lie anywhere in the jump at their time. A censored person's event lies beyond their exit, so their
        greatest is infinite.
        """
        risk_sets = RiskSets.of(replace(self.data, ties="efron"))
        likelihood = PartialLikelihood(risk_sets, self._predictor)
        event = risk_sets.event

        def part_of_jump(share_by_event: Floats) -> Floats:
            """For each person with an event, Σ share × risk/S over the events at that time, or 0 if none is tied."""
            by_time = np.add.reduceat(share_by_event / likelihood.total_risk[:, 0], risk_sets.event_starts[:-1])
            by_time = np.where(risk_sets.events_per_time > 1, by_time, 0)
            return by_time.repeat(risk_sets.events_per_time) * likelihood.risk[event]

        # μ holds the share 1 − k/d of each tied event's hazard. The least has none of it, and the greatest has all.
        expected = risk_sets.in_data_order(likelihood.expected_events)
        rows_with_event = risk_sets.order[event]
        least = expected.copy()
        least[rows_with_event] += part_of_jump(risk_sets.efron_fraction - 1)
        least[least < 1e-12 * expected] = 0  # rounding error, at the first time
        greatest = expected.copy()
        greatest[rows_with_event] += part_of_jump(risk_sets.efron_fraction)
        greatest[~self.data.event] = np.inf
        return CumulativeHazardRanges(least, expected, greatest)
