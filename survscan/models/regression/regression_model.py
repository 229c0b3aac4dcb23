"""What the Cox and proportional odds models share: the null fit, and what tests need of it."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats
from survscan.choices import Variance
from survscan.errors import FitError, examples
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.event_calibration import EventCalibration
from survscan.models.calibration.like_risk import LikeRiskTail, risk_classes
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.calibration.variance_factor import VarianceFactor
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.interfaces import FitSettings, ModelEstimates, SetScorer, VariantScorer
from survscan.models.regression.full_fits import FullFitter, NullFit
from survscan.models.regression.kinship_factor import KinshipFactor
from survscan.models.regression.likelihood import CovariateProjection, Likelihood, plain
from survscan.models.regression.offset_fits import OffsetFitter
from survscan.models.scores.set_covariance import LikelihoodSetScorer
from survscan.models.scores.variant_scores import LikelihoodScorer
from survscan.models.survival_data import SurvivalData
from survscan.stats.newton import is_positive_definite, maximise

log = logging.getLogger(__name__)

_COLLINEAR = 1e-11  # the share of a covariate's variance that the ones before it must leave
_LEAST_INFLATION = 0.1  # unstratified pairs of siblings who all differ give 0.5


class RegressionModel:
    """A fitted model. `coefficients` are on the scale of the data; the arithmetic is on scaled covariates.

    With relatives, the log-likelihood of a variant is divided by `inflation`, as a quasi-likelihood's is.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    likelihood: ClassVar[type[Likelihood]]
    supported_variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL, Variance.ROBUST)
    fitting: ClassVar[type[FullFitter]] = FullFitter

    def __init__(self, data: SurvivalData, beta: Floats, infinite: Flags, risk_sets: RiskSets) -> None:
        self.data, self.coefficients, self._infinite, self._risk_sets = data, beta, infinite, risk_sets
        self._design, self._scale = _standardise(data, risk_sets)
        self._predictor = self._design @ (beta * self._scale)
        self._likelihood = self.likelihood(risk_sets, self._predictor)
        self._information = self._likelihood.information(self._design)
        self.log_likelihood = self._likelihood.log_likelihood
        self.expected_events = risk_sets.in_data_order(self._likelihood.expected_events)

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings | None = None) -> Self:
        data, risk_sets, design, scale = drop_collinear_terms(data, cls.likelihood)
        objective = partial(plain, cls.likelihood, risk_sets, design)
        best = maximise(objective, design, np.zeros(len(scale)), risk_sets.tolerance)
        model = None if best is None else cls(data, best.beta / scale, best.infinite, risk_sets)
        if model is None or not is_positive_definite(model._information):
            raise FitError(
                f"the {cls.title} model does not converge with {data.event.sum()} events and the covariates "
                f"{examples(data.terms, 20)}. Look for one that gives away the outcome or has extreme values."
            )
        if model.log_likelihood > (cls.likelihood.most_an_event - 1e-6) * data.event.sum():
            raise FitError(
                f"the strata and the {len(data.terms)} covariates tell exactly who has each of the "
                f"{data.event.sum()} events, which leaves nothing to test. Use fewer of them."
            )
        if not model.kinship_factor > _LEAST_INFLATION:
            raise FitError(
                f"the kinship would multiply variances by {model.kinship_factor:.3g}: it is far from positive definite, "
                "or twins are compared only with each other. Check its scale, or use --strata alone for matched sets."
            )
        return model

    @classmethod
    def independent_terms(cls, data: SurvivalData) -> Flags:
        """Those that `fit` would keep."""
        risk_sets = RiskSets.of(data)
        return _independent(cls.likelihood, risk_sets, _standardise(data, risk_sets)[0])

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        return 80 * data.design.size + (200 * len(data.relatedness.correlation) if data.relatedness else 0)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        data = SurvivalData.from_arrays(arrays)
        beta, infinite = arrays["beta"].astype(np.float64), arrays["infinite"].astype(bool)
        if not beta.shape == infinite.shape == (len(data.terms),) or not np.isfinite(beta).all():
            raise ValueError("the coefficients do not fit the covariates")
        with np.errstate(all="ignore"):
            model = cls(data, beta, infinite, RiskSets.of(data))
            if not (np.isfinite(model.log_likelihood) and model.kinship_factor > 0):
                raise ValueError("the coefficients do not fit the data")
        return model

    def to_arrays(self) -> dict[str, Any]:
        return {**self.data.to_arrays(), "beta": self.coefficients, "infinite": self._infinite}

    @property
    def estimates(self) -> ModelEstimates:
        covariance = np.linalg.inv(self._information).astype(np.float64)
        variances = covariance.diagonal() + self._shared_variance(covariance)
        if self.data.needs_sandwich:
            influences = self._risk_sets.by_cluster(self._likelihood.contributions(self._design)) @ covariance
            variances = (influences**2).sum(axis=0)
        beta, variances = np.where(self._infinite, np.nan, [self.coefficients, variances])
        return ModelEstimates(self.data.terms, beta, np.sqrt(variances) / self._scale)

    def _shared_variance(self, covariance: FloatMatrix) -> Floats:
        """What pairs of relatives add to each coefficient's variance in the sandwich, if that is positive."""
        pairs = self.data.relatedness
        if not pairs or not len(covariance):
            return np.zeros(len(covariance))
        influences = map(self._risk_sets.in_data_order, covariance @ self._likelihood.contributions(self._design).T)
        return np.array([2 * each[pairs.first] @ each[pairs.second] for each in influences]).clip(min=0)

    @property
    def kinship_factor(self) -> float:
        return self._dependence.inflation if self._dependence else 1.0

    @cached_property
    def variance_factor(self) -> VarianceFactor:
        """The factor on the variance of the default tests' scores, for what the model gets wrong."""
        return VarianceFactor.of(self._projection, self.data.stratum)

    @property
    def cautions(self) -> list[str]:
        return self.data.cluster_cautions

    def uncorrected(self) -> Self:
        return self

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        return LikelihoodScorer(self._projection, sample, self.kinship_factor)

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        return LikelihoodSetScorer(self._projection, sample, self.kinship_factor, variance == Variance.ROBUST)

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        classes = risk_classes(self.data, self._likelihood, self._design, self._predictor, self.variance_factor.part)
        like_risk = LikeRiskTail(self._projection, classes, sample)
        return EventCalibration(self._projection, like_risk, self.variance_factor, sample, self._dependence)

    def offset_fitter(self, sample: AnalysedPeople) -> OffsetFitter:
        return OffsetFitter(self._likelihood, sample)

    def efficient_scores(self, columns: GenotypeColumns, sample: AnalysedPeople) -> FloatMatrix:
        """Each person's share of each column's score."""
        sets = self._risk_sets
        return sets.in_data_order(self._projection.efficient_scores(columns.matrix(sample.positions[sets.order])))

    def full_fitter(self) -> FullFitter:
        root = np.linalg.cholesky(self._design.T @ self._design / len(self._design))
        starts = (
            root.T @ (beta * self._scale)
            for beta in (self.coefficients, np.where(self._infinite, 0, self.coefficients))
        )
        covariates, (start, finite_start) = self._design @ np.linalg.inv(root).T, starts
        fit = self.data, self.likelihood, self._risk_sets, covariates, start, finite_start
        return self.fitting(NullFit(*fit, self._least, self._dependence))

    def proportional_hazards_tests(self) -> dict[str, tuple[float, int, float]]:
        return {}

    @property
    def _least(self) -> float:
        """People whom an infinite coefficient removes keep up to `tolerance` expected events: no information."""
        return 4 * self._risk_sets.tolerance if self._infinite.any() else 0.0

    @cached_property
    def _dependence(self) -> KinshipFactor | None:
        if not (relatedness := self.data.relatedness):
            return None
        in_model = self._projection.trace_with(relatedness) / float(self._projection.variances.sum())
        variances = self._risk_sets.in_data_order(self._likelihood.weights)
        return KinshipFactor(relatedness, self.data.event - self.expected_events, variances, in_model)

    @cached_property
    def _projection(self) -> CovariateProjection:
        return CovariateProjection(self._likelihood, self._design, self._information, self._least)


