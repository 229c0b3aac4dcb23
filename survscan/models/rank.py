"""The rank test for families (Dai et al. 2017): some increasing function of the trait is α'X + β'G + any error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers, SingleMatrix
from survscan.calls import Sample
from survscan.errors import FitError, UsageError
from survscan.models.base import Estimates, FitSettings, Parameter, Scorer, SetScorer, Variance
from survscan.models.calibration import Calibration, ResidualCalibration
from survscan.models.cox import PartialLikelihood
from survscan.models.data import SurvivalData
from survscan.models.families import Families
from survscan.models.rank_correlation import RankCorrelation
from survscan.models.rank_scores import Perturbed, RankScorer, RankSetScorer, Working
from survscan.models.regression import without_collinear
from survscan.models.smoothed_ranks import SmoothedRanks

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
    variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL,)

    data: SurvivalData
    found: RankFit
    families: Families
    published: bool = False

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        people, count = len(data.time), settings.perturbations
        if people * count > _MOST_HELD:
            raise UsageError(
                f"{count:,} perturbations of {people:,} people are too many to hold. "
                f"Give --resamples {_MOST_HELD // people} or fewer."
            )
        data, families = without_collinear(data, PartialLikelihood)[0], _families(data)
        if not _family(data).any():
            raise FitError("the kinship joins everyone in one family, which leaves nothing to perturb")
        if settings.bandwidth and not data.terms:
            raise UsageError("--bandwidth smooths over the covariates, and there are none")
        if people < len(data.terms) + 3:
            raise FitError(f"{people} people are too few for {len(data.terms)} terms and a variant")
        order, bandwidth = _by_trait(data), settings.bandwidth or default_bandwidth(people)
        correlation = RankCorrelation(data.time[order], data.design[order], bandwidth)
        residuals, _, unit = _residuals(data, correlation.coefficients, bandwidth)
        family, rng = _family(data)[order], np.random.default_rng(settings.seed)
        coefficients, changes = np.empty((count, len(data.terms))), np.empty((count, people), np.float32)
        for b in range(count):
            weights = rng.exponential(size=family.max() + 1)
            coefficients[b], ranks = correlation.perturbed((weights / weights.mean())[family])
            changes[b, order] = ranks / unit - residuals[order]
        errors = coefficients.std(axis=0, ddof=1) if len(data.terms) > 1 else np.full(len(data.terms), np.nan)
        return cls(data, RankFit(correlation.coefficients, errors, bandwidth, settings.seed, changes), families)

    @classmethod
    def memory(cls, data: SurvivalData, settings: FitSettings) -> int:
        cells = int((np.bincount(_family(data)) ** 2).sum())
        return 100_000_000 + 120 * (data.design.size + cells) + 9 * len(data.time) * settings.perturbations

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
        return {**self.data.to_arrays(), **vars(self.found), "seed": str(self.found.seed)}  # a seed may be any length

    @property
    def settings(self) -> FitSettings:
        found = self.found
        return FitSettings(seed=found.seed, perturbations=len(found.perturbations), bandwidth=found.bandwidth)

    @property
    def estimates(self) -> Estimates:
        """With no hazard ratio, and no P: the coefficients are known only against each other."""
        rows = zip(self.data.terms, self.found.coefficients, self.found.standard_errors, strict=True)
        return Estimates((), np.empty(0), np.empty(0), tuple(Parameter(*row, np.nan) for row in rows))

    @property
    def family_count(self) -> int:
        return int(_family(self.data).max()) + 1

    @property
    def correlation(self) -> float:
        """That of two siblings' residuals, in the working covariance."""
        return self._working.heritability / 2

    @property
    def cautions(self) -> list[str]:
        cautions, count, families = [], len(self.found.perturbations), self.family_count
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

    def scorer(self, sample: Sample) -> Scorer:
        return RankScorer(self._perturbed, sample)

    def set_scorer(self, sample: Sample, variance: Variance) -> SetScorer:
        return RankSetScorer(self._perturbed, sample)

    def calibration(self, sample: Sample) -> Calibration:
        return ResidualCalibration(self._working.residuals, self._smoothed[1], self._working.adjusted, sample)

    @cached_property
    def _smoothed(self) -> tuple[Floats, Floats]:
        return _residuals(self.data, self.found.coefficients, self.found.bandwidth)[:2]

    @cached_property
    def _working(self) -> Working:
        design = self.data.design - self.data.design.mean(axis=0)
        fixed: FloatMatrix = np.column_stack([np.ones(len(design)), design / design.std(axis=0)])
        return Working(self.families, *self._smoothed, fixed)

    @cached_property
    def _perturbed(self) -> Perturbed:
        return Perturbed.of(self._working, self.families, self.found.perturbations, self.published)


def default_bandwidth(people: int) -> float:
    return people**-_RATE


def _family(data: SurvivalData) -> Integers:
    assert data.cluster is not None
    return data.cluster


def _families(data: SurvivalData) -> Families:
    return Families(data.relatedness) if data.relatedness else Families.of_siblings(_family(data))


def _by_trait(data: SurvivalData) -> Integers:
    return np.lexsort([_family(data), data.time])


def _residuals(data: SurvivalData, coefficients: Floats, bandwidth: float) -> tuple[Floats, Floats, float]:
    """R, in the unit of the mean number of neighbours; its relative variances; and that unit."""
    order = _by_trait(data)
    sums, back = SmoothedRanks(data.time[order]), np.argsort(order)
    index = (data.design[order] - np.median(data.design, axis=0)) @ (coefficients / bandwidth)
    signed, total = sums(index, np.ones(len(index)))
    if np.abs(signed).max() < 0.1:
        raise FitError(
            f"no two people with about the same covariates differ in {data.endpoint}, which leaves nothing to test. "
            "Look for a covariate that gives the trait away, or raise --bandwidth."
        )
    variances = sums.variances(index)
    return signed[back] / total.mean(), variances[back] / variances.mean(), float(total.mean())
