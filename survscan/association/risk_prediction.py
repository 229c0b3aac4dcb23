"""Risk scores from a set's principal components, judged on people who had no part in the fit (Tzeng et al. 2014)."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.association.risk_prediction_discrimination import Concordance, LogRank, log_rank
from survscan.errors import FitError
from survscan.models.regression.regression_model import Regression
from survscan.models.survival_data import SurvivalData, too_few

MOST_COMPONENTS = 1000
_NO_VARIANCE = 1e-10  # of the total
_WIDEST = 20  # a log hazard ratio between two people that is as good as infinite


class PredictionStatus(IntEnum):
    """The words of the STATUS column."""

    OK = 0
    EMPTY = 1
    TOO_LARGE = 2
    COLLINEAR = 3
    NOT_CONVERGED = 4
    INFINITE = 5
    FEW_EVENTS = 6


@dataclass(frozen=True)
class Risks:
    """Each person's, and how they fare among the held-out."""

    score: Floats  # the linear predictor, less its mean in training
    high: Flags
    groups: LogRank
    concordance: Concordance

    @classmethod
    def of(cls, score: Floats, training: Flags, held_out: SurvivalData) -> Self:
        score = score - score[training].mean()
        median = np.median(score[training])
        # With few values, as of sex alone, the median may be the highest.
        high = score >= median if score[training].min() < median == score[training].max() else score > median
        return cls(score, high, log_rank(held_out, high[~training]), Concordance.of(held_out, score[~training]))


@dataclass(frozen=True)
class SetPrediction:
    status: PredictionStatus
    components: int = 0
    explained: float = np.nan
    effects: Floats | None = None  # on the score, of a unit of each variant
    risks: Risks | None = None


class Predictor:
    """Fits see only the training people's rows. Threads can share one."""

    def __init__(self, kind: type[Regression], data: SurvivalData, training: Flags, explained: float) -> None:
        self._kind, self._data, self._training, self._explained = kind, data, training, explained
        self.held_out = data.of_people(~training)
        self.base = kind.fit(replace(data.of_people(training), cluster=None))
        kept = set(self.base.data.terms)
        self._design = data.design[:, [term in kept for term in data.terms]]
        self.without_set = self._risks(_sums(self._design, self.base.coefficients))

    def __call__(self, genotypes: FloatMatrix) -> SetPrediction:
        """With a row a person, centred on the training people's means."""
        base, trained = self.base.data, genotypes[self._training]
        loadings, explained = _components(trained, self._explained)
        count, covariates = loadings.shape[1], len(base.terms)
        if count > MOST_COMPONENTS:
            return SetPrediction(PredictionStatus.TOO_LARGE, count, explained)
        design = np.hstack([base.design, trained @ loadings])
        kept = self._kind.independent_terms(replace(base, design=design))
        if not kept[covariates:].any():
            return SetPrediction(PredictionStatus.COLLINEAR, count, explained)
        try:
            terms = tuple(map(str, np.flatnonzero(kept)))
            model = self._kind.fit(replace(base, design=np.ascontiguousarray(design[:, kept]), terms=terms))
        except FitError:
            return SetPrediction(PredictionStatus.NOT_CONVERGED, count, explained)
        beta, infinite, fitted = np.zeros(len(kept)), np.zeros(len(kept), bool), list(map(int, model.data.terms))
        beta[fitted], infinite[fitted] = model.coefficients, np.isnan(model.estimates.beta)
        effects = loadings @ beta[covariates:]
        risks = self._risks(_sums(self._design, beta[:covariates]) + _sums(genotypes, effects))
        status = PredictionStatus.OK
        if infinite[covariates:].any() or np.ptp(trained @ effects) > _WIDEST:
            status = PredictionStatus.INFINITE
        elif too_few(base.event.sum(), len(fitted)) or self._rests_on_few(genotypes, risks):
            status = PredictionStatus.FEW_EVENTS
        return SetPrediction(status, count, explained, effects, risks)

    def _rests_on_few(self, genotypes: FloatMatrix, risks: Risks) -> bool:
        """With rare variants, one group may be just some of the carriers."""
        carriers = (np.abs(genotypes[~self._training & self._data.event]) > 0.5).any(axis=1)
        return too_few(carriers.sum(), 1) or too_few(risks.groups.information, 1)

    def _risks(self, score: Floats) -> Risks:
        offset = self._data.offset
        return Risks.of(score if offset is None else score + offset, self._training, self.held_out)


def _components(centred: FloatMatrix, share: float) -> tuple[FloatMatrix, float]:
    """The loadings of the fewest principal components that explain this share of the variance, and their share."""
    if centred.shape[1] > len(centred):
        _, spreads, rows = np.linalg.svd(centred, full_matrices=False)
        variances, loadings = spreads**2, rows.T
    else:
        variances, loadings = (x[..., ::-1] for x in np.linalg.eigh(centred.T @ centred))
    shares = variances.clip(min=0).cumsum() / variances.sum()
    count = int(shares.searchsorted(share - _NO_VARIANCE)) + 1
    return loadings[:, :count], float(shares[count - 1])


def _sums(columns: FloatMatrix, coefficients: Floats) -> Floats:
    """Unlike BLAS, this gives equal rows equal sums to the last bit, so ties stay ties."""
    total = np.zeros(len(columns))
    for column, coefficient in zip(columns.T, coefficients, strict=True):
        total += column * coefficient
    return total
