"""The rank test's scores and their variances; docs/rank.md has the formulas. People are in the order of families.

The tail of a rank score, with each person's residual drawn from those of people with a like index.
"""

from dataclasses import dataclass

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, SingleMatrix
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.kernels.models.family_sums import family_score_sums
from survscan.models.calibration.score_calibration import Calibration
from survscan.models.family_blocks import FamilyBlocks
from survscan.models.interfaces import JointScores, VariantScores
from survscan.models.scores.family_scores import FamilyScorer, FamilySetScorer, FamilyStatistic
from survscan.models.scores.score_passes import KernelPass, column_blocks, resampled_scores
from survscan.stats.empirical_tails import GroupedResiduals, PooledResiduals

_HALF_TRUSTED = 10  # the effective number of people at which half of a sandwich's excess is believed


class Working(FamilyStatistic):
    """The residuals, projected off the covariates, with a working covariance. Arguments are in the data's order."""

    def __init__(self, families: FamilyBlocks, residuals: Floats, variances: Floats, design: FloatMatrix) -> None:
        people, residuals = len(residuals), residuals[families.order]
        self.heritability = families.heritability_from_products(residuals / np.sqrt(variances[families.order]))
        super().__init__(families, self.heritability, 1, variances, design)
        self._dual = np.linalg.solve(self._triangle.T, design[self.order].T).T
        left = self.projected(residuals)
        variance = float(left @ left) / (people - design.shape[1])
        # E[G'R] is β × people, and Σ is variance × trace, for a genotype of variance 1. In this unit, U/Σ estimates β.
        self.score_unit = variance * (self._total_trace - self._fixed_effects_trace) / people
        self.residuals, self.covariance_scale = left / self.score_unit, variance / self.score_unit**2
        self.raw = residuals / self.score_unit
        self.skewness, self.kurtosis = (float(((left / left.std()) ** k).mean()) for k in (3, 4))

    def projected(self, residuals: FloatMatrix) -> FloatMatrix:
        """Of one vector or of rows, so that the score of any covariate is 0."""
        return residuals - residuals @ self._dual @ self.fixed_effect_rows

    def left_of(self, values: Floats) -> Floats:
        """What the covariates leave of a column."""
        return values - self._dual @ (self.fixed_effect_rows @ values)

    def excess(self, columns: GenotypeColumns, score: Floats, working: Floats, perturbed: Floats) -> Floats:
        """What to add to the working variances, as a share of the perturbed ones.

        A sandwich is noisy for a rare variant, and rises with the score even where the working variance is right: the
        saddlepoint allows for that already. So it is set against its mean given the score, to second order.
        """
        second, third, fourth = columns.central_power_sums
        with np.errstate(all="ignore"):
            z, people = score / np.sqrt(working), second**2 / fourth
            rise = z * self.skewness * third / second**1.5
            rise += (z**2 - 1) * (self.kurtosis - 1 - self.skewness**2) / (2 * people)
            share = (1 - working * (1 + rise.clip(min=0)) / perturbed) / (1 + _HALF_TRUSTED * self.kurtosis / people)
        return np.where(share > 0, share, 0)


@dataclass(frozen=True)
class Perturbed:
    """The covariance of scores under perturbation is (DG)'DG, where D is `deviations`.

    If `published`, that is the variance of G'R. Otherwise it adds to the working variance, where it is the greater.
    """

    working: Working
    deviations: SingleMatrix
    published: bool

    @classmethod
    def of(cls, working: Working, families: FamilyBlocks, changes: SingleMatrix, published: bool) -> "Perturbed":
        """From a row of V∘R* − R for each perturbation, in the order of the data."""
        (count, people), size = changes.shape, 0.0
        deviations, mean = np.empty_like(changes), changes.mean(axis=0, dtype=np.float64)
        for block in column_blocks(count, 8 * people):
            rows = (changes[block] - mean)[:, working.order] / (working.score_unit * (count - 1) ** 0.5)
            deviations[block] = rows = rows if published else working.projected(rows)
            size += float(np.vdot(rows.T, families.given_correlation.times(np.ascontiguousarray(rows.T))))
        if not published:
            # Ranks that are found anew add noise, which a score does not have. Given the residuals, Mendelian
            # genotypes give it the variance R'ΦR, so make the perturbations right on average over those.
            deviations *= (
                max(float(working.residuals @ families.given_correlation.times(working.residuals)), 0) / size
            ) ** 0.5
        return cls(working, deviations, published)


