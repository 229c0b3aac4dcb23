"""The rank test's scores, their variances and their tails. docs/rank.md derives them.

    G    the genotypes, with a column for each variant
    X    the fixed effects: an intercept, the covariates, and a spline in their index
    R    the smoothed rank residuals, and R* those under a perturbation with the weights V
    Φ    the correlation of people's genotypes
    W    the working covariance of R

The published statistic is G'R, with the covariance of G'(V∘R* − R) over the perturbations. The default one is G'R̃,
where R̃ is R projected off X. It starts from the working covariance, and lets the perturbations raise that.

People are in the order of the families, unless an argument says otherwise.
"""

from dataclasses import dataclass
from typing import Self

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

# The effective number of carriers, over the residuals' kurtosis, at which half of a sandwich's excess is believed.
_HALF_TRUSTED_CARRIERS = 10

# The saddlepoint takes each residual as a draw from those of a group of people with a like index.
_PEOPLE_PER_GROUP = 100
_MAX_GROUPS = 16
_MIN_CALIBRATED_Z = 0.5  # a set takes the variance that gives a score its P, and a P near 1 would swamp the others


class WorkingStatistic(FamilyStatistic):
    """The score G'R̃ with its working covariance, where R̃ = R − WX(X'WX)⁻¹X'R.

    `residuals` (R) and their relative `variances` are (people,), and `design` (X) is (people, fixed effects). All
    three are in the order of the data.
    """

    heritability: float  # ρ in the residuals' working correlation, I + ρ(Φ − I)
    unprojected_residuals: Floats  # (people,): R, in the same unit as `residuals`, which is R̃
    skewness: float  # of R̃
    kurtosis: float

    def __init__(self, families: FamilyBlocks, residuals: Floats, variances: Floats, design: FloatMatrix) -> None:
        people = len(residuals)
        residuals = residuals[families.order]
        self.heritability = families.heritability_from_products(residuals / np.sqrt(variances[families.order]))
        super().__init__(families, self.heritability, 1, variances, design)
        # With this, X(X'WX)⁻¹X'W is _dual_basis @ fixed_effect_rows.
        self._dual_basis = np.linalg.solve(self._triangle.T, design[self.order].T).T

        projected = self.project_residuals(residuals)
        variance = float(projected @ projected) / (people - design.shape[1])
        # E[G'R] is β × people, and the score's variance is variance × trace, for a genotype of variance 1. In this
        # unit, the score over its variance estimates β.
        self.score_unit = variance * (self._total_trace - self._fixed_effects_trace) / people
        self.residuals = projected / self.score_unit
        self.covariance_scale = variance / self.score_unit**2
        self.unprojected_residuals = residuals / self.score_unit

        standardised = projected / projected.std()
        self.skewness = float((standardised**3).mean())
        self.kurtosis = float((standardised**4).mean())

    def project_residuals(self, residuals: FloatMatrix) -> FloatMatrix:
        """Project residuals, (people,) or (rows, people), so that the score of any fixed effect is 0."""
        return residuals - residuals @ self._dual_basis @ self.fixed_effect_rows

    def project_genotypes(self, genotypes: Floats) -> Floats:
        """What the fixed effects leave of a column, (people,)."""
        return genotypes - self._dual_basis @ (self.fixed_effect_rows @ genotypes)

    def perturbed_share(
        self, columns: GenotypeColumns, score: Floats, working_variance: Floats, perturbed_variance: Floats
    ) -> Floats:
        """The share of each column's perturbed variance to add to its working variance. Arrays are (columns,).

        The perturbed variance is a sandwich, which is noisy for a rare variant. It also rises with the score even where
        the working variance is right, and the saddlepoint allows for that already. So it is set against its mean given
        the score, to second order.
        """
        squares, cubes, fourth_powers = columns.central_power_sums
        with np.errstate(all="ignore"):
            z = score / np.sqrt(working_variance)
            effective_carriers = squares**2 / fourth_powers
            expected_rise = z * self.skewness * cubes / squares**1.5
            expected_rise += (z**2 - 1) * (self.kurtosis - 1 - self.skewness**2) / (2 * effective_carriers)
            excess = 1 - working_variance * (1 + expected_rise.clip(min=0)) / perturbed_variance
            share = excess / (1 + _HALF_TRUSTED_CARRIERS * self.kurtosis / effective_carriers)
        return np.where(share > 0, share, 0)


