"""SKAT-O (Lee, Wu and Lin 2012): the least p-value of Q_ρ = (1 − ρ) S'S + ρ (b'S)² over a grid of ρ.

S holds a set's weighted scores, and b'S is their burden. Given the burden, the sum of squares S'S is a noncentral
mixture of chi-squares. So the chance that any Q_ρ passes its quantile is one integral over the burden, and needs none
of that paper's moment matching.

The work is done along the eigenvectors of the covariance of S, in units of its largest eigenvalue. With λ for the
eigenvalues and ξ for independent standard normal variables, S'S = Σ λξ² and b'S = c'ξ.
"""

import math
from collections.abc import Callable

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.probability.mixture_tails import noncentral_mixture_log_tails
from survscan.stats.chi_square_mixtures import NEGLIGIBLE_EIGENVALUE_SHARE, ChiSquareMixture

RHO_GRID = np.array([0, 0.01, 0.04, 0.09, 0.16, 0.25, 0.5, 1])  # from the kernel test to the burden test
_LOG_P_NEAR_ONE = -1e-7  # a least p-value above this needs no correction
_TAIL_SPACING = 0.2  # of the trapezoid rule for a noncentral mixture's tail; it gives five digits
_PANEL_TOLERANCE = 1e-5  # the error allowed in a panel of the integral over the burden, for five digits too
_MAX_FIRST_PANELS = 400
_MAX_HALVINGS = 40
# Weights on five evenly spaced points. The first set gives the error of Simpson's rule, in twelfths of the panel's
# width. The second is Boole's rule, which is Simpson's with that error taken out, in ninetieths.
_FOURTH_DIFFERENCE = [1, -4, 6, -4, 1]
_BOOLE_WEIGHTS = [7, 32, 12, 32, 7]


