"""A likelihood in a linear predictor with the baseline profiled out, which the Cox and proportional odds models share.

Each person has a linear predictor η, and a residual r, which is the derivative of the log-likelihood by their η. Under
the Cox model it is the martingale residual. In both models the information about η has the form

    H = diag(w) − P'P        P[e, i] = risk[i] / total_risk[e] if person i is at risk of event e, and else 0

The w are the information weights, which under the Cox model are the expected events μ. P'P is the risk-set term: what
the fit of the baseline takes from the information. Neither H nor P is ever formed.

Columns Z of a design have the score Z'r and the information Z'HZ. With the covariates X fitted too, what is left is

    H̃ = H − HX (X'HX)⁻¹ X'H = H − C'C

so that a genotype g has the score g'r with the variance g'H̃g. People and events are in the order of `RiskSets`, unless
a function says otherwise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.relatedness import Relatedness
from survscan.stats.newton import LikelihoodDerivatives

TINY = 1e-300  # the floor of a divisor that may be 0

# Running sums in float32 need risks in this range, and no more than this relative error from subtracting leavers.
_MAX_RISK_FOR_FLOAT32 = 1e25
_MIN_TOTAL_RISK_FOR_FLOAT32 = 1e-25
_MAX_ROUNDING_FROM_LEAVERS = 1e-5


@dataclass(frozen=True)
class EventCounts:
    """The model's distribution of each person's residual, as residual_per_event × (N − expected) for a count N.

    Each field is (people,).
    """

    expected: Floats  # the mean of N
    event_probability: Floats  # N is binomial with this probability, or Poisson where it is 0
    residual_per_event: Floats


class IndependentColumns(NamedTuple):
    """Which columns of a design add information to others. Each field is (columns,)."""

    of_earlier: Flags  # to all the columns before them
    of_covariates: Flags  # to the covariates alone; it means nothing for the covariates themselves


class TieSums(NamedTuple):
    """cⱼ = Σ (k/d)ʲ/S² over the events at each time, with k/d their Efron fraction and S their total risk.

    Each field is (times,). With a = Σ risk × g over a time's risk set, and b the same sum over its events,

        g'P'Pg = Σ_times (c₀a² − 2c₁ab + c₂b²)
    """

    c0: Floats
    c1: Floats
    c2: Floats


class Likelihood(ABC):
    """A model's likelihood at one linear predictor, with its derivatives by that predictor.

    Methods that take `columns` take any Z of (people, columns).
    """

    max_log_likelihood_per_event: ClassVar[float]  # that of an event which the predictor foretells exactly

    risk_sets: RiskSets
    log_likelihood: float  # −inf where it cannot be computed
    residuals: Floats  # r, (people,): observed less expected events, which are the Cox model's martingale residuals
    expected_events: Floats  # μ, (people,)
    event_probability: Floats  # (people,): a person's likelihood is that of such a binomial count, or Poisson at 0
    information_weights: Floats  # w, (people,)
    risk: Floats  # (people,)
    total_risk: FloatMatrix  # (events, 1)

    @abstractmethod
    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None:
        """`predictor` is (people,). The offset of the risk sets is added to it."""

    @abstractmethod
    def score_residuals(self, columns: FloatMatrix) -> FloatMatrix:
        """Each person's part in each column's score, allowing for the fit of the baseline: (people, columns)."""

    @abstractmethod
    def firth_penalty_derivative(self, whitened: FloatMatrix) -> Floats:
        """The derivative of ½ log det Z'HZ by each person's η, for columns Z whose information Z'HZ is the identity."""

    def risk_set_means(self, columns: FloatMatrix) -> FloatMatrix:
        """PZ, (events, columns). Under the Cox model, it is each column's risk-weighted mean in each risk set."""
        return self.risk_sets.sum_over_risk_sets(self.risk, columns) / self.total_risk

    def share_among_at_risk(self, values: FloatMatrix) -> FloatMatrix:
        """P' times (events, columns): share each event's values among the people at risk of it, by their risks."""
        return self.risk_sets.sum_over_follow_up(self.risk, values / self.total_risk)

    def information(self, columns: FloatMatrix) -> FloatMatrix:
        """Z'HZ, (columns, columns)."""
        weighted = columns * np.sqrt(self.information_weights)[:, None]
        means = self.risk_set_means(columns)
        return weighted.T @ weighted - means.T @ means

    def information_times(self, columns: FloatMatrix) -> FloatMatrix:
        """HZ, (people, columns)."""
        product = columns * self.information_weights[:, None]
        product -= self.share_among_at_risk(self.risk_set_means(columns))
        return product

    def independent_columns(
        self, columns: FloatMatrix, least_share: float, least_variance: float = 0, covariates: int = 0
    ) -> IndependentColumns:
        """Find the columns that add information, by a Cholesky factorisation that skips the others.

        A column z must keep more than `least_share` of its Σ wz², and more than `least_variance`. The covariates are
        the first `covariates` columns.
        """
        remaining = self.information(columns)
        sums_of_squares = np.einsum("i,ij,ij->j", self.information_weights, columns, columns)
        limits = np.maximum(least_share * sums_of_squares, least_variance)
        of_earlier = np.zeros(len(limits), bool)
        of_covariates = np.zeros(len(limits), bool)
        for j in range(len(limits)):
            if j == covariates:
                of_covariates = remaining.diagonal() > limits
            of_earlier[j] = remaining[j, j] > limits[j]
            if of_earlier[j]:
                remaining -= np.outer(remaining[j], remaining[j] / remaining[j, j])
        return IndependentColumns(of_earlier, of_covariates)

    def tie_coefficients(self) -> FloatMatrix:
        """The coefficients c₀, −2c₁ and c₂ of `TieSums`, as the score kernel takes them: (times, 3)."""
        powers_of_fraction = self.risk_sets.efron_fraction[:, None] ** np.arange(3)
        by_event = powers_of_fraction * [1, -2, 1] / self.total_risk**2
        return np.add.reduceat(by_event, self.risk_sets.event_starts[:-1])

    def tie_sums(self) -> TieSums:
        c0, c1, c2 = (self.tie_coefficients() * [1, -0.5, 1]).T
        return TieSums(c0, c1, c2)

    def risk_set_term(self, first: Integers, second: Integers) -> Floats:
        """The elements (P'P)[first, second] for pairs of people: both risks, times Σ c₀ over their shared times."""
        risk_sets = self.risk_sets
        c0, c1, c2 = self.tie_sums()
        first_joins = risk_sets.join_time[first]
        second_joins = risk_sets.join_time[second]

        # Both are at risk at the times from `start` up to `stop`. Times run backwards, so `start` is the latest.
        start = np.maximum(first_joins, second_joins)
        stop = np.minimum(risk_sets.leave_time[first], risk_sets.leave_time[second])
        segment = risk_sets.segment
        share_a_time = (segment[first_joins] == segment[second_joins]) & (start < stop)
        c0_from_time = np.append(risk_sets.sum_over_earlier_times(c0), 0)

        # Under Efron's method, someone who has the event at the latest shared time is only partly at risk then. With
        # δ the indicator of that, the time gives c₀ − (c₁δ₁ + c₁δ₂ − c₂δ₁δ₂).
        first_event = risk_sets.event[first] & (first_joins == start)
        second_event = risk_sets.event[second] & (second_joins == start)
        discount = c1[start] * first_event + c1[start] * second_event - c2[start] * (first_event & second_event)

        shared = np.where(share_a_time, c0_from_time[start] - c0_from_time[stop] - discount, 0)
        return self.risk[first] * shared.clip(min=0) * self.risk[second]

    @cached_property
    def risk_set_term_diagonal(self) -> Floats:
        """The diagonal of P'P: what a person's own part in the fitted baseline takes from their information weight."""
        people = np.arange(len(self.risk))
        return np.minimum(self.risk_set_term(people, people), self.information_weights)

    def probability_with_baseline_refitted(self) -> Floats:
        """With one person's log hazard free, their likelihood is about that of a binomial count with this probability.

        Returns (people,).
        """
        return self.event_probability

    def event_counts(self) -> EventCounts:
        """The model's distribution of each person's residual."""
        return EventCounts(
            expected=self.expected_events,
            event_probability=self.event_probability,
            residual_per_event=np.ones(len(self.expected_events)),
        )


