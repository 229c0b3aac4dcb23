"""All that a fitted copula's tests need to know of the outcomes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.models.copula.censored_scores_bounds import Bounds
from survscan.models.copula.censored_scores_imputation import impute
from survscan.models.copula.heritability import ScoreLikelihood, estimate
from survscan.models.family_blocks import Families, joined
from survscan.models.interfaces import FitSettings, Parameter

_LEAST_VARIANCE = 0.01  # of the mean, for people whom the covariates give no chance of an event
_RIDGE = 1e-3  # on orthonormal columns, it keeps the fit finite where nobody is censored


@dataclass(frozen=True)
class CompletedScores:
    """In the order of the data."""

    heritability: Parameter
    scores: Floats
    variances: Floats  # of the scores, as the covariates and strata predict them, with a mean of 1
    slope: float  # tr(ABΦ), where A is the information about the scores' means and B = ∂q/∂η

    @classmethod
    def fit(cls, families: Families, hazards: FloatMatrix, design: FloatMatrix, settings: FitSettings) -> Self:
        bounds, back = Bounds.of(hazards[:, families.order]), np.argsort(families.order)
        heritability, best = estimate(ScoreLikelihood(families.correlation, bounds.low, bounds.high))
        scores, precision = best.scores, families.power(heritability.value, -1)
        if settings.imputations:
            scores = impute(precision, bounds.low, bounds.high, scores, settings.imputations, settings.seed)
        pairs = zip(best.information.stacks, families.given.stacks, strict=True)
        slope = float(joined([np.einsum("fij,fij->fi", a, b) for a, b in pairs]) @ bounds.slope)
        kept = best.information.diagonal() / precision.diagonal()  # the share of information that censoring leaves
        return cls(heritability, scores[back], _predicted(kept[back], design), slope)


def _predicted(shares: Floats, design: FloatMatrix) -> Floats:
    """By logistic regression, relative to the mean. A person's own share would depend on the outcome."""
    basis = np.linalg.qr(design)[0]
    beta = np.zeros(basis.shape[1])
    ridge = _RIDGE / len(shares)
    for _ in range(100):
        fitted = (1 + np.tanh(basis @ beta / 2)) / 2
        score = (shares - fitted) @ basis - ridge * beta
        step = np.linalg.solve((basis.T * (fitted * (1 - fitted))) @ basis + ridge * np.eye(len(beta)), score)
        if step @ score < 1e-10:
            break
        beta += step / max(1, np.abs(basis @ step).max() / 4)
    fitted = fitted.clip(min=_LEAST_VARIANCE * fitted.mean())
    return fitted / fitted.mean()
