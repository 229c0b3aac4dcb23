"""The scores of a set's columns with their covariance, under the Cox and proportional odds models.

In the symbols of `regression.likelihood`, where r holds the Cox model's martingale residuals, genotype columns G have

    U = G'r        Σ = G'HG − G'HX (X'HX)⁻¹ X'HG = G' diag(w) G − G'P'PG − G'C'CG

Here w holds the information weights, which are the Cox model's expected events, and not the weights of variants.

The robust covariance is instead the sum, over people or clusters, of the products of their efficient scores. Those are
the score residuals of G, after its regression on the covariates X is taken away.
"""

from functools import cached_property

import numpy as np

from survscan.arrays import Flags, FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople
from survscan.genotypes.coded_columns import DosageColumns, GenotypeColumns
from survscan.kernels.genotypes.column_sums import add_carrier_products, add_semiseparable_products, list_carrier_keys
from survscan.models.interfaces import JointScores
from survscan.models.regression.likelihood import CovariateProjection, Likelihood
from survscan.models.scores.score_passes import MOST_CELLS, CovarianceSums, covariance_by_products

SPARSE_UP_TO = 0.15  # the share of non-zero genotypes beyond which matrix products are faster than sums over carriers
_PEOPLE_PER_WORD = 32  # of the mask of analysed people

# The columns of the table that `CarrierSums` multiplies genotypes by. The covariates' C' comes last.
_RESIDUAL = 0
_WEIGHT = 1
_FIRST_COVARIATE = 2