def plain_derivatives(
    likelihood_class: type[Likelihood], risk_sets: RiskSets, design: FloatMatrix, predictor: Floats
) -> LikelihoodDerivatives:
    """The log-likelihood at `predictor`, with the score Z'r and the information Z'HZ of a (people, columns) design."""
    likelihood = likelihood_class(risk_sets, predictor)
    return LikelihoodDerivatives(
        log_likelihood=likelihood.log_likelihood,
        score=likelihood.residuals @ design,
        information=likelihood.information(design),
    )


def firth_derivatives(
    likelihood_class: type[Likelihood], risk_sets: RiskSets, design: FloatMatrix, predictor: Floats
) -> LikelihoodDerivatives:
    """`plain_derivatives` with Firth's penalty, ½ log det Z'HZ (Heinze and Schemper 2001).

    The information stays that of the plain likelihood.
    """
    likelihood = likelihood_class(risk_sets, predictor)
    information = likelihood.information(design)
    cholesky = np.linalg.cholesky(information)
    penalty = np.log(cholesky.diagonal()).sum()
    penalty_derivative = likelihood.firth_penalty_derivative(design @ np.linalg.inv(cholesky).T)
    return LikelihoodDerivatives(
        log_likelihood=likelihood.log_likelihood + penalty,
        score=(likelihood.residuals + penalty_derivative) @ design,
        information=information,
    )