class Neighbours(FamilyStatistic):
    """Σ is the slope of G'R in Somers' D: the genotypes' sum of squares, with people weighted by their neighbours."""

    def __init__(self, families: FamilyBlocks, neighbours: Floats, design: FloatMatrix, unit: float) -> None:
        super().__init__(families, 0, 1, neighbours, design)
        self.residuals, self.covariance_scale, self.score_unit = np.zeros(len(design)), 1 / unit, unit


class RankScorer:
    """Single variants, through the packed kernel. The estimate does not depend on which variance the test takes."""

    def __init__(self, perturbed: Perturbed, neighbours: Neighbours, sample: AnalysedPeople) -> None:
        working, nothing = perturbed.working, np.zeros(sample.size, np.float32)
        self._perturbed, self._working = perturbed, FamilyScorer(working, sample)
        self._slope = FamilyScorer(neighbours, sample)
        # With no weights of people or pairs, all that a sweep's variance holds is −|Dg|².
        people = sample.positions[working.order], working.raw.astype(np.float32), nothing, perturbed.deviations
        layout = (*people, np.zeros(sample.size + 1, np.int64), nothing)
        self._sweep = KernelPass(family_score_sums, layout, len(perturbed.deviations))

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        working, numbers, sums = self._working(calls), np.arange(len(calls)), np.empty((3, len(calls)))
        for block in column_blocks(len(calls), 8 * len(self._perturbed.deviations)):
            sums[:, block] = self._sweep(calls.take(numbers[block]))
        score, variance = sums[0], -sums[1]
        if self._perturbed.published:
            variance[np.isnan(working.variance) | (variance <= 0)] = np.nan
        else:
            share = self._perturbed.working.excess(
                GenotypeColumns.of_effect_allele(calls), working.score, working.variance, variance
            )
            score, variance = working.score, working.variance + share * variance
        slope = self._slope(calls).variance
        return VariantScores(score * slope / variance, slope**2 / variance)


class RankSetScorer:
    def __init__(self, perturbed: Perturbed, sample: AnalysedPeople) -> None:
        self._perturbed, self._working = perturbed, FamilySetScorer(perturbed.working, sample)
        self._positions = sample.positions[perturbed.working.order]

    def __call__(self, columns: GenotypeColumns) -> JointScores:
        working, joint = self._perturbed.working, self._working(columns)
        draws = resampled_scores(columns, self._positions, self._perturbed.deviations.T).astype(np.float64)
        variance = np.einsum("ij,ij->i", draws, draws)
        if self._perturbed.published:
            score = resampled_scores(columns, self._positions, working.raw[:, None])[:, 0]
            return JointScores(
                score, joint.information, draws @ draws.T, joint.informative & (variance > 0), joint.score_unit
            )
        covariance = joint.covariance
        draws *= np.sqrt(working.excess(columns, joint.score, covariance.diagonal(), variance))[:, None]
        covariance += draws @ draws.T
        return JointScores(joint.score, covariance, covariance, joint.informative, joint.score_unit)


_PEOPLE_A_GROUP, _MOST_GROUPS = 100, 16
_LEAST_Z = 0.5  # a set takes the variance that gives a score its P, and one near 1 would swamp the other variants


class RankCalibration(Calibration):
    """A residual's spread and skew follow the index: an unlikely case has a small variance, and a large residual."""

    def __init__(self, working: Working, index: Floats, sample: AnalysedPeople) -> None:
        super().__init__(np.ones(sample.size, bool), None)
        index, groups = index[working.order], min(max(sample.size // _PEOPLE_A_GROUP, 1), _MOST_GROUPS)
        group = np.unique(np.sort(index).searchsorted(index) * groups // sample.size, return_inverse=True)[1]
        self._working, self._pooled = working, PooledResiduals.from_residuals(working.residuals)
        self._grouped = GroupedResiduals(working.residuals, group)
        self._variances = working.covariance_scale * working.weights.diagonal()

    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        return self._pooled.event_probability * variance / (squares * self._pooled.variance)

    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        return np.empty(len(columns)), np.ones(len(columns), bool)

    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        """z goes back to a score by the variance of unrelated people, so what relatives add stays allowed for."""
        left = self._working.left_of(values[self._working.order])
        unrelated = float(self._variances @ left**2)
        # Someone with an extreme covariate has no neighbours, so hardly a residual, and their relatives can leave them
        # a huge value. With a draw of their group's size, that one term would be the whole score.
        lone = np.abs(left) > 2 * np.ptp(values)
        left[lone] *= np.sqrt(self._variances[lone] / self._variances.mean())
        deviate = self._grouped.calibrated_z(float(score[0] / variance[0] ** 0.5), unrelated, left)
        return np.maximum([deviate], _LEAST_Z)
