"""SKAT-O (Lee, Wu and Lin 2012): the least p-value of Q_ρ = (1 − ρ) S'S + ρ (b'S)² over a grid of ρ.

Given the burden b'S, the sum of squares S'S is a noncentral mixture of chi-squares. So the chance that any Q_ρ passes
its quantile is one integral over the burden, and needs none of that paper's moment matching.
"""

import math
from collections.abc import Callable

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.kernels.probability.mixture_tails import noncentral_mixture_log_tails
from survscan.stats.chi_square_mixtures import ROUNDING, ChiSquareMixture

RHO_GRID = np.array([0, 0.01, 0.04, 0.09, 0.16, 0.25, 0.5, 1])
_SPACING = 0.2  # gives five digits, as does
_TOLERANCE = 1e-5
_MOST_PANELS = 400


def skato_log_p(
    squares: Callable[[ChiSquareMixture], float], total: float, covariance: FloatMatrix, burden: Floats
) -> float:
    """For scores S with this covariance. `burden` is b, `total` is b'S, and `squares` gives S'S from its mixture."""
    eigenvalues, vectors = np.linalg.eigh(covariance)
    scale, kept = eigenvalues[-1], eigenvalues > ROUNDING * eigenvalues[-1]
    # For standard normal ξ, and in units of `scale`: S'S = Σ λξ² and b'S = c'ξ.
    spectrum = eigenvalues[kept] / scale
    c = (burden @ vectors)[kept] * np.sqrt(spectrum)
    del vectors
    statistics = (
        (1 - RHO_GRID) * squares(ChiSquareMixture.from_eigenvalues(eigenvalues)) + RHO_GRID * total**2
    ) / scale
    if len(c) == 1 or c @ c < ROUNDING:  # all the Q_ρ are the same test
        return ChiSquareMixture.from_eigenvalues(spectrum).exact_log_p(statistics[0])

    between = [
        ChiSquareMixture.from_covariance(np.diag((1 - rho) * spectrum) + np.outer(rho * c, c)) for rho in RHO_GRID[1:-1]
    ]
    mixtures = [
        ChiSquareMixture.from_eigenvalues(spectrum),
        *between,
        ChiSquareMixture.from_eigenvalues(np.array([c @ c])),
    ]
    least = min(mixture.exact_log_p(q) for mixture, q in zip(mixtures, statistics, strict=True))
    if least > -1e-7:
        return least
    limits = np.array([mixture.quantile(least, q) for mixture, q in zip(mixtures, statistics, strict=True)])
    log_tail = _given_burden(spectrum, c / math.sqrt(c @ c))

    def density(z: Floats) -> Floats:
        """Of a standardised burden ±z with S'S past some limit, over the least p-value."""
        room = (limits[:-1] - np.outer(z**2, RHO_GRID[:-1] * (c @ c))) / (1 - RHO_GRID[:-1])
        return math.sqrt(2 / math.pi) * np.exp(log_tail(room.min(axis=1), z) - z**2 / 2 - least)

    # Beyond the end, the burden alone is significant. Bonferroni's bound holds whatever the integral's error.
    excess = _integral(density, math.sqrt(limits[-1] / (c @ c)))
    return min(least + math.log(min(1 + excess, len(RHO_GRID))), 0.0)


def _given_burden(spectrum: Floats, direction: Floats) -> Callable[[Floats, Floats], Floats]:
    """The function log P(Σ λξ² > x | direction'ξ = z) of x and z."""
    pulled = spectrum * direction
    along = direction @ pulled
    half = np.outer(direction, pulled - along / 2 * direction)
    eigenvalues, vectors = np.linalg.eigh(np.diag(spectrum) - half - half.T)
    scale, kept = eigenvalues[-1], eigenvalues > max(ROUNDING * eigenvalues[-1], 1e-14)
    offsets = (pulled @ vectors)[kept] ** 2 / eigenvalues[kept]  # from completing the squares

    def log_tail(x: Floats, z: Floats) -> Floats:
        out, rest = np.empty(len(x)), x - z**2 * (along - offsets.sum())
        noncentral_mixture_log_tails(rest / scale, eigenvalues[kept] / scale, offsets / scale, z**2, _SPACING, out)
        return out

    return log_tail


def _integral(function: Callable[[Floats], Floats], end: float) -> float:
    """From 0, by Simpson's rule, halving the panels that need it. Peaks are about 1 wide, or at the end."""
    count = min(math.ceil(end) + 1, _MOST_PANELS)
    width, total = end / count, 0.0
    starts, grid = np.arange(count) * width, function(np.linspace(0, end, 2 * count + 1))
    coarse = np.column_stack([grid[:-1:2], grid[1::2], grid[2::2]])
    for _ in range(40):
        fine = np.empty((len(starts), 5))
        fine[:, ::2] = coarse
        fine[:, 1::2] = function((starts[:, None] + [width / 4, 3 * width / 4]).ravel()).reshape(-1, 2)
        again = np.abs(fine @ [1, -4, 6, -4, 1]) * width / 12 > _TOLERANCE
        total += float((fine[~again] @ [7, 32, 12, 32, 7]).sum()) * width / 90
        if not again.any():
            break
        width /= 2
        starts, coarse = np.append(starts[again], starts[again] + width), np.vstack([fine[again, :3], fine[again, 2:]])
    return total
