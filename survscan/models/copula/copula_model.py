"""The null model of `--model copula`: Cox margins joined by a Gaussian copula (Leclerc 2016, chapters 3 and 4).

The margins are a Cox model, fitted as if people were unrelated. With μ a person's cumulative hazard, their normal score
has the upper tail e^−μ, or lies beyond that point if they are censored. Scores have the correlation
Γ = h²Φ + (1 − h²)I, where h² is the heritability and Φ is the correlation of people's genotypes.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.choices import Variance
from survscan.errors import FitError
from survscan.genotypes.calls import AnalysedPeople
from survscan.models.calibration.score_calibration import Calibration, ResidualCalibration
from survscan.models.copula.copula_scores import CompletedScores, CopulaPermuter, UncentredStatistic, WhitenedStatistic
from survscan.models.copula.heritability import MAX_HERITABILITY
from survscan.models.cox.cox_model import CoxModel
from survscan.models.cox.proportional_hazards import ProportionalHazardsTest
from survscan.models.family_blocks import FamilyBlocks
from survscan.models.interfaces import ExtraParameter, FitSettings, ModelEstimates, Permuter, SetScorer, VariantScorer
from survscan.models.regression.full_fits import FullFitter
from survscan.models.regression.offset_fits import OffsetFitter
from survscan.models.scores.family_scores import FamilyScorer, FamilySetScorer
from survscan.models.survival_data import SurvivalData

_MAX_STRATA = 100  # each is a column that every variant is projected off


class CopulaModel:
    """A fitted copula: its Cox margins, the families' blocks of Φ, and the completed normal scores.

    `models.interfaces` describes the methods that it shares with the other null models.
    """

    name: ClassVar[str] = "copula"
    supported_variances: ClassVar[tuple[Variance, ...]] = (Variance.MODEL, Variance.UNCENTRED)

    def __init__(self, margins: CoxModel, families: FamilyBlocks, completed: CompletedScores) -> None:
        self.data = margins.data
        self.log_likelihood = margins.log_likelihood
        self._margins = margins
        self._families = families
        self._completed = completed
        self._heritability = completed.heritability

    @classmethod
    def fit(cls, data: SurvivalData, settings: FitSettings) -> Self:
        """Fit the margins, and then the heritability with the margins held fixed."""
        families = _family_blocks(data)
        margins = CoxModel.fit(data)
        completed = CompletedScores.fit(
            families, margins.cumulative_hazard_ranges(), _fixed_effects(margins.data), settings
        )
        model = cls(margins, families, completed)
        if not (completed.slope > 0 and model.kinship_factor > 0):
            raise FitError("the kinship is far from positive definite. Check its scale, and --min-kinship.")
        return model

    @classmethod
    def peak_bytes(cls, data: SurvivalData, settings: FitSettings) -> int:
        """The memory of a fit: that of the margins, of the copies of Φ's blocks, and of the strata's intercepts."""
        block_entries = int(data.relatedness.family_size.sum()) if data.relatedness else 0
        intercept_bytes = 60 * len(data.time) * (int(data.stratum.max()) + 4)
        return CoxModel.peak_bytes(data, settings) + 120 * block_entries + intercept_bytes

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        """The model that `to_arrays` saved. Raises ValueError if the arrays are not those of a valid fit."""
        margins = CoxModel.from_arrays(arrays)
        by_person = np.array([arrays["scores"], arrays["variances"]], np.float64)
        scores, variances = by_person
        heritability = ExtraParameter("heritability", *map(float, arrays["heritability"]))
        slope = float(arrays["slope"])
        complete = by_person.shape == (2, len(margins.data.time)) and np.isfinite(by_person).all()
        in_range = 0 <= heritability.value <= MAX_HERITABILITY and 0 < slope < np.inf and (variances > 0).all()
        if not (complete and in_range and margins.data.relatedness):
            raise ValueError("its copula is not valid")
        completed = CompletedScores(heritability=heritability, scores=scores, variances=variances, slope=slope)
        return cls(margins, _family_blocks(margins.data), completed)

    def to_arrays(self) -> dict[str, Any]:
        """The arrays of the null file, by name."""
        heritability = np.array([self._heritability.value, self._heritability.se, self._heritability.log_p])
        return {**self._margins.to_arrays(), **vars(self._completed), "heritability": heritability}

    @property
    def estimates(self) -> ModelEstimates:
        """The margins' log hazard ratios, and the heritability."""
        return replace(self._margins.estimates, extra_parameters=(self._heritability,))

    @property
    def residuals(self) -> Floats:
        """The martingale residuals of the margins."""
        return self._margins.residuals

    @property
    def kinship_factor(self) -> float:
        """The factor c on the covariance of the default statistic."""
        return self._whitened.kinship_factor

    @property
    def cautions(self) -> list[str]:
        """Warnings about the fit, for the log."""
        cautions = []
        repaired = self._families.repaired_families
        if repaired:
            cautions.append(
                f"the kinship is not positive definite in {repaired:,} families, as when estimates are noisy or cut at "
                "a threshold. The copula takes their blocks with the negative eigenvalues set to 0."
            )
        if self._heritability.value == MAX_HERITABILITY:
            cautions.append(f"the heritability is at its limit of {MAX_HERITABILITY}. Look for duplicated people.")
        if self.data.has_entry:
            cautions.append("with --entry, scores count from entry and the heritability is too low. The tests hold.")
        return cautions

    def uncorrected(self) -> Self:
        """The model of `--tail normal`, in which everyone's completed score has the same variance."""
        equal_variances = replace(self._completed, variances=np.ones(len(self.data.time)))
        return type(self)(self._margins, self._families, equal_variances)

    def scorer(self, sample: AnalysedPeople) -> VariantScorer:
        """Scores single variants with the default statistic."""
        return FamilyScorer(self._whitened, sample)

    def set_scorer(self, sample: AnalysedPeople, variance: Variance) -> SetScorer:
        """Gives a set's scores and their covariance, under the default or the uncentred statistic."""
        return FamilySetScorer(self._statistic(variance), sample)

    def permuter(self, sample: AnalysedPeople, variance: Variance, count: int, seed: int) -> Permuter:
        """Gives a set's scores under `count` permutations of the whitened normal scores."""
        return CopulaPermuter(self._statistic(variance), sample, count, seed)

    def calibration(self, sample: AnalysedPeople) -> Calibration:
        """Gives saddlepoint tails, with each person's residual taken as a draw from all of them."""
        return ResidualCalibration(self._whitened.residuals, self._completed.variances, self._whitened.adjusted, sample)

    def full_fitter(self) -> FullFitter:
        """Fits a variant in the Cox margins, as the covariates were fitted."""
        return self._margins.full_fitter()

    def offset_fitter(self, sample: AnalysedPeople) -> OffsetFitter:
        """Estimates a variant's effect with the margins' fit held as an offset."""
        return self._margins.offset_fitter(sample)

    def proportional_hazards_tests(self) -> dict[str, ProportionalHazardsTest]:
        """Those of the Cox margins."""
        return self._margins.proportional_hazards_tests()

    def _statistic(self, variance: Variance) -> WhitenedStatistic | UncentredStatistic:
        if variance == Variance.MODEL:
            return self._whitened
        return UncentredStatistic(self._whitened, self._completed.scores)

    @cached_property
    def _whitened(self) -> WhitenedStatistic:
        return WhitenedStatistic(self._families, _fixed_effects(self.data), self._completed)


def _family_blocks(data: SurvivalData) -> FamilyBlocks:
    """The blocks of Φ. Raises FitError if the study does not suit the copula."""
    if not data.relatedness or not len(data.relatedness.correlation):
        raise FitError("no two people in the study are related, so the copula has no heritability. Use --model cox.")
    strata = int(data.stratum.max()) + 1
    if strata > _MAX_STRATA:
        raise FitError(f"the copula takes {_MAX_STRATA} strata, and there are {strata:,}. Use --model cox.")
    return FamilyBlocks(data.relatedness)


def _fixed_effects(data: SurvivalData) -> FloatMatrix:
    """An intercept for each stratum and the centred covariates, (people, strata + covariates)."""
    intercepts = data.stratum[:, None] == np.unique(data.stratum)
    return np.column_stack([intercepts, data.design - data.design.mean(axis=0)])
