"""A likelihood in a linear predictor, with the baseline profiled out, and Firth's penalty on it.

What a fitted model's covariates and baseline leave of genotypes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.relatedness import Relatedness
from survscan.stats.newton import LikelihoodDerivatives


@dataclass(frozen=True)
class EventCounts:
    """A person's residual is step × (N − expected), for a binomial count N, or a Poisson one where the chance is 0."""

    expected: Floats
    chance: Floats
    step: Floats


class Likelihood(ABC):
    """The likelihood at one linear predictor η, for people in the order of `risk_sets`.

    The information about η is H = diag(weights) − P'P, where P[e, i] = risk[i] / total_risk[e] for the people at
    risk of event e. Neither matrix is formed.
    """

    most_an_event: ClassVar[float]  # the log-likelihood of an event that the predictor foretells

    risk_sets: RiskSets
    log_likelihood: float
    residuals: Floats  # the derivative by η: events less `expected`
    expected_events: Floats
    chance: Floats  # a person's likelihood is that of a binomial count with this chance, or of a Poisson one at 0
    weights: Floats
    risk: Floats
    total_risk: FloatMatrix  # one column

    @abstractmethod
    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None: ...

    @abstractmethod
    def contributions(self, columns: FloatMatrix) -> FloatMatrix:
        """Each person's share of each column's score, allowing for the fit of the baseline."""

    @abstractmethod
    def penalty_slope(self, white: FloatMatrix) -> Floats:
        """The derivative of ½ log det Z'HZ by η, for columns with Z'HZ = I."""

    def risk_set_means(self, columns: FloatMatrix) -> FloatMatrix:
        """PZ: under the Cox model, each column's mean in the risk set of each event."""
        return self.risk_sets.sum_over_risk_sets(self.risk, columns) / self.total_risk

    def spread(self, values: FloatMatrix) -> FloatMatrix:
        """P'V: each event's values, shared among the people at risk of it."""
        return self.risk_sets.sum_over_follow_up(self.risk, values / self.total_risk)

    def information(self, columns: FloatMatrix) -> FloatMatrix:
        """Z'HZ."""
        weighted, means = columns * np.sqrt(self.weights)[:, None], self.risk_set_means(columns)
        return weighted.T @ weighted - means.T @ means

    def information_times(self, columns: FloatMatrix) -> FloatMatrix:
        """HZ."""
        product = columns * self.weights[:, None]
        product -= self.spread(self.risk_set_means(columns))
        return product

    def independent(self, columns: FloatMatrix, share: float, least: float = 0, first: int = 0) -> tuple[Flags, Flags]:
        """Which columns add information to the ones before them, and which add some to the `first` ones alone.

        They must keep this share of their sum of squares, in a Cholesky factorisation that skips the others.
        """
        rest, sizes = self.information(columns), np.einsum("i,ij,ij->j", self.weights, columns, columns)
        limits, (kept, alone) = np.maximum(share * sizes, least), np.zeros((2, len(sizes)), bool)
        for j in range(len(kept)):
            if j == first:
                alone = rest.diagonal() > limits
            kept[j] = rest[j, j] > limits[j]
            if kept[j]:
                rest -= np.outer(rest[j], rest[j] / rest[j, j])
        return kept, alone

    def tie_terms(self) -> FloatMatrix:
        """For each time c₀, −2c₁, c₂, where cⱼ = Σ (k/d)ʲ/S².

        With a = Σ risk g over the risk set and b that over its events, g'P'Pg = Σ_times (c₀a² − 2c₁ab + c₂b²).
        """
        terms = self.risk_sets.efron_fraction[:, None] ** np.arange(3) * [1, -2, 1] / self.total_risk**2
        return np.add.reduceat(terms, self.risk_sets.event_starts[:-1])

    def shared_risk(self, first: Integers, second: Integers) -> Floats:
        """The elements (P'P)[first, second]: both people's risks, times Σ c₀ over the times that they share."""
        sets = self.risk_sets
        c0, c1, c2 = (self.tie_terms() * [1, -0.5, 1]).T
        exits = sets.join_time[first], sets.join_time[second]
        latest = np.maximum(*exits)
        before_entry = np.minimum(sets.leave_time[first], sets.leave_time[second])
        segment = sets.restart[:-1].cumsum()
        together = (segment[exits[0]] == segment[exits[1]]) & (latest < before_entry)
        earlier = np.append(sets.sum_over_earlier_times(c0), 0)
        # Under Efron's method, someone with an event at the latest shared time is only partly at risk then.
        events = sets.event[first] & (exits[0] == latest), sets.event[second] & (exits[1] == latest)
        discount = c1[latest] * events[0] + c1[latest] * events[1] - c2[latest] * (events[0] & events[1])
        shared = np.where(together, earlier[latest] - earlier[before_entry] - discount, 0)
        return self.risk[first] * shared.clip(min=0) * self.risk[second]

    @cached_property
    def own_shares(self) -> Floats:
        """The diagonal of P'P, which is what a person's own part in the fitted baseline takes from their weight."""
        people = np.arange(len(self.risk))
        return np.minimum(self.shared_risk(people, people), self.weights)

    def chance_in_fits(self) -> Floats:
        """With one person's log hazard free, their likelihood is about that of a binomial count with this chance."""
        return self.chance

    def event_counts(self) -> EventCounts:
        """The model's distribution of each person's residual."""
        return EventCounts(self.expected_events, self.chance, np.ones(len(self.expected_events)))


