"""Cox's partial likelihood and its derivatives, with or without Firth's penalty."""

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.models.newton import Point
from survscan.models.risk_sets import RiskSets


class PartialLikelihood:
    """The partial likelihood at one linear predictor η.

    With P[e, i] the share of person i in the risk of event e, the expected events are μ = P'1, and the
    information about η is H = diag(μ) − P'P. Neither matrix is formed.
    """

    def __init__(self, risk_sets: RiskSets, predictor: Floats) -> None:
        self.risk_sets = risk_sets
        self.risk = np.exp(predictor)
        self.total_risk = risk_sets.sum_at_risk(self.risk, np.ones((len(predictor), 1)))
        self.expected = self.spread(np.ones_like(self.total_risk))[:, 0]
        self.residuals = risk_sets.event - self.expected
        self.value = float((predictor[risk_sets.event] - np.log(self.total_risk[:, 0])).sum())
        if not abs(self.residuals.sum()) < 1e-8 * len(self.total_risk):  # the risks span more than our sums can hold
            self.value = -np.inf

    def means(self, columns: FloatMatrix) -> FloatMatrix:
        """PZ: each column's mean in the risk set of each event."""
        return self.risk_sets.sum_at_risk(self.risk, columns) / self.total_risk

    def spread(self, values: FloatMatrix) -> FloatMatrix:
        """P'V: each event's values, shared among the people at risk of it."""
        return self.risk_sets.sum_followed(self.risk, values / self.total_risk)

    def information(self, columns: FloatMatrix) -> FloatMatrix:
        """Z'HZ."""
        weighted, means = columns * np.sqrt(self.expected)[:, None], self.means(columns)
        return weighted.T @ weighted - means.T @ means

    def information_times(self, columns: FloatMatrix) -> FloatMatrix:
        """HZ."""
        product = columns * self.expected[:, None]
        product -= self.spread(self.means(columns))
        return product


def plain(risk_sets: RiskSets, design: FloatMatrix, predictor: Floats) -> Point:
    """The log partial likelihood, its score and its information."""
    at = PartialLikelihood(risk_sets, predictor)
    return Point(at.value, at.residuals @ design, at.information(design))


def penalised(risk_sets: RiskSets, design: FloatMatrix, predictor: Floats) -> Point:
    """The same with Firth's penalty, ½ log det I (Heinze and Schemper 2001). The information stays I."""
    at = PartialLikelihood(risk_sets, predictor)
    information = at.information(design)
    root = np.linalg.cholesky(information)
    # With z whitened, ∂ log det I/∂β = Σ_events Cov(|z − z̄|², x) = Σ_events [Cov(|z|², x) − 2 Cov(z̄'z, x)].
    white = design @ np.linalg.inv(root).T
    means = at.means(white)
    squares = at.information_times((white**2).sum(axis=1, keepdims=True))[:, 0]
    cross = (white * at.spread(means)).sum(axis=1) - at.spread((means**2).sum(axis=1, keepdims=True))[:, 0]
    return Point(at.value + np.log(root.diagonal()).sum(), (at.residuals + squares / 2 - cross) @ design, information)
