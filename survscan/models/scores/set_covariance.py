"""The scores of many columns with their covariance, Σ = G'HG − G'HX (X'HX)⁻¹ X'HG, or its robust estimate.

The scores and covariance of rare variants, in time that grows with their carriers and not with the people.
"""

from functools import cached_property

import numpy as np

from survscan.arrays import FloatMatrix, Floats
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import DosageColumns, GenotypeColumns
from survscan.kernels.genotypes.column_sums import add_carrier_products, add_semiseparable_products, list_carrier_keys
from survscan.models.interfaces import JointScores
from survscan.models.regression.likelihood import CovariateProjection, Likelihood
from survscan.models.scores.score_passes import MOST_CELLS, products


class CarrierSums:
    """H as a sum of `add_semiseparable_products`'s chains. A person has an entry on joining the risk set, and one on leaving it.

    Two people share the times from when the later one joins, so their element of P'P is the product of their risks
    and of Σ c₀ over those times. Leaving enters with the opposite sign.
    """

    def __init__(self, at: Likelihood, projection: FloatMatrix, sample: AnalysedPeople) -> None:
        sets, people = at.risk_sets, len(at.risk)
        person = np.append(sets.leavers, np.arange(people))
        time = np.append(sets.leave_time[sets.leavers], sets.join_time)
        order = np.argsort(time, kind="stable")  # within a time: leavers, the censored, events
        person, time, joins = person[order], time[order], order >= len(sets.leavers)

        self._mask = sample.people_mask
        self._entries = np.full((2 if len(sets.leavers) else 1, 32 * len(self._mask)), -1)
        self._entries[1 - joins, sample.positions[sets.order[person]]] = np.arange(len(person))
        self._rows = np.ascontiguousarray(np.column_stack([at.residuals, at.weights, projection.T])[person])
        self._rows[~joins] = 0

        c0, c1, c2 = (at.tie_terms() * [1, -0.5, 1]).T
        risk, event = np.where(joins, 1, -1) * at.risk[person], joins & sets.event[person]
        segment = sets.restart[:-1].cumsum()
        shared = sets.sum_over_earlier_times(c0)[time] - event * c1[time]
        self._chains = [
            np.column_stack([person, joins, at.weights[person]]),
            np.column_stack([segment[time], risk, -risk * shared]),
        ]
        if c2.any():  # two tied events are both discounted
            self._chains.append(np.column_stack([time, risk * (event & (c2[time] > 0)), risk * (c1 - c2)[time]]))

    def __call__(self, columns: GenotypeColumns) -> tuple[Floats, FloatMatrix, Floats]:
        """U, its covariance, and Σ weights × g, which is about the size of the terms that a variance is left from."""
        count, values, calls = len(columns), columns.values, columns.calls
        keys = np.empty(columns.nonzero_count * len(self._entries) + 1, np.int64)
        places = np.empty(33 * len(self._mask), np.int64)
        keys = keys[: list_carrier_keys(calls.rows, calls.row_starts, values, self._mask, self._entries, places, keys)]
        keys.sort()
        sums, half = np.zeros((count, self._rows.shape[1])), np.zeros((count, count))
        add_carrier_products(keys, values, self._rows, sums)
        for chain in self._chains:
            add_semiseparable_products(keys, values, chain, np.zeros(count), np.empty(count, np.int64), half)
        covariance = half + half.T
        covariance -= np.matmul(sums[:, 2:], sums[:, 2:].T, out=half)
        return sums[:, 0], covariance, sums[:, 1]


SPARSE_UP_TO = 0.15  # the share of non-zero genotypes at which matrix products become faster


class LikelihoodSetScorer:
    """Rare hard calls go through their carriers, and others through matrix products, in float64."""

    def __init__(self, projection: CovariateProjection, sample: AnalysedPeople, inflation: float, robust: bool) -> None:
        self._projection, self._sample, self._inflation, self._robust = projection, sample, inflation, robust
        self._positions = sample.positions[projection.likelihood.risk_sets.order]

    def __call__(self, columns: GenotypeColumns) -> JointScores:
        room = min(SPARSE_UP_TO * len(columns) * self._sample.size, 2 * MOST_CELLS)
        if self._projection.moderate and not isinstance(columns, DosageColumns) and columns.nonzero_count <= room:
            score, information, size = self._carriers(columns)
        else:
            score, information, size = products(columns, self._positions, self._model_factors)
        informative = self._projection.leaves_something(information.diagonal(), size)
        information /= self._inflation
        covariance = information
        if self._robust:  # the sum over people of the products of their efficient scores
            covariance = products(columns, self._positions, self._robust_factors)[1] / self._inflation
            informative &= covariance.diagonal() > 0
        return JointScores(score / self._inflation, information, covariance, informative, self._inflation)

    @cached_property
    def _carriers(self) -> CarrierSums:
        return CarrierSums(self._projection.likelihood, self._projection.rows, self._sample)

    def _model_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        at = self._projection.likelihood
        score, explained = at.residuals @ g, [at.risk_set_means(g), self._projection.rows @ g]
        g *= np.sqrt(at.weights)[:, None]
        return score, [g, *explained]

    def _robust_factors(self, g: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        at = self._projection.likelihood
        return at.residuals @ g, [at.risk_sets.by_cluster(self._projection.efficient_scores(g))]