class LikelihoodSetScorer:
    """Scores columns that are tested together, in float64. It is safe to share between threads.

    Rare hard calls go through their carriers, and others through matrix products. The scores and their covariances
    come divided by the kinship's factor. `robust` asks for the robust covariance beside the model's.
    """

    def __init__(
        self, projection: CovariateProjection, sample: AnalysedPeople, kinship_factor: float, robust: bool
    ) -> None:
        self._projection = projection
        self._sample = sample
        self._kinship_factor = kinship_factor
        self._robust = robust
        self._positions = sample.positions[projection.likelihood.risk_sets.order]

    def __call__(self, columns: GenotypeColumns) -> JointScores:
        if self._suits_carrier_sums(columns):
            score, information, magnitude = self._carrier_sums(columns)
        else:
            score, information, magnitude = covariance_by_products(columns, self._positions, self._model_factors)
        informative = self._projection.is_informative(information.diagonal(), magnitude)
        information /= self._kinship_factor
        covariance = information
        if self._robust:
            covariance = covariance_by_products(columns, self._positions, self._robust_factors).covariance
            covariance /= self._kinship_factor
            informative &= covariance.diagonal() > 0
        return JointScores(
            score=score / self._kinship_factor,
            information=information,
            covariance=covariance,
            informative=informative,
            score_unit=self._kinship_factor,
        )

    def _suits_carrier_sums(self, columns: GenotypeColumns) -> bool:
        """Sums over carriers need hard calls that are rare, and risks that suit plain running sums."""
        if not self._projection.suits_float32 or isinstance(columns, DosageColumns):
            return False
        most_nonzero = min(SPARSE_UP_TO * len(columns) * self._sample.size, 2 * MOST_CELLS)
        return columns.nonzero_count <= most_nonzero

    @cached_property
    def _carrier_sums(self) -> "CarrierSums":
        return CarrierSums(self._projection, self._sample)

    def _model_factors(self, genotypes: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        """U, and the factors √w G, PG and CG of Σ. It overwrites `genotypes`."""
        likelihood = self._projection.likelihood
        score = likelihood.residuals @ genotypes
        risk_set_means = likelihood.risk_set_means(genotypes)
        covariate_products = self._projection.covariate_rows @ genotypes
        genotypes *= np.sqrt(likelihood.information_weights)[:, None]
        return score, [genotypes, risk_set_means, covariate_products]

    def _robust_factors(self, genotypes: FloatMatrix) -> tuple[Floats, list[FloatMatrix]]:
        """U, and the one factor of the robust covariance: each cluster's efficient scores."""
        likelihood = self._projection.likelihood
        score = likelihood.residuals @ genotypes
        return score, [likelihood.risk_sets.by_cluster(self._projection.efficient_scores(genotypes))]


class CarrierSums:
    """U and Σ for rare hard calls, in time that grows with their carriers and not with the people.

    The columns need no centring, since the residuals, and each row of H, sum to 0. So only the carriers count.

    A person has an entry for joining the risk set, and a leaver has a second one for leaving it, with the opposite
    sign. Entries are sorted by time, and within a time as leavers, the censored, and then events. In that order, H is a
    sum of a few semiseparable matrices, whose products with G the kernel finds by running sums.
    """

    def __init__(self, projection: CovariateProjection, sample: AnalysedPeople) -> None:
        likelihood = projection.likelihood
        risk_sets = likelihood.risk_sets
        leaver_count = len(risk_sets.leavers)

        # For each entry: its person, its time, and whether it is for joining.
        person = np.append(risk_sets.leavers, np.arange(len(risk_sets.order)))
        time = np.append(risk_sets.leave_time[risk_sets.leavers], risk_sets.join_time)
        order = np.argsort(time, kind="stable")
        person = person[order]
        time = time[order]
        joins = order >= leaver_count

        # By position in the genotype file, a row of the entries for joining and one of those for leaving; −1 for none.
        self._people_mask = sample.people_mask
        self._entries = np.full((2 if leaver_count else 1, _PEOPLE_PER_WORD * len(self._people_mask)), -1)
        self._entries[np.where(joins, 0, 1), sample.positions[risk_sets.order[person]]] = np.arange(len(person))

        by_person = [likelihood.residuals, likelihood.information_weights, projection.covariate_rows.T]
        self._table = np.ascontiguousarray(np.column_stack(by_person)[person])
        self._table[~joins] = 0
        self._parts_of_information = _semiseparable_parts(likelihood, person, time, joins)

    def __call__(self, columns: GenotypeColumns) -> CovarianceSums:
        """U and Σ. The `magnitude` is Σ wg, which is about the size of the terms that a variance is left from."""
        count = len(columns)
        keys = self._sorted_carrier_keys(columns)
        products = np.zeros((count, self._table.shape[1]))
        add_carrier_products(keys, columns.values, self._table, products)

        half = np.zeros((count, count))  # G'HG is this plus its transpose
        for part in self._parts_of_information:
            running_sums = np.zeros(count)
            touched_columns = np.empty(count, np.int64)
            add_semiseparable_products(keys, columns.values, part, running_sums, touched_columns, half)
        covariance = half + half.T
        covariate_products = products[:, _FIRST_COVARIATE:]
        covariance -= np.matmul(covariate_products, covariate_products.T, out=half)  # which saves a third such matrix
        return CovarianceSums(score=products[:, _RESIDUAL], covariance=covariance, magnitude=products[:, _WEIGHT])

    def _sorted_carrier_keys(self, columns: GenotypeColumns) -> Integers:
        """A key for each entry of each genotype that is not 0, in the order of the entries."""
        calls = columns.calls
        keys = np.empty(columns.nonzero_count * len(self._entries) + 1, np.int64)  # the kernel needs one to spare
        scratch = np.empty((_PEOPLE_PER_WORD + 1) * len(self._people_mask), np.int64)
        count = list_carrier_keys(
            calls.rows, calls.row_starts, columns.values, self._people_mask, self._entries, scratch, keys
        )
        keys = keys[:count]
        keys.sort()
        return keys


def _semiseparable_parts(likelihood: Likelihood, person: Integers, time: Integers, joins: Flags) -> list[FloatMatrix]:
    """H over the entries of `CarrierSums`, as the matrices M that `add_semiseparable_products` takes.

    Each is (entries, 3), with the columns segment, lead and trail. For entries e ≤ f of one segment,
    M[e, f] = lead[e] × trail[f], and between segments it is 0.
    """
    risk_sets = likelihood.risk_sets
    c0, c1, c2 = likelihood.tie_sums()
    signed_risk = np.where(joins, likelihood.risk[person], -likelihood.risk[person])
    has_event = joins & risk_sets.event[person]

    # diag(w), for which each person is a segment.
    diagonal = np.column_stack([person, joins, likelihood.information_weights[person]])

    # −P'P. Two people share the times from when the later one joins, so their element is the product of their risks
    # and of Σ c₀ over those times, less Efron's discount if the later one has the event.
    shared_times = risk_sets.sum_over_earlier_times(c0)[time] - np.where(has_event, c1[time], 0)
    risk_set_term = np.column_stack([risk_sets.segment[time], signed_risk, -signed_risk * shared_times])
    if not c2.any():
        return [diagonal, risk_set_term]

    # Two tied events are both discounted. For that, each time is a segment.
    tied_risk = np.where(has_event & (c2[time] > 0), signed_risk, 0)
    second_discount = np.column_stack([time, tied_risk, signed_risk * (c1 - c2)[time]])
    return [diagonal, risk_set_term, second_discount]
