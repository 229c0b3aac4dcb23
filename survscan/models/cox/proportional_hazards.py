"""The test of proportional hazards of R's `cox.zph`: the score test for coefficients that drift with time."""

from collections.abc import Sequence

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.kernels.cox.cholesky import NEGLIGIBLE_VARIANCE_SHARE
from survscan.kernels.probability.tail_probabilities import chi_square_log_tail
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.curves.kaplan_meier import KaplanMeier
from survscan.models.regression.likelihood import Likelihood
from survscan.models.survival_data import SurvivalData


def time_scale(data: SurvivalData, sets: RiskSets, kept: Flags | None = None) -> Floats:
    """For each event, one less the Kaplan-Meier curve of all strata just before it, centred."""
    curve = KaplanMeier.of(data, np.ones(len(data.time), bool) if kept is None else kept)
    fallen = 1 - np.append(1, curve.survival)[curve.times.searchsorted(data.time[sets.order[sets.event]])]
    return fallen - fallen.mean()


def drift_log_p(
    at: Likelihood, design: FloatMatrix, scale: Floats, groups: Sequence[Integers]
) -> list[tuple[float, int, float]]:
    """For each group of columns of an unweighted Cox fit, χ², its degrees of freedom and log P; NaN if it has none."""
    drifting = np.unique(np.concatenate(groups))
    means, columns = at.risk_set_means(design), design[:, drifting]
    expected = at.spread(np.column_stack([scale, scale**2]))
    scaled = means[:, drifting] * scale[:, None]
    cross = design.T @ (columns * expected[:, :1]) - means.T @ scaled
    squares = columns.T @ (columns * expected[:, 1:])
    slopes = np.linalg.solve(at.information(design), cross)
    score = scale @ columns[at.risk_sets.event] - scaled.sum(axis=0) - at.residuals @ design @ slopes
    variance, found = squares - scaled.T @ scaled - cross.T @ slopes, []
    for group in (drifting.searchsorted(group) for group in groups):
        values, vectors = np.linalg.eigh(variance[np.ix_(group, group)])
        used = values > NEGLIGIBLE_VARIANCE_SHARE * squares.diagonal()[group].max()
        chisq, df = float(((score[group] @ vectors[:, used]) ** 2 / values[used]).sum()), int(used.sum())
        found.append((chisq, df, chi_square_log_tail(chisq, df)) if df else (np.nan, 0, np.nan))
    return found