def skato_log_p(
    squares: Callable[[ChiSquareMixture], float], total: float, covariance: FloatMatrix, burden: Floats
) -> float:
    """The log p-value of SKAT-O.

    squares: gives S'S from its null distribution. It is a function, so that a correction for rare variants can use
        the eigenvalues that are found here.
    total: the burden score b'S.
    covariance: (scores, scores), of S.
    burden: b, which is (scores,).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    scale = eigenvalues[-1]
    kept = eigenvalues > NEGLIGIBLE_EIGENVALUE_SHARE * scale
    spectrum = eigenvalues[kept] / scale  # λ
    loadings = (burden @ eigenvectors)[kept] * np.sqrt(spectrum)  # c
    del eigenvectors  # they are as large as the covariance
    burden_variance = loadings @ loadings

    sum_of_squares = squares(ChiSquareMixture.from_eigenvalues(eigenvalues))
    statistics = ((1 - RHO_GRID) * sum_of_squares + RHO_GRID * total**2) / scale
    if len(loadings) == 1 or burden_variance < NEGLIGIBLE_EIGENVALUE_SHARE:  # all the Q_ρ are the same test
        return ChiSquareMixture.from_eigenvalues(spectrum).exact_log_p(statistics[0])

    tests = list(zip(_null_distributions(spectrum, loadings), statistics, strict=True))
    least_log_p = min(mixture.exact_log_p(statistic) for mixture, statistic in tests)
    if least_log_p > _LOG_P_NEAR_ONE:
        return least_log_p
    quantiles = np.array([mixture.quantile(least_log_p, statistic) for mixture, statistic in tests])
    log_tail_given_burden = _conditional_log_tail(spectrum, loadings / math.sqrt(burden_variance))

    def integrand(z: Floats) -> Floats:
        """The density of a standardised burden ±z with some Q_ρ past its quantile, over the least p-value."""
        rho = RHO_GRID[:-1]
        squares_needed = (quantiles[:-1] - np.outer(z**2, rho * burden_variance)) / (1 - rho)
        log_tail = log_tail_given_burden(squares_needed.min(axis=1), z)
        return math.sqrt(2 / math.pi) * np.exp(log_tail - z**2 / 2 - least_log_p)

    # Beyond this z the burden alone passes its quantile, which happens with the chance of the least p-value.
    significant_z = math.sqrt(quantiles[-1] / burden_variance)
    correction = 1 + _integrate(integrand, significant_z)
    # Bonferroni's bound holds whatever the integral's error.
    return min(least_log_p + math.log(min(correction, len(RHO_GRID))), 0.0)


def _null_distributions(spectrum: Floats, loadings: Floats) -> list[ChiSquareMixture]:
    """The distribution of each Q_ρ = ξ'[(1 − ρ) diag(λ) + ρcc']ξ. The first and last need no new eigenvalues."""
    mixtures = [ChiSquareMixture.from_eigenvalues(spectrum)]
    for rho in RHO_GRID[1:-1]:
        mixtures.append(
            ChiSquareMixture.from_covariance(np.diag((1 - rho) * spectrum) + np.outer(rho * loadings, loadings))
        )
    mixtures.append(ChiSquareMixture.from_eigenvalues(np.array([loadings @ loadings])))
    return mixtures


def _conditional_log_tail(spectrum: Floats, direction: Floats) -> Callable[[Floats, Floats], Floats]:
    """The function log P(Σ λξ² > x | d'ξ = z) of x and z, where d is the unit vector `direction`.

    With Λ = diag(λ), and η for the part of ξ that is orthogonal to d, the sum is z² d'Λd + 2z d'Λη + η'Λη.
    """
    scaled_direction = spectrum * direction  # Λd
    along_direction = direction @ scaled_direction  # d'Λd
    # The matrix of η'Λη is (I − dd') Λ (I − dd'), which is Λ less this matrix and its transpose.
    half_correction = np.outer(direction, scaled_direction - along_direction / 2 * direction)
    eigenvalues, eigenvectors = np.linalg.eigh(np.diag(spectrum) - half_correction - half_correction.T)
    scale = eigenvalues[-1]
    kept = eigenvalues > max(NEGLIGIBLE_EIGENVALUE_SHARE * scale, 1e-14)
    # Completing the squares takes up the term in z, and gives each χ² a squared shift of z² times its offset.
    offsets = (scaled_direction @ eigenvectors)[kept] ** 2 / eigenvalues[kept]

    def log_tail(x: Floats, z: Floats) -> Floats:
        needed = x - z**2 * (along_direction - offsets.sum())
        weights = eigenvalues[kept] / scale
        log_p = np.empty(len(x))
        noncentral_mixture_log_tails(needed / scale, weights, offsets / scale, z**2, _TAIL_SPACING, log_p)
        return log_p

    return log_tail


def _integrate(function: Callable[[Floats], Floats], end: float) -> float:
    """Integrate from 0 to `end` by Simpson's rule, halving the panels that need it.

    Panels start about 1 wide, since the integrand's peaks are that wide, or lie at the end.
    """
    panels = min(math.ceil(end) + 1, _MAX_FIRST_PANELS)
    width = end / panels
    starts = np.arange(panels) * width
    on_grid = function(np.linspace(0, end, 2 * panels + 1))
    three_points = np.column_stack([on_grid[:-1:2], on_grid[1::2], on_grid[2::2]])  # each panel's ends and middle
    integral = 0.0
    for _ in range(_MAX_HALVINGS):
        quarters = starts[:, None] + [width / 4, 3 * width / 4]
        five_points = np.empty((len(starts), 5))
        five_points[:, ::2] = three_points
        five_points[:, 1::2] = function(quarters.ravel()).reshape(-1, 2)
        too_rough = np.abs(five_points @ _FOURTH_DIFFERENCE) * width / 12 > _PANEL_TOLERANCE
        integral += float((five_points[~too_rough] @ _BOOLE_WEIGHTS).sum()) * width / 90
        if not too_rough.any():
            break
        width /= 2
        starts = np.append(starts[too_rough], starts[too_rough] + width)
        three_points = np.vstack([five_points[too_rough, :3], five_points[too_rough, 2:]])
    return integral
