from itertools import product

import numpy as np
import pytest
from scipy import stats

from survscan.stats.chi_square_mixtures import ChiSquareMixture, SquaredBinomialSum

SIZES, TRIALS, CHANCES = np.array([1.0, 0.3, 2.2, 0.01]), np.array([1, 25, 6, 40]), np.array([0.01, 0.05, 0.001, 0.2])


@pytest.mark.parametrize("x", [2, 11.5, 40, 150])
@pytest.mark.parametrize("normal", [0, 0.05, 2])
def test_against_every_outcome(x, normal):
    counts = np.array(list(product(*(range(n + 1) for n in TRIALS))))
    chances, sums = stats.binom.pmf(counts, TRIALS, CHANCES).prod(axis=1), (counts - TRIALS * CHANCES) ** 2 @ SIZES

    def tail(at):
        return chances @ (stats.chi2.sf((at - sums) / normal, 3) if normal else sums >= at)

    others = ChiSquareMixture.from_eigenvalues(np.full(3, normal * 1.0)) if normal else None
    got = np.exp(SquaredBinomialSum(SIZES, TRIALS, CHANCES).log_tail(x, others, -200))
    assert 0.95 * tail(1.01 * x) < got < 1.05 * tail(0.99 * x)
