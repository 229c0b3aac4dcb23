"""P'P, the risk sets' share of the information, as a few columns U with P'P = UU' + R. The rest R is never negative."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from survscan.arrays import FloatMatrix
from survscan.models.regression.likelihood import Likelihood

_ITERATIONS = 2
PROBES = 4


@dataclass(frozen=True)
class LowRank:
    """Rows are people, in the order of the risk sets."""

    columns: FloatMatrix  # U, from the greatest eigenvalue down
    probes: FloatMatrix  # random columns Z with the mean of ZZ' equal to R, so that |Z'g|² estimates g'Rg for any g

    @classmethod
    def of(cls, at: Likelihood, rank: int) -> Self:
        """U = P'Q, where the orthonormal Q nears the first eigenvectors of P diag(1/weights) P'."""
        events, weights = len(at.total_risk), np.maximum(at.weights, 1e-300)[:, None]
        basis = np.cos(np.pi * np.outer(np.arange(events) + 0.5, np.arange(rank)) / events)
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(at.means(at.spread(basis) / weights))[0]
        columns = at.spread(basis)
        columns = columns @ np.linalg.eigh(columns.T @ (columns / weights))[1][:, ::-1]
        noise = np.random.default_rng(0).normal(size=(events, PROBES)) / PROBES**0.5
        return cls(columns, at.spread(noise - basis @ (basis.T @ noise)))
