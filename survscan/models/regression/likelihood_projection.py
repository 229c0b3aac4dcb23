"""What a fitted model's covariates and baseline leave of genotypes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.kernels.cox.cholesky import NOTHING_LEFT
from survscan.models.regression.likelihood import Likelihood
from survscan.models.relatedness import Relatedness


class Projection:
    """Matrices have a row a person, in the order of the risk sets. A variance below `least` is no information."""

    def __init__(self, likelihood: Likelihood, design: FloatMatrix, information: FloatMatrix, least: float) -> None:
        self.likelihood, self._design, self._least = likelihood, design, least
        self._whiten = np.linalg.inv(np.linalg.cholesky(information))
        # HX, whitened so that the covariates' share of a variance is a sum of squares.
        self.rows = self._whiten @ likelihood.information_times(design).T

    def leaves_something(self, variance: Floats, size: Floats) -> Flags:
        return variance > np.maximum(NOTHING_LEFT * size, self._least)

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
        return float(self.variances.sum() + 2 * covariances @ relatedness.value[at_risk])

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
        nobody_leaves = replace(at.risk_sets, left=np.zeros_like(at.risk_sets.left))
        rounding = np.sqrt(nobody_leaves.sum_at_risk(at.risk, at.risk[:, None])) * np.finfo(np.float32).eps
        return bool((rounding / at.total_risk).mean() < 1e-5)