@dataclass(frozen=True)
class PerturbedCovariance:
    """The covariance of the scores over the perturbations, which is (DG)'DG, where D is `deviations`.

    If `published`, that is the covariance of G'R. Otherwise it adds to the working one, where it is the greater.
    """

    working: WorkingStatistic
    deviations: SingleMatrix  # (perturbations, people)
    published: bool

    @classmethod
    def from_perturbations(
        cls, working: WorkingStatistic, families: FamilyBlocks, perturbations: SingleMatrix, published: bool
    ) -> Self:
        """`perturbations`, (perturbations, people), has rows of V∘R* − R, in the order of the data."""
        count, people = perturbations.shape
        mean = perturbations.mean(axis=0, dtype=np.float64)
        deviations = np.empty_like(perturbations)
        mean_perturbed_variance = 0.0  # tr(DΦD'), the mean over Mendelian genotypes of variance 1
        for block in column_blocks(count, 8 * people):
            rows = (perturbations[block] - mean)[:, working.order] / (working.score_unit * (count - 1) ** 0.5)
            if not published:
                rows = working.project_residuals(rows)
            deviations[block] = rows
            mean_perturbed_variance += float(
                np.vdot(rows.T, families.given_correlation.times(np.ascontiguousarray(rows.T)))
            )
        if not published:
            # Ranks that are found anew add noise, which a score does not have. Given the residuals, Mendelian
            # genotypes give it the variance R̃'ΦR̃, so make the perturbations right on average over those.
            mendelian_variance = float(working.residuals @ families.given_correlation.times(working.residuals))
            deviations *= (max(mendelian_variance, 0) / mean_perturbed_variance) ** 0.5
        return cls(working, deviations, published)


class SomersSlope(FamilyStatistic):
    """A statistic with no score, whose "variance" is the slope of the rank score in Somers' D.

    That slope is the genotypes' sum of squares, with each person weighted by their number of `neighbours`, (people,).
    They and `design`, (people, fixed effects), are in the order of the data.
    """

    def __init__(self, families: FamilyBlocks, neighbours: Floats, design: FloatMatrix, score_unit: float) -> None:
        super().__init__(families, 0, 1, neighbours, design)
        self.residuals = np.zeros(len(design))
        self.covariance_scale = 1 / score_unit
        self.score_unit = score_unit


class RankScorer:
    """Scores single variants, through the packed kernel.

    The score over its variance estimates Somers' D, and does not depend on which variance the test takes.
    """

    def __init__(self, perturbed: PerturbedCovariance, slope: SomersSlope, sample: AnalysedPeople) -> None:
        working = perturbed.working
        self._perturbed = perturbed
        self._working_scorer = FamilyScorer(working, sample)
        self._slope_scorer = FamilyScorer(slope, sample)
        # With no weights for people or for pairs, the kernel's score is g'R and its variance is just −|Dg|².
        no_weights = np.zeros(sample.size, np.float32)
        no_pairs = np.zeros(sample.size + 1, np.int64)
        kernel_arguments = (
            sample.positions[working.order],
            working.unprojected_residuals.astype(np.float32),
            no_weights,
            perturbed.deviations,
            no_pairs,
            no_weights,
        )
        self._perturbed_pass = KernelPass(family_score_sums, kernel_arguments, len(perturbed.deviations))

    def __call__(self, calls: GenotypeBlock) -> VariantScores:
        working = self._working_scorer(calls)
        published_score, perturbed_variance = self._published_scores(calls)
        if self._perturbed.published:
            score = published_score
            variance = perturbed_variance
            variance[np.isnan(working.variance) | (variance <= 0)] = np.nan
        else:
            share = self._perturbed.working.perturbed_share(
                GenotypeColumns.of_effect_allele(calls), working.score, working.variance, perturbed_variance
            )
            score = working.score
            variance = working.variance + share * perturbed_variance
        slope = self._slope_scorer(calls).variance
        return VariantScores(score * slope / variance, slope**2 / variance)

    def _published_scores(self, calls: GenotypeBlock) -> tuple[Floats, Floats]:
        """Each variant's g'R, and its perturbed variance |Dg|²."""
        variants = np.arange(len(calls))
        sums = np.empty((3, len(calls)))
        for block in column_blocks(len(calls), 8 * len(self._perturbed.deviations)):
            sums[:, block] = self._perturbed_pass(calls.take(variants[block]))
        score, minus_variance, _ = sums
        return score, -minus_variance