def drop_collinear_terms(
    data: SurvivalData, likelihood: type[Likelihood]
) -> tuple[SurvivalData, RiskSets, FloatMatrix, Floats]:
    """The data without the terms that add nothing, its risk sets, and its design as `_standardise` gives it."""
    risk_sets = RiskSets.of(data)
    design, scale = _standardise(data, risk_sets)
    kept = _independent(likelihood, risk_sets, design)
    if not kept.all():
        dropped = {data.terms[j]: data.design[:, j].copy() for j in np.flatnonzero(~kept)}
        log.warning("dropped %s: constant, or collinear with the strata and earlier covariates", ", ".join(dropped))
        terms = tuple(term for term, keep in zip(data.terms, kept, strict=True) if keep)
        data = replace(data, design=np.ascontiguousarray(data.design[:, kept]), terms=terms, dropped=dropped)
        design, scale = np.ascontiguousarray(design[:, kept]), scale[kept]
    return data, risk_sets, design, scale


def _independent(likelihood: type[Likelihood], risk_sets: RiskSets, design: FloatMatrix) -> Flags:
    return likelihood(risk_sets, -risk_sets.offset).independent(design, _COLLINEAR)[0]


def _standardise(data: SurvivalData, risk_sets: RiskSets) -> tuple[FloatMatrix, Floats]:
    """The design in risk set order, centred within strata and scaled, and the scale of each column."""
    design = data.design.take(risk_sets.order, axis=0)
    starts = np.flatnonzero(np.diff(data.stratum[risk_sets.order], prepend=-1))
    sizes = np.diff(starts, append=len(design))
    design -= design[starts].repeat(sizes, axis=0)  # makes a constant exactly 0, as subtracting its mean may not
    design -= (np.add.reduceat(design, starts) / sizes[:, None]).repeat(sizes, axis=0)
    scale = np.sqrt(np.einsum("ij,ij->j", design, design) / len(design))
    scale[scale == 0] = 1
    design /= scale
    return design, scale
