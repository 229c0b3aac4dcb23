"""From the scores of a block of variants to their rows of results. All the score tests end here.

With U for the scores of a variant's terms and V for their information,

    CHISQ = U'V⁻¹U        one-step BETA = V⁻¹U

With a sandwich variance, the robust covariance of U takes the place of V in CHISQ. Each term is adjusted for those
before it, which splits CHISQ into independent z². The variance factor and the saddlepoint correct each z on its own.

The variance factor φ is the residuals' sum of squares over the one that the model expects, from
`models.calibration.variance_factor`. For a variant with one term, as by default,

    z = |U|/√(φV)        P = 2Φ(−z)        SE = |BETA|/z

Where that z is above 2, the z whose normal p-value is the saddlepoint one takes its place. CHISQ has neither
correction, and under `--tail normal` nor have P and SE.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, Floats, Integers
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.models.variant_terms import VariantTerms
from survscan.stats.quadratic_forms import SequentialAdjustment, chi_square_log_p, matrix_vector_products, sum_squared_z
from survscan.stats.saddlepoint import SADDLEPOINT_ABOVE_Z


@dataclass(frozen=True)
class TermScores:
    """The scores of the terms of a block of variants. A term with no information has zeros throughout.

    score: U, which is (variants, terms).
    information: V, which is (variants, terms, terms).
    robust_covariance: the middle of the sandwich, of the same shape, if the test takes that variance.
    estimable: (variants, terms), false where a coefficient has no meaning, for reasons that the zeros hide.
    at_beta: (variants, terms), the coefficients at which the scores were taken, if not at 0.
    """

    score: FloatMatrix
    information: FloatArray
    robust_covariance: FloatArray | None = None
    estimable: FlagMatrix | None = None
    at_beta: FloatMatrix | None = None


@dataclass(frozen=True)
class AdjustedTerm:
    """One term of some variants, less its regression on the terms before it.

    variants: (chosen,), their places in the block.
    term: its place among the terms.
    weights: (chosen, terms). The adjusted term is the sum of all the terms times these.
    score, variance: (chosen,), of that sum.
    """

    variants: Integers
    term: int
    weights: FloatMatrix
    score: Floats
    variance: Floats


class SaddlepointTail(Protocol):
    def __call__(self, adjusted: AdjustedTerm, /) -> Floats:
        """For each chosen variant, the |z| whose normal p-value is the saddlepoint one, or NaN if there is none."""


def results_from_scores(
    terms: VariantTerms,
    scores: TermScores,
    first_tested: int = 0,
    variance_factors: FloatMatrix | None = None,
    saddlepoint: SaddlepointTail | None = None,
) -> VariantResults:
    """Test each variant's terms from `first_tested` on, adjusted for those before. Estimates are one Newton step.

    variance_factors: (variants, terms). The p-value, but not the chi-square, takes each variance times its factor.
    saddlepoint: corrects the large z. Without it, the p-value is that of the chi-square, and takes no factor.
    """
    results = VariantResults.empty(len(terms), terms.width)
    adjustment = SequentialAdjustment.from_covariance(scores.information)
    adjusted_scores = adjustment.adjust(scores.score)
    inverse_information = adjustment.inverse

    if scores.robust_covariance is None:
        z = adjustment.absolute_z(scores.score)[:, first_tested:]
        covariance = inverse_information
    else:
        adjusted_robust = adjustment.transform @ scores.robust_covariance @ adjustment.transform.transpose(0, 2, 1)
        among_tested = SequentialAdjustment.from_covariance(adjusted_robust[:, first_tested:, first_tested:])
        z = among_tested.absolute_z(adjusted_scores[:, first_tested:])
        covariance = inverse_information @ scores.robust_covariance @ inverse_information
    results.chisq[:], results.df[:] = sum_squared_z(z)
    results.status[results.df == 0] = VariantStatus.COLLINEAR

    beta = matrix_vector_products(inverse_information, scores.score)
    if scores.at_beta is not None:
        beta = beta + scores.at_beta
    estimable = _estimable(scores, adjustment, results.df)
    results.beta[:], results.se[:] = terms.reported_estimates(beta, covariance, estimable)

    if saddlepoint is None:
        results.log_p[:] = chi_square_log_p(results.chisq, results.df)
        return results

    if variance_factors is not None:
        z /= np.sqrt(variance_factors[:, first_tested:])
    for tested, term in enumerate(range(first_tested, terms.width)):
        in_tail = np.flatnonzero(z[:, tested] > SADDLEPOINT_ABOVE_Z)
        if not len(in_tail):
            continue
        adjusted = AdjustedTerm(
            variants=in_tail,
            term=term,
            weights=adjustment.transform[in_tail, term],
            score=adjusted_scores[in_tail, term],
            variance=adjustment.variances[in_tail, term],
        )
        corrected_z = saddlepoint(adjusted)
        z[in_tail, tested] = corrected_z
        results.tail[in_tail] = Tail.SADDLEPOINT
        results.status[in_tail[np.isnan(corrected_z)]] = VariantStatus.NOT_CONVERGED
    _set_corrected_p(results, z, first_tested)
    return results


def _estimable(scores: TermScores, adjustment: SequentialAdjustment, df: Integers) -> FlagMatrix:
    """Which coefficients can be reported: (variants, terms)."""
    adds_nothing = np.isnan(adjustment.variances)
    # A term that has information, but none of its own, cannot be told from the others. Then no coefficient of that
    # variant means what its name says.
    aliased = adds_nothing & (scores.information.diagonal(axis1=1, axis2=2) > 0)
    estimable = ~adds_nothing & (df > 0)[:, None] & ~aliased.any(axis=1, keepdims=True)
    if scores.estimable is not None:
        estimable &= scores.estimable
    return estimable


def _set_corrected_p(results: VariantResults, corrected_z: FloatMatrix, first_tested: int) -> None:
    """Set P from the corrected z of the tested terms, and scale their standard errors to match."""
    chisq = np.where(results.status == VariantStatus.OK, sum_squared_z(corrected_z).chisq, np.nan)
    results.log_p[:] = chi_square_log_p(chisq, results.df)
    # BETA/SE must give this P, or a meta-analysis would bring the false positive back.
    variance_ratio = np.divide(results.chisq, chisq, out=np.ones(len(chisq)), where=chisq != 0)
    results.se[:, first_tested:] *= np.sqrt(variance_ratio)[:, None]
