"""The null fit that the Cox and proportional odds models share, and what the association tests need of it.

The fit is by Newton's method, on covariates that are centred within strata and scaled. `regression.likelihood` has the
symbols, and `interfaces.EventModel` says what the methods are for.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, Self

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
from survscan.models.cox.proportional_hazards import ProportionalHazardsTest
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.interfaces import FitSettings, ModelEstimates, SetScorer, VariantScorer
from survscan.models.regression.full_fits import FullFitter, NullFit
from survscan.models.regression.kinship_factor import MIN_KINSHIP_FACTOR, KinshipFactor
from survscan.models.regression.likelihood import CovariateProjection, Likelihood, plain_derivatives
from survscan.models.regression.offset_fits import OffsetFitter
from survscan.models.scores.set_covariance import LikelihoodSetScorer
from survscan.models.scores.variant_scores import LikelihoodScorer
from survscan.models.survival_data import SurvivalData
from survscan.stats.newton import is_positive_definite, maximise

log = logging.getLogger(__name__)

_MIN_INDEPENDENT_SHARE = 1e-11  # of a covariate's variance, which the ones before it must leave, or it is dropped
_PERFECT_FIT_MARGIN = 1e-6  # a log-likelihood this near its bound, for each event, foretells every event
_PEAK_BYTES_PER_DESIGN_CELL = 80
_PEAK_BYTES_PER_RELATED_PAIR = 200


class RegressionModel:
    """A fitted null model. A subclass gives its names and its likelihood.

    data: with no collinear terms.
    beta: (terms,), the fitted coefficients on the scale of the data. They are kept as `coefficients`.
    infinite: (terms,), whether each would go on growing. Its `beta` is where the fit stopped.

    Its `expected_events` are μ, (people,) in the order of the data, so that under the Cox model the martingale
    residuals are `data.event - expected_events` if there are no sampling weights.

    With relatives, the log-likelihood of a variant is divided by the kinship's factor, as a quasi-likelihood is by its
    dispersion.
    """

    name: ClassVar[str]
    title: ClassVar[str]  # for messages
    likelihood_class: ClassVar[type[Likelihood]]
    fitter_class: ClassVar[type[FullFitter]] = FullFitter
    supported_variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL, Variance.ROBUST)

    def __init__(self, data: SurvivalData, beta: Floats, infinite: Flags, risk_sets: RiskSets) -> None:
        self.data = data
        self.coefficients = beta
        self._infinite = infinite
        self._risk_sets = risk_sets
        self._design, self._scale = _standardise(data, risk_sets)
        self._predictor = self._design @ (beta * self._scale)
        self._likelihood = self.likelihood_class(risk_sets, self._predictor)
        self._information = self._likelihood.information(self._design)
        self.log_likelihood = self._likelihood.log_likelihood
        self.expected_events = risk_sets.in_data_order(self._likelihood.expected_events)

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings | None = None) -> Self:
        """Drop any collinear terms, and fit the others. Raises FitError if variants cannot be tested against it."""
        data, risk_sets, design, scale = drop_collinear_terms(data, cls.likelihood_class)
        objective = partial(plain_derivatives, cls.likelihood_class, risk_sets, design)
        fit = maximise(objective, design, np.zeros(len(scale)), risk_sets.tolerance)
        model = None if fit is None else cls(data, fit.beta / scale, fit.infinite, risk_sets)

        events = data.event.sum()
        if model is None or not is_positive_definite(model._information):
            raise FitError(
                f"the {cls.title} model does not converge with {events} events and the covariates "
                f"{examples(data.terms, 20)}. Look for one that gives away the outcome or has extreme values."
            )
        if model.log_likelihood > (cls.likelihood_class.max_log_likelihood_per_event - _PERFECT_FIT_MARGIN) * events:
            raise FitError(
                f"the strata and the {len(data.terms)} covariates tell exactly who has each of the "
                f"{events} events, which leaves nothing to test. Use fewer of them."
            )
        if not model.kinship_factor > MIN_KINSHIP_FACTOR:
            raise FitError(
                f"the kinship would multiply variances by {model.kinship_factor:.3g}: it is far from positive "
                "definite, or twins are compared only with each other. Check its scale, or use --strata alone for "
                "matched sets."
            )
        return model

    @classmethod
    def independent_terms(cls, data: SurvivalData) -> Flags:
        """For each of the data's terms, whether `fit` would keep it."""
        risk_sets = RiskSets.of(data)
        return _independent_terms(cls.likelihood_class, risk_sets, _standardise(data, risk_sets).design)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        related_pairs = len(data.relatedness.correlation) if data.relatedness else 0
        return _PEAK_BYTES_PER_DESIGN_CELL * data.design.size + _PEAK_BYTES_PER_RELATED_PAIR * related_pairs

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        data = SurvivalData.from_arrays(arrays)
        beta = arrays["beta"].astype(np.float64)
        infinite = arrays["infinite"].astype(bool)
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
        """With sampling weights or clusters, the standard errors are the sandwich's."""
        covariance = np.linalg.inv(self._information).astype(np.float64)
        if self.data.needs_sandwich:
            # A cluster's influences on the coefficients are R's dfbeta residuals.
            influences = self._risk_sets.by_cluster(self._likelihood.score_residuals(self._design)) @ covariance
            variances = (influences**2).sum(axis=0)
        else:
            variances = covariance.diagonal() + self._variance_from_relatives(covariance)
        return ModelEstimates(
            terms=self.data.terms,
            beta=np.where(self._infinite, np.nan, self.coefficients),
            se=np.sqrt(np.where(self._infinite, np.nan, variances)) / self._scale,
        )

    def _variance_from_relatives(self, covariance: FloatMatrix) -> Floats:
        """What pairs of relatives add to each coefficient's variance in the sandwich, if that is positive."""
        pairs = self.data.relatedness
        added = np.zeros(len(covariance))
        if not pairs or not len(covariance):
            return added
        influences = covariance @ self._likelihood.score_residuals(self._design).T  # (terms, people)
        for j in range(len(covariance)):
            influence = self._risk_sets.in_data_order(influences[j])
            added[j] = 2 * influence[pairs.first] @ influence[pairs.second]
        return added.clip(min=0)

    @property
    def residuals(self) -> Floats:
        """The derivative of the log-likelihood by each person's linear predictor, in the order of the data."""
        return self._risk_sets.in_data_order(self._likelihood.residuals)

    @property
    def kinship_factor(self) -> float:
        """λ of `regression.kinship_factor`, or 1 with no kinship."""
        return self._kinship.overall if self._kinship else 1.0

    @cached_property
    def variance_factor(self) -> VarianceFactor:
        """The factor on the variance of the default tests' scores, for what the model gets wrong."""
        return VarianceFactor.of(self._projection, self.data.stratum)

    @property
    def cautions(self) -> list[str]:
        return self.data.cluster_cautions

    def proportional_hazards_tests(self) -> dict[str, ProportionalHazardsTest]:
        """Only the Cox model has any."""
        return {}

    def uncorrected(self) -> Self:
        """The model itself, since its corrections are all in `calibration`."""
        return self

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        return LikelihoodScorer(self._projection, sample, self.kinship_factor)

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        return LikelihoodSetScorer(self._projection, sample, self.kinship_factor, robust=variance == Variance.ROBUST)

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        stratum_group = self.variance_factor.stratum_group
        classes = risk_classes(self.data, self._likelihood, self._design, self._predictor, stratum_group)
        return EventCalibration(
            projection=self._projection,
            like_risk=LikeRiskTail(self._projection, classes, sample),
            variance_factor=self.variance_factor,
            sample=sample,
            kinship=self._kinship,
        )

    def offset_fitter(self, sample: AnalysedPeople) -> OffsetFitter:
        return OffsetFitter(self._likelihood, sample)

    def full_fitter(self) -> FullFitter:
        # With X'X/n = LL', the columns of X L⁻ᵀ are uncorrelated, and have the coefficients L'β.
        cholesky = np.linalg.cholesky(self._design.T @ self._design / len(self._design))
        finite_coefficients = np.where(self._infinite, 0, self.coefficients)
        null = NullFit(
            data=self.data,
            likelihood_class=self.likelihood_class,
            risk_sets=self._risk_sets,
            covariates=self._design @ np.linalg.inv(cholesky).T,
            start=cholesky.T @ (self.coefficients * self._scale),
            finite_start=cholesky.T @ (finite_coefficients * self._scale),
            least_variance=self._least_variance,
            kinship=self._kinship,
        )
        return self.fitter_class(null)

    def efficient_scores(self, columns: GenotypeColumns, sample: AnalysedPeople) -> FloatMatrix:
        """Each person's part in each column's score, adjusted for the covariates.

        Returns (people, columns), in the order of the data.
        """
        positions = sample.positions[self._risk_sets.order]
        return self._risk_sets.in_data_order(self._projection.efficient_scores(columns.matrix(positions)))

    @property
    def _least_variance(self) -> float:
        """The variance up to which a score has no information.

        People whom an infinite coefficient removes keep up to the fit's tolerance in expected events, and a genotype
        of 2 counts that four times.
        """
        return 4 * self._risk_sets.tolerance if self._infinite.any() else 0.0

    @cached_property
    def _kinship(self) -> KinshipFactor | None:
        relatedness = self.data.relatedness
        if not relatedness:
            return None
        return KinshipFactor(
            relatedness,
            residuals=self.data.event - self.expected_events,
            variances=self._risk_sets.in_data_order(self._likelihood.information_weights),
            projection=self._projection,
        )

    @cached_property
    def _projection(self) -> CovariateProjection:
        return CovariateProjection(self._likelihood, self._design, self._information, self._least_variance)


