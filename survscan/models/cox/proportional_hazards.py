"""The test of proportional hazards, as R's `cox.zph` does it with its default Kaplan-Meier time scale.

A covariate x has the coefficient β + γs(t), where s is the time scale. The test is the score test of γ = 0 at the
fitted β, so it tests the time-varying term x s(t) with the model's own terms adjusted for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.curves.kaplan_meier import KaplanMeier
from survscan.models.regression.likelihood import Likelihood
from survscan.models.survival_data import SurvivalData


class ProportionalHazardsTest(NamedTuple):
    """The test for one group of terms. With no degrees of freedom, `chisq` and `log_p` are NaN."""

    chisq: float
    df: int
    log_p: float  # the natural logarithm


def kaplan_meier_time_scale(data: SurvivalData, risk_sets: RiskSets, kept: Flags | None = None) -> Floats:
    """s at each event: one less the Kaplan-Meier curve of all strata just before it, centred over the events.

    `kept` marks the people whom the risk sets were made of, if that is not everyone.
    """
    if kept is None:
        kept = np.ones(len(data.time), bool)
    curve = KaplanMeier.of(data, kept)
    event_times = data.time[risk_sets.order[risk_sets.event]]
    survival_before = np.append(1, curve.survival)[curve.times.searchsorted(event_times)]
    incidence = 1 - survival_before
    return incidence - incidence.mean()


def check_proportional_hazards(
    likelihood: Likelihood, design: FloatMatrix, time_scale: Floats, groups: Sequence[Integers]
) -> list[ProportionalHazardsTest]:
    """Test each group of columns of a Cox fit that has no sampling weights.

    likelihood: the partial likelihood at the fitted coefficients.
    design: (people, terms), in the order of the risk sets.
    time_scale: (events,), from `kaplan_meier_time_scale`.
    groups: for each test, the indices of the design's columns that it tests together.
    """
    tested = np.unique(np.concatenate(groups))
    columns = design[:, tested]
    means = likelihood.risk_set_means(design)
    scaled_means = means[:, tested] * time_scale[:, None]

    # Each person's expected events, with an event counting s in the first column and s² in the second.
    scaled_expected = likelihood.share_among_at_risk(np.column_stack([time_scale, time_scale**2]))
    cross_information = design.T @ (columns * scaled_expected[:, :1]) - means.T @ scaled_means  # between β and γ
    sums_of_squares = columns.T @ (columns * scaled_expected[:, 1:])
    regression = np.linalg.solve(likelihood.information(design), cross_information)

    # The score of γ is Σ s × the Schoenfeld residuals. That of β, from the martingale residuals, is 0 but for what the
    # fit left, and its part is taken out.
    unadjusted_score = time_scale @ columns[likelihood.risk_sets.event] - scaled_means.sum(axis=0)
    score = unadjusted_score - likelihood.residuals @ design @ regression
    covariance = sums_of_squares - scaled_means.T @ scaled_means - cross_information.T @ regression

    tests = []
    for group in groups:
        places = tested.searchsorted(group)
        least_variance = NEGLIGIBLE_VARIANCE_SHARE * sums_of_squares.diagonal()[places].max()
        tests.append(_score_test(score[places], covariance[np.ix_(places, places)], least_variance))
    return tests


def _score_test(score: Floats, covariance: FloatMatrix, least_variance: float) -> ProportionalHazardsTest:
    """U'V⁻U, over the directions in which the covariance V is more than rounding error."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    used = eigenvalues > least_variance
    df = int(used.sum())
    if not df:
        return ProportionalHazardsTest(chisq=np.nan, df=0, log_p=np.nan)
    chisq = float(((score @ eigenvectors[:, used]) ** 2 / eigenvalues[used]).sum())
    return ProportionalHazardsTest(chisq, df, chi_square_log_tail(chisq, df))