def outlying_survivors(expected: Floats, level: float) -> Flags:
    """The people who went without the event for so long that a right model would give only `level` such people.

    `expected` has each person's expected events μ, in any order. Under the model, someone who has lasted until one
    event is expected lasts until μ are with the probability e^(1 − μ).
    """
    lasted_past_one = max(int((expected > 1).sum()), 1)
    return expected > 1 + np.log(lasted_past_one / level)


class CovariateProjection:
    """H̃, the information that a fitted model's covariates and baseline leave for genotypes.

    likelihood: at the fitted coefficients.
    design: the covariates X, (people, covariates).
    information: X'HX.
    least_variance: a score whose variance is not above this has no information.

    Its `covariate_rows` are C, (covariates, people). That is X'H, whitened so that the covariates' part of a variance
    is the sum of squares |Cg|².
    """

    def __init__(
        self, likelihood: Likelihood, design: FloatMatrix, information: FloatMatrix, least_variance: float
    ) -> None:
        self.likelihood = likelihood
        self._design = design
        self._least_variance = least_variance
        self._whitening = np.linalg.inv(np.linalg.cholesky(information))
        self.covariate_rows = self._whitening @ likelihood.information_times(design).T

    def is_informative(self, variance: Floats, sum_of_squares: Floats) -> Flags:
        """For each genotype, whether its variance g'H̃g is more than the rounding error of its Σ wg²."""
        return variance > np.maximum(NEGLIGIBLE_VARIANCE_SHARE * sum_of_squares, self._least_variance)

    def adjusted_information_times(self, columns: FloatMatrix) -> FloatMatrix:
        """H̃G for (people, columns). It equals H(G − Xb), where b is the regression of G on X."""
        product = self.likelihood.information_times(columns)
        product -= self.covariate_rows.T @ (self.covariate_rows @ columns)
        return product

    @cached_property
    def residual_variances(self) -> Floats:
        """The diagonal of H̃: the variance that the model gives each person's residual."""
        from_baseline = self.likelihood.risk_set_term_diagonal
        from_covariates = np.einsum("ji,ji->i", self.covariate_rows, self.covariate_rows)
        return (self.likelihood.information_weights - from_baseline - from_covariates).clip(min=0)

    def trace_with_relatedness(self, relatedness: Relatedness, multiplier: Floats | None = None) -> float:
        """tr(ΦH̃): the mean variance that the model gives the score of a genotype with the correlation Φ.

        With a `multiplier` f, (people,), it is that of the genotype's product with f, which is tr(ΦFH̃F).
        """
        risk_sets = self.likelihood.risk_sets
        place = np.full(risk_sets.people_in_data, -1)  # in the order of the risk sets
        place[risk_sets.order] = np.arange(len(risk_sets.order))
        both_at_risk = (place[relatedness.first] >= 0) & (place[relatedness.second] >= 0)
        first = place[relatedness.first[both_at_risk]]
        second = place[relatedness.second[both_at_risk]]
        covariances = -self.likelihood.risk_set_term(first, second)
        for row in self.covariate_rows:
            covariances -= row[first] * row[second]
        variances = self.residual_variances
        if multiplier is not None:
            variances = variances * multiplier**2
            covariances *= multiplier[first] * multiplier[second]
        return float(variances.sum() + 2 * covariances @ relatedness.correlation[both_at_risk])

    def adjusted_genotype(self, genotype: Floats) -> Floats:
        """H̃g/w: what the covariates and the risk sets leave of one centred column.

        The column and the result are in the order of the data. People who are never at risk get 0.
        """
        risk_sets = self.likelihood.risk_sets
        column = np.nan_to_num(genotype[risk_sets.order])[:, None]
        product = self.adjusted_information_times(column)[:, 0]
        return risk_sets.in_data_order(product / np.maximum(self.likelihood.information_weights, 1e-12))

    def efficient_scores(self, columns: FloatMatrix) -> FloatMatrix:
        """The score residuals of G − Xb, where b is the regression of the columns G on X: (people, columns)."""
        regression = self._whitening.T @ (self.covariate_rows @ columns)
        return self.likelihood.score_residuals(columns - self._design @ regression)

    @cached_property
    def suits_float32(self) -> bool:
        """Whether plain running sums over the risk sets are accurate, even in float32.

        The risks must be in range, and the rounding error from subtracting the people who have left a risk set must be
        small beside the total of those who stay.
        """
        risk = self.likelihood.risk
        total_risk = self.likelihood.total_risk
        risk_sets = self.likelihood.risk_sets
        if risk.max() > _MAX_RISK_FOR_FLOAT32 or total_risk.min() < _MIN_TOTAL_RISK_FOR_FLOAT32:
            return False
        if not len(risk_sets.leavers):
            return True
        nobody_leaves = replace(risk_sets, leaver_starts=np.zeros_like(risk_sets.leaver_starts))
        squared_risks = nobody_leaves.sum_over_risk_sets(risk, risk[:, None])
        rounding = np.sqrt(squared_risks) * np.finfo(np.float32).eps
        return bool((rounding / total_risk).mean() < _MAX_ROUNDING_FROM_LEAVERS)
