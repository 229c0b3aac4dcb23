"""From a variant's scores and their covariance to its row: what all score tests share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survscan.arrays import FlagMatrix, FloatArray, FloatMatrix, Floats, Integers
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.models.variant_terms import VariantTerms
from survscan.stats.quadratic_forms import Sequential, chi_square_log_p, sum_of_squares, times
from survscan.stats.saddlepoint import SADDLEPOINT_ABOVE_Z

# The saddlepoint |z| of one term of some variants. It takes the variants, the term, the weights on all terms that
# adjust it for the ones before it, and the score and variance of that sum.
Calibrate = Callable[[Integers, int, FloatMatrix, Floats, Floats], Floats]


@dataclass(frozen=True)
class TermScores:
    """A term with no information has zeros."""

    score: FloatMatrix
    information: FloatArray
    meat: FloatArray | None = None  # of the sandwich, if that is the variance
    known: FlagMatrix | None = None  # False where a coefficient has no meaning, for reasons that the zeros hide


def one_step(
    terms: VariantTerms,
    scores: TermScores,
    main: int,
    calibrate: Calibrate | None,
    start: FloatMatrix | None = None,
    misfit: FloatMatrix | None = None,
) -> VariantResults:
    """Test the terms after the first `main`. Estimates are one Newton step from `start`, or from 0.

    The p-value, but not the chi-square, takes each variance times its `misfit`, which is (variants, terms).
    """
    results, steps = VariantResults.empty(len(terms), terms.width), Sequential.of(scores.information)
    covariance, parts = steps.inverse, steps.parts(scores.score)
    beta, z = times(covariance, scores.score), steps.deviates(scores.score)[:, main:]
    if scores.meat is not None:
        meat = steps.transform @ scores.meat @ steps.transform.transpose(0, 2, 1)
        z = Sequential.of(meat[:, main:, main:]).deviates(parts[:, main:])
        covariance = covariance @ scores.meat @ covariance
    results.chisq[:], results.df[:] = sum_of_squares(z)
    results.status[results.df == 0] = VariantStatus.COLLINEAR

    known = ~np.isnan(steps.variances) & (results.df > 0)[:, None]
    aliased = np.isnan(steps.variances) & (scores.information.diagonal(axis1=1, axis2=2) > 0)
    known &= ~aliased.any(axis=1, keepdims=True)
    known &= True if scores.known is None else scores.known
    results.beta[:], results.se[:] = terms.reported_estimates(
        beta if start is None else beta + start, covariance, known
    )

    if misfit is not None:
        z /= np.sqrt(misfit[:, main:])
    for j in range(main, terms.width):
        if calibrate and len(far := np.flatnonzero(z[:, j - main] > SADDLEPOINT_ABOVE_Z)):
            corrected = calibrate(far, j, steps.transform[far, j], parts[far, j], steps.variances[far, j])
            z[far, j - main], results.tail[far] = corrected, Tail.SADDLEPOINT
            results.status[far[np.isnan(corrected)]] = VariantStatus.NOT_CONVERGED
    chisq = results.chisq
    if calibrate:
        chisq = np.where(results.status == VariantStatus.OK, sum_of_squares(z)[0], np.nan)
        # BETA/SE must give this P, or a meta-analysis would bring the false positive back.
        widening = np.divide(results.chisq, chisq, out=np.ones(len(chisq)), where=chisq != 0)
        results.se[:, main:] *= np.sqrt(widening)[:, None]
    results.log_p[:] = chi_square_log_p(chisq, results.df)
    return results