class RankSetScorer:
    """Gives the scores of a set's columns, and their covariance."""

    def __init__(self, perturbed: PerturbedCovariance, sample: AnalysedPeople) -> None:
        self._perturbed = perturbed
        self._working_scorer = FamilySetScorer(perturbed.working, sample)
        self._positions = sample.positions[perturbed.working.order]

    def __call__(self, columns: GenotypeColumns) -> JointScores:
        working = self._perturbed.working
        joint = self._working_scorer(columns)
        # (DG)', with a row for each column and a column for each perturbation.
        deviations = resampled_scores(columns, self._positions, self._perturbed.deviations.T).astype(np.float64)
        perturbed_variance = np.einsum("ij,ij->i", deviations, deviations)
        if self._perturbed.published:
            return JointScores(
                score=resampled_scores(columns, self._positions, working.unprojected_residuals[:, None])[:, 0],
                information=joint.information,
                covariance=deviations @ deviations.T,
                informative=joint.informative & (perturbed_variance > 0),
                score_unit=joint.score_unit,
            )
        covariance = joint.covariance
        share = working.perturbed_share(columns, joint.score, covariance.diagonal(), perturbed_variance)
        deviations *= np.sqrt(share)[:, None]
        covariance += deviations @ deviations.T
        return JointScores(
            score=joint.score,
            information=covariance,
            covariance=covariance,
            informative=joint.informative,
            score_unit=joint.score_unit,
        )


class RankCalibration(Calibration):
    """The saddlepoint tail of a rank score, with each person's residual drawn from those of people with a like index.

    A residual's spread and skew follow the index: an unlikely case has a small variance, and a large residual. `index`
    is (people,), in the order of the data.
    """

    def __init__(self, working: WorkingStatistic, index: Floats, sample: AnalysedPeople) -> None:
        super().__init__(np.ones(sample.size, bool), None)
        index = index[working.order]
        group_count = min(max(sample.size // _PEOPLE_PER_GROUP, 1), _MAX_GROUPS)
        index_rank = np.sort(index).searchsorted(index)
        _, group = np.unique(index_rank * group_count // sample.size, return_inverse=True)
        self._working = working
        self._pooled = PooledResiduals.from_residuals(working.residuals)
        self._grouped = GroupedResiduals(working.residuals, group)
        self._variances = working.covariance_scale * working.weights.diagonal()

    def event_probability(self, variance: Floats, squares: Floats) -> Floats:
        """With each score taken as a binomial count of events among its carriers, the chance of one."""
        return self._pooled.event_probability * variance / (squares * self._pooled.variance)

    def _z_by_genotype(self, columns: GenotypeColumns, score: Floats, variance: Floats) -> tuple[Floats, Flags]:
        """Groups by genotype alone would ignore the index, so every column is left for `_z_by_person`."""
        return np.empty(len(columns)), np.ones(len(columns), bool)

    def _z_by_person(self, values: Floats, score: Floats, variance: Floats) -> Floats:
        """z goes back to a score by the variance of unrelated people, so what relatives add stays allowed for."""
        adjusted = self._working.project_genotypes(values[self._working.order])
        unrelated_variance = float(self._variances @ adjusted**2)
        # Someone with an extreme covariate has no neighbours, so hardly a residual, and their relatives can leave them
        # a huge value. With a draw of their group's size, that one term would be the whole score.
        isolated = np.abs(adjusted) > 2 * np.ptp(values)
        adjusted[isolated] *= np.sqrt(self._variances[isolated] / self._variances.mean())
        z = float(score[0] / variance[0] ** 0.5)
        return np.maximum([self._grouped.calibrated_z(z, unrelated_variance, adjusted)], _MIN_CALIBRATED_Z)