class PreparedData(NamedTuple):
    """Data that are ready to be fitted."""

    data: SurvivalData  # with no collinear terms
    risk_sets: RiskSets
    design: FloatMatrix  # (people, terms), in the order of the risk sets, centred within strata and scaled
    scale: Floats  # (terms,): what each column was divided by


def drop_collinear_terms(data: SurvivalData, likelihood_class: type[Likelihood]) -> PreparedData:
    """Drop, with a warning, each term that adds no information to the strata and the terms before it."""
    risk_sets = RiskSets.of(data)
    design, scale = _standardise(data, risk_sets)
    kept = _independent_terms(likelihood_class, risk_sets, design)
    if not kept.all():
        dropped = {data.terms[j]: data.design[:, j].copy() for j in np.flatnonzero(~kept)}
        log.warning("dropped %s: constant, or collinear with the strata and earlier covariates", ", ".join(dropped))
        terms = tuple(term for term, is_kept in zip(data.terms, kept, strict=True) if is_kept)
        data = replace(data, design=np.ascontiguousarray(data.design[:, kept]), terms=terms, dropped=dropped)
        design = np.ascontiguousarray(design[:, kept])
        scale = scale[kept]
    return PreparedData(data, risk_sets, design, scale)


def _independent_terms(likelihood_class: type[Likelihood], risk_sets: RiskSets, design: FloatMatrix) -> Flags:
    with_equal_risks = likelihood_class(risk_sets, -risk_sets.offset)
    return with_equal_risks.independent_columns(design, _MIN_INDEPENDENT_SHARE).of_earlier


class _StandardisedDesign(NamedTuple):
    """The `design` and `scale` of `PreparedData`."""

    design: FloatMatrix
    scale: Floats


def _standardise(data: SurvivalData, risk_sets: RiskSets) -> _StandardisedDesign:
    design = data.design.take(risk_sets.order, axis=0)
    stratum_starts = np.flatnonzero(np.diff(data.stratum[risk_sets.order], prepend=-1))
    stratum_sizes = np.diff(stratum_starts, append=len(design))
    # Subtracting a stratum's first row makes a constant exactly 0, as subtracting its mean may not.
    design -= design[stratum_starts].repeat(stratum_sizes, axis=0)
    stratum_means = np.add.reduceat(design, stratum_starts) / stratum_sizes[:, None]
    design -= stratum_means.repeat(stratum_sizes, axis=0)
    scale = np.sqrt(np.einsum("ij,ij->j", design, design) / len(design))
    scale[scale == 0] = 1
    design /= scale
    return _StandardisedDesign(design, scale)
