"""Cox margins joined by a Gaussian copula (Leclerc 2016, chapters 3 and 4).

A person's normal score has the upper tail e^−μ, or lies beyond that point if censored. Scores have the correlation
Γ = h²Φ + (1 − h²)I.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix
from survscan.choices import Variance
from survscan.errors import FitError
from survscan.genotypes.calls import AnalysedPeople
from survscan.models.calibration.score_calibration import Calibration, ResidualCalibration
from survscan.models.copula.copula_scores import CompletedScores, Permutations, Uncentred, Whitened
from survscan.models.copula.heritability import MAX_HERITABILITY
from survscan.models.cox.cox_model import CoxModel
from survscan.models.family_blocks import FamilyBlocks
from survscan.models.interfaces import ExtraParameter, FitSettings, ModelEstimates, Permuter, SetScorer, VariantScorer
from survscan.models.regression.full_fits import FullFitter
from survscan.models.regression.offset_fits import OffsetFitter
from survscan.models.scores.family_scores import FamilyScorer, FamilySetScorer
from survscan.models.survival_data import SurvivalData

MOST_STRATA = 100  # each is a column that every variant is projected off


class CopulaModel:
    name: ClassVar[str] = "copula"
    supported_variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL, Variance.UNCENTRED)

    def __init__(self, margins: CoxModel, families: FamilyBlocks, completed: CompletedScores) -> None:
        self.data, self.log_likelihood = margins.data, margins.log_likelihood
        self._margins, self._families, self._completed = margins, families, completed
        self._heritability = completed.heritability

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        families, margins = _families(data), CoxModel.fit(data)
        completed = CompletedScores.fit(
            families, margins.cumulative_hazard_ranges(), _fixed_effects(margins.data), settings
        )
        model = cls(margins, families, completed)
        if not (completed.slope > 0 and model.kinship_factor > 0):
            raise FitError("the kinship is far from positive definite. Check its scale, and --min-kinship.")
        return model

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        cells = int(data.relatedness.family_size.sum()) if data.relatedness else 0
        return CoxModel.peak_bytes(data, settings) + 120 * cells + 60 * len(data.time) * (int(data.stratum.max()) + 4)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        margins, by_person = CoxModel.from_arrays(arrays), np.array([arrays["scores"], arrays["variances"]], np.float64)
        heritability, slope = (
            ExtraParameter("heritability", *map(float, arrays["heritability"])),
            float(arrays["slope"]),
        )
        whole = by_person.shape == (2, len(margins.data.time)) and np.isfinite(by_person).all()
        in_range = 0 <= heritability.value <= MAX_HERITABILITY and 0 < slope < np.inf and (by_person[1] > 0).all()
        if not (whole and in_range and margins.data.relatedness):
            raise ValueError("its copula is not valid")
        return cls(margins, _families(margins.data), CompletedScores(heritability, by_person[0], by_person[1], slope))

    def to_arrays(self) -> dict[str, Any]:
        heritability = np.array([self._heritability.value, self._heritability.se, self._heritability.log_p])
        return {**self._margins.to_arrays(), **vars(self._completed), "heritability": heritability}

    @property
    def estimates(self) -> ModelEstimates:
        return replace(self._margins.estimates, extra_parameters=(self._heritability,))

    @property
    def kinship_factor(self) -> float:
        return self._whitened.inflation

    @property
    def cautions(self) -> list[str]:
        cautions = []
        if mended := self._families.repaired_families:
            cautions.append(
                f"the kinship is not positive definite in {mended:,} families, as when estimates are noisy or cut at a "
                "threshold. The copula takes their blocks with the negative eigenvalues set to 0."
            )
        if self._heritability.value == MAX_HERITABILITY:
            cautions.append(f"the heritability is at its limit of {MAX_HERITABILITY}. Look for duplicated people.")
        if self.data.has_entry:
            cautions.append("with --entry, scores count from entry and the heritability is too low. The tests hold.")
        return cautions

    def uncorrected(self) -> Self:
        equal = replace(self._completed, variances=np.ones(len(self.data.time)))
        return type(self)(self._margins, self._families, equal)

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        return FamilyScorer(self._whitened, sample)

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        return FamilySetScorer(self._statistic(variance), sample)

    def permuter(self, sample: AnalysedPeople, variance: Variance, count: int, seed: int) -> Permuter:
        return Permutations(self._statistic(variance), sample, count, seed)

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        return ResidualCalibration(self._whitened.residuals, self._completed.variances, self._whitened.adjusted, sample)

    def full_fitter(self) -> FullFitter:
        """In the margins, as the covariates were fitted."""
        return self._margins.full_fitter()

    def offset_fitter(self, sample: AnalysedPeople) -> OffsetFitter:
        return self._margins.offset_fitter(sample)

    def proportional_hazards_tests(self) -> dict[str, tuple[float, int, float]]:
        return self._margins.proportional_hazards_tests()

    def _statistic(self, variance: Variance) -> Whitened | Uncentred:
        return self._whitened if variance == Variance.MODEL else Uncentred(self._whitened, self._completed.scores)

    @cached_property
    def _whitened(self) -> Whitened:
        return Whitened(self._families, _fixed_effects(self.data), self._completed)


def _families(data: SurvivalData) -> FamilyBlocks:
    if not data.relatedness or not len(data.relatedness.correlation):
        raise FitError("no two people in the study are related, so the copula has no heritability. Use --model cox.")
    if (strata := int(data.stratum.max()) + 1) > MOST_STRATA:
        raise FitError(f"the copula takes {MOST_STRATA} strata, and there are {strata:,}. Use --model cox.")
    return FamilyBlocks(data.relatedness)


def _fixed_effects(data: SurvivalData) -> FloatMatrix:
    """An intercept for each stratum, and the covariates."""
    return np.column_stack([data.stratum[:, None] == np.unique(data.stratum), data.design - data.design.mean(axis=0)])