def plain(kind: type[Likelihood], risk_sets: RiskSets, design: FloatMatrix, predictor: Floats) -> LikelihoodDerivatives:
    """The log-likelihood, its score and its information."""
    at = kind(risk_sets, predictor)
    return LikelihoodDerivatives(at.log_likelihood, at.residuals @ design, at.information(design))


def penalised(
    kind: type[Likelihood], risk_sets: RiskSets, design: FloatMatrix, predictor: Floats
) -> LikelihoodDerivatives:
    """The same with Firth's penalty, ½ log det I (Heinze and Schemper 2001). The information stays I."""
    at = kind(risk_sets, predictor)
    information = at.information(design)
    root = np.linalg.cholesky(information)
    slope = at.residuals + at.penalty_slope(design @ np.linalg.inv(root).T)
    return LikelihoodDerivatives(at.log_likelihood + np.log(root.diagonal()).sum(), slope @ design, information)


def outlying_survivors(expected: Floats, level: float) -> Flags:
    """The people who went without the event for so long that a right model would give only `level` such people.

    Under the model, someone who has lasted until one event is expected lasts until μ are with the chance e^(1 − μ).
    """
    return expected > 1 + np.log(max(int((expected > 1).sum()), 1) / level)


class CovariateProjection:
    """Matrices have a row a person, in the order of the risk sets. A variance below `least` is no information."""

    def __init__(self, likelihood: Likelihood, design: FloatMatrix, information: FloatMatrix, least: float) -> None:
        self.likelihood, self._design, self._least = likelihood, design, least
        self._whiten = np.linalg.inv(np.linalg.cholesky(information))
        # HX, whitened so that the covariates' share of a variance is a sum of squares.
        self.rows = self._whiten @ likelihood.information_times(design).T

    def leaves_something(self, variance: Floats, size: Floats) -> Flags:
        return variance > np.maximum(NEGLIGIBLE_VARIANCE_SHARE * size, self._least)

    def covariance_times(self, columns: FloatMatrix) -> FloatMatrix:
        """H(G − Xb), with b the regression of G on X."""
        product = self.likelihood.information_times(columns)
        product -= self.rows.T @ (self.rows @ columns)
        return product

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of H̃ = H − HX (X'HX)⁻¹ X'H: the variance that the model gives each person's residual."""
        at = self.likelihood
        return (at.weights - at.own_shares - np.einsum("ji,ji->i", self.rows, self.rows)).clip(min=0)

    def trace_with(self, relatedness: Relatedness) -> float:
        """tr(ΦH̃): the mean variance that the model gives the score of a genotype with the correlation Φ."""
        sets = self.likelihood.risk_sets
        place = np.full(sets.people, -1)
        place[sets.order] = np.arange(len(sets.order))
        at_risk = (place[relatedness.first] >= 0) & (place[relatedness.second] >= 0)
        first, second = place[relatedness.first[at_risk]], place[relatedness.second[at_risk]]
        covariances = -self.likelihood.shared_risk(first, second)
        for row in self.rows:
            covariances -= row[first] * row[second]
        return float(self.variances.sum() + 2 * covariances @ relatedness.correlation[at_risk])

    def adjusted(self, genotype: Floats) -> Floats:
        """H(g − Xb)/μ, for one column in the order of the data; 0 for people who are never at risk."""
        at = self.likelihood
        rest = self.covariance_times(np.nan_to_num(genotype[at.risk_sets.order])[:, None])[:, 0]
        return at.risk_sets.in_data_order(rest / np.maximum(at.weights, 1e-12))

    def efficient_scores(self, columns: FloatMatrix) -> FloatMatrix:
        """Each person's share of the score of G − Xb."""
        return self.likelihood.contributions(columns - self._design @ (self._whiten.T @ (self.rows @ columns)))

    @cached_property
    def moderate(self) -> bool:
        """Whether the risks suit plain running sums, even in float32.

        They must be in range, and the rounding error of people who left be small beside those who stay.
        """
        at = self.likelihood
        if at.risk.max() > 1e25 or at.total_risk.min() < 1e-25:
            return False
        if not len(at.risk_sets.leavers):
            return True
        nobody_leaves = replace(at.risk_sets, leaver_starts=np.zeros_like(at.risk_sets.leaver_starts))
        rounding = np.sqrt(nobody_leaves.sum_over_risk_sets(at.risk, at.risk[:, None])) * np.finfo(np.float32).eps
        return bool((rounding / at.total_risk).mean() < 1e-5)
