"""The rank test for families (Dai et al. 2017): some increasing function of the trait is α'X + β'G + any error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers, SingleMatrix
from survscan.choices import Variance
from survscan.errors import FitError, UsageError, examples
from survscan.genotypes.calls import AnalysedPeople
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.cox.cox_model import PartialLikelihood
from survscan.models.family_blocks import FamilyBlocks
from survscan.models.interfaces import ExtraParameter, FitSettings, ModelEstimates, Permuter, SetScorer, VariantScorer
from survscan.models.rank.rank_fit import RankCorrelation, Smoothed, by_trait
from survscan.models.rank.rank_scores import Neighbours, Perturbed, RankCalibration, RankScorer, RankSetScorer, Working
from survscan.models.regression.regression_model import drop_collinear_terms
from survscan.models.scores.score_passes import resampled_scores
from survscan.models.survival_data import SurvivalData

_MOST_HELD = 500_000_000  # perturbed residuals, which take 2 GB
_RATE = 0.3  # the paper's ν, near the top of its range: the bias of a score goes with the bandwidth's square
_FEW_FAMILIES = 50
_GENOME_WIDE, _OFF_BY = 5e-8, 1.5


@dataclass(frozen=True)
class RankFit:
    coefficients: Floats
    standard_errors: Floats
    bandwidth: float
    seed: int
    perturbations: SingleMatrix  # a row of V∘R* − R for each


@dataclass(frozen=True)
class RankModel:
    """With `published`, it gives the paper's statistic as it stands."""

    name: ClassVar[str] = "rank"
    supported_variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL,)

    data: SurvivalData
    rank_fit: RankFit
    families: FamilyBlocks
    published: bool = False

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        people, count = len(data.time), settings.perturbations
        if people * count > _MOST_HELD:
            raise UsageError(
                f"{count:,} perturbations of {people:,} people are too many to hold. "
                f"Give --resamples {_MOST_HELD // people} or fewer."
            )
        data, families = drop_collinear_terms(data, PartialLikelihood)[0], _families(data)
        if not _family(data).any():
            raise FitError("the kinship joins everyone in one family, which leaves nothing to perturb")
        if settings.bandwidth and not data.terms:
            raise UsageError("--bandwidth smooths over the covariates, and there are none")
        if people < len(data.terms) + 3:
            raise FitError(f"{people} people are too few for {len(data.terms)} terms and a variant")
        order, bandwidth = by_trait(data), settings.bandwidth or default_bandwidth(people)
        correlation = RankCorrelation(data.time[order], data.design[order], bandwidth)
        if not correlation.converged:
            raise FitError(
                f"the rank correlation has no steady maximum with the covariates {examples(data.terms, 20)}. "
                "Look for one with extreme values, or raise --bandwidth."
            )
        smoothed = Smoothed.of(data, correlation.coefficients, bandwidth)
        family, rng = _family(data)[order], np.random.default_rng(settings.seed)
        coefficients, changes = np.empty((count, len(data.terms))), np.empty((count, people), np.float32)
        for b in range(count):
            weights = rng.exponential(size=family.max() + 1)
            coefficients[b], ranks = correlation.perturbed((weights / weights.mean())[family])
            changes[b, order] = ranks / smoothed.unit - smoothed.residuals[order]
        errors = coefficients.std(axis=0, ddof=1) if len(data.terms) > 1 else np.full(len(data.terms), np.nan)
        return cls(data, RankFit(correlation.coefficients, errors, bandwidth, settings.seed, changes), families)

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        cells = int((np.bincount(_family(data)) ** 2).sum())
        return (
            100_000_000
            + 120 * (data.design.size + 12 * len(data.time) + cells)
            + 9 * len(data.time) * settings.perturbations
        )

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        data, changes = SurvivalData.from_arrays(arrays), np.asarray(arrays["perturbations"], np.float32)
        coefficients, errors = np.array([arrays["coefficients"], arrays["standard_errors"]], np.float64)
        found = RankFit(coefficients, errors, float(arrays["bandwidth"]), int(arrays["seed"]), changes)
        whole = coefficients.shape == (len(data.terms),) and changes.shape[1:] == data.time.shape and len(changes) > 1
        finite = np.isfinite(coefficients).all() and np.isfinite(changes.sum()) and 0 < found.bandwidth < np.inf
        if not (whole and finite and data.ranked and data.cluster is not None):
            raise ValueError("its rank fit is not valid")
        return cls(data, found, _families(data))

    def to_arrays(self) -> dict[str, Any]:
        return {
            **self.data.to_arrays(),
            **vars(self.rank_fit),
            "seed": str(self.rank_fit.seed),
        }  # a seed may be any length

    @property
    def settings(self) -> FitSettings:
        found = self.rank_fit
        return FitSettings(seed=found.seed, perturbations=len(found.perturbations), bandwidth=found.bandwidth)

    @property
    def estimates(self) -> ModelEstimates:
        """With no hazard ratio, and no P: the coefficients are known only against each other."""
        rows = zip(self.data.terms, self.rank_fit.coefficients, self.rank_fit.standard_errors, strict=True)
        return ModelEstimates((), np.empty(0), np.empty(0), tuple(ExtraParameter(*row, np.nan) for row in rows))

    @property
    def family_count(self) -> int:
        return int(_family(self.data).max()) + 1

    @property
    def sibling_correlation(self) -> float:
        """That of two siblings' residuals, in the working covariance."""
        return self._working.heritability / 2

    @property
    def cautions(self) -> list[str]:
        cautions, count, families = [], len(self.rank_fit.perturbations), self.family_count
        # With a variance from B draws, z has Student's tail, which is about exp(z⁴/4B) times the normal one.
        level = math.erfc((4 * count * math.log(_OFF_BY)) ** 0.25 / math.sqrt(2))
        if level > _GENOME_WIDE:
            cautions.append(
                f"{count:,} perturbations are too few for a P below {level:.0e} to be reliable. Give --resamples 1000."
            )
        if families < _FEW_FAMILIES:
            cautions.append(f"{families} families are too few for their perturbation to give a reliable variance")
        return cautions

    def uncorrected(self) -> Self:
        return replace(self, published=True)

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        neighbours = Neighbours(self.families, self._smoothed.neighbours, self._fixed, self._working.score_unit)
        return RankScorer(self._perturbed, neighbours, sample)

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        return RankSetScorer(self._perturbed, sample)

    def perturbed_scorer(self, sample: AnalysedPeople) -> Permuter:
        """From columns G to G'(V∘R* − R), with a row for each column and a column for each perturbation.

        This is S* − S of Dai et al., section 2.3, in the unit of the published set scores.
        """
        changes = self.rank_fit.perturbations.T
        unit = self._working.score_unit
        return lambda columns: resampled_scores(columns, sample.positions, changes) / np.float32(unit)

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        return RankCalibration(self._working, self._smoothed.index, sample)

    @cached_property
    def _smoothed(self) -> Smoothed:
        return Smoothed.of(self.data, self.rank_fit.coefficients, self.rank_fit.bandwidth)

    @cached_property
    def _fixed(self) -> FloatMatrix:
        return self._smoothed.fixed_effects(self.data.design)

    @cached_property
    def _working(self) -> Working:
        return Working(self.families, self._smoothed.residuals, self._smoothed.variances, self._fixed)

    @cached_property
    def _perturbed(self) -> Perturbed:
        return Perturbed.of(self._working, self.families, self.rank_fit.perturbations, self.published)


def default_bandwidth(people: int) -> float:
    return people**-_RATE


def _family(data: SurvivalData) -> Integers:
    assert data.cluster is not None
    return data.cluster


def _families(data: SurvivalData) -> FamilyBlocks:
    return FamilyBlocks(data.relatedness) if data.relatedness else FamilyBlocks.of_siblings(_family(data))
