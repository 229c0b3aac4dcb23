"""The like-risk tail: a score's tail from the outcomes of people of like risk, which does not rest on the model.

People are put in classes that are about equally likely to have the event, as far as the design can tell. The outcomes
stay as they are, and the genotypes are dealt at random within each class. That is the empirical cumulant generating
function of SPACox (Bi et al. 2020), by class.

The score is the best statistic only against a small effect. Against a rare variant's large one it ignores how early the
events came, and would lose a sixth of −log P. So a person's residual here is their log-likelihood ratio for about the
carriers' own log hazard ratio b, divided by b:

    δ − (μ/p) log(1 + p(e^b − 1))/b

δ is their event indicator, μ their expected events, and p the probability of their binomial count. As b goes to 0, this
is the martingale residual δ − μ.
"""

from typing import NamedTuple

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.genotype_groups import GenotypeGrouper, flatten_groups
from survscan.models.regression.likelihood import TINY, CovariateProjection, Likelihood
from survscan.models.survival_data import SurvivalData
from survscan.stats.empirical_tails import LikeRiskResiduals
from survscan.stats.saddlepoint import ScoreGroups

_EFFECT_STEP = 0.75  # residuals are tabulated for b = this × an effect index
_MAX_EFFECT_INDEX = 4  # so that the indices stand for hazard ratios from 1 to 20
_MIN_EVIDENCE_SHARE = 0.1  # of a score, which always stays, since the saddlepoint needs a side to be on
_MIN_Z = 0.5  # a set takes the variance that gives a score its P, and a P near 1 would swamp the other variants

_MAX_CLASSES = 8  # in a stratum group
_MIN_EVENTS_PER_CLASS = 25  # on average
_MIN_PEOPLE_PER_CLASS = 250  # on average
_MAX_LOG_RISK_RATIO = 8.0  # an outlying covariate moves the risk that sets a person's class no further than this


class _GroupedPeople(NamedTuple):
    """The people at risk by class and genotype, for some columns and one effect index."""

    groups: ScoreGroups  # its `expected` counts people
    score_change: Floats | float  # (columns,): what this effect's residuals add to the score of the martingale ones


class LikeRiskTail:
    """The null fit's residuals by class of risk, and the tails that they give. It is safe to share between threads.

    classes: (people,), in the order of the risk sets, from `risk_classes`.

    A genotype g with the score U has the part r U/r'r along the residuals r. For that part, Σ H̃ᵢᵢg² − g'H̃g is
    `variance_lost_to_risk_sets` × U².
    """

    def __init__(self, projection: CovariateProjection, classes: Integers, sample: AnalysedPeople) -> None:
        self._likelihood = projection.likelihood
        self._classes = classes
        self._sample = sample
        order = self._likelihood.risk_sets.order
        self._people_by_class = [sample.subset(order[classes == k]) for k in range(classes.max() + 1)]
        self._residuals_by_effect: dict[int, LikeRiskResiduals] = {}
        self._groupers_by_effect: dict[int, GenotypeGrouper] = {}

        residuals = self._likelihood.residuals
        independent_variance = projection.residual_variances @ residuals**2
        model_variance = residuals @ projection.adjusted_information_times(residuals[:, None])[:, 0]
        sum_of_squares = max(float(residuals @ residuals), 1e-9)
        self.variance_lost_to_risk_sets = (independent_variance - model_variance) / sum_of_squares**2

    def calibrated_z(
        self, genotypes: GenotypeColumns | Floats, score: Floats, variance_ratio: Floats, effect: Floats
    ) -> Floats:
        """For each column, the |z| for twice the tail on the observed side.

        genotypes: columns, or one column as a centred value for each person in the order of the data.
        score: (columns,), from the martingale residuals, and not divided by the kinship's factor.
        variance_ratio: (columns,), each score's variance over the one that the draws give it.
        effect: (columns,), the carriers' log hazard ratio b.
        """
        effect_indices = np.rint(effect / _EFFECT_STEP).clip(0, _MAX_EFFECT_INDEX).astype(np.int64)
        z = np.empty(len(score))
        for effect_index in np.unique(effect_indices).tolist():
            chosen = np.flatnonzero(effect_indices == effect_index)
            groups, score_change = self._group_people(take_columns(genotypes, chosen), effect_index)
            residuals = self._residuals(effect_index)
            side = np.sign(score[chosen])
            size = np.abs(score[chosen])
            # Where a wrong model gives the carriers' classes a mean residual, that part of the score is no evidence.
            evidence = size + side * (score_change - residuals.mean_score(groups))
            if effect_index == 0:  # nor does a mean of the other sign add any
                evidence = np.minimum(evidence, size)
            evidence = np.maximum(evidence, _MIN_EVIDENCE_SHARE * size)
            z[chosen] = residuals.calibrated_z(side * evidence, variance_ratio[chosen], groups)
        return np.maximum(z, _MIN_Z)

    def _group_people(self, genotypes: GenotypeColumns | Floats, effect_index: int) -> _GroupedPeople:
        if not isinstance(genotypes, GenotypeColumns):
            sums = self._grouper(effect_index).of_values(genotypes)
        elif effect_index == 0 and isinstance(genotypes.calls, HardCalls):
            # With the martingale residuals themselves there is nothing to sum, and counting calls is quicker.
            counts = np.hstack([genotypes.calls.people_by_code_among(people) for people in self._people_by_class])
            values = np.tile(genotypes.centred, len(self._people_by_class))
            groups = ScoreGroups(values, expected=counts.astype(np.float64), event_probability=np.zeros(values.shape))
            return _GroupedPeople(groups, score_change=0.0)
        else:
            sums = self._grouper(effect_index).of_columns(genotypes)
        # The change in the residuals does not sum to 0, so the genotype is centred again among the people at risk.
        mean_genotype = (sums.groups.values - sums.groups.centred)[:, 0]
        uncentred_change = flatten_groups(sums.statistic_by_genotype).sum(axis=1)
        total_change = flatten_groups(sums.statistic_sums).sum(axis=1)
        return _GroupedPeople(sums.groups, score_change=uncentred_change - mean_genotype * total_change)

    def _residuals(self, effect_index: int) -> LikeRiskResiduals:
        if effect_index not in self._residuals_by_effect:
            residuals = _likelihood_ratio_residuals(self._likelihood, effect_index)
            self._residuals_by_effect[effect_index] = LikeRiskResiduals(residuals, self._classes)
        return self._residuals_by_effect[effect_index]

    def _grouper(self, effect_index: int) -> GenotypeGrouper:
        """A grouper that counts people at risk, and sums what this effect's residuals add to the martingale ones."""
        if effect_index not in self._groupers_by_effect:
            risk_sets = self._likelihood.risk_sets
            change = _likelihood_ratio_residuals(self._likelihood, effect_index) - self._likelihood.residuals
            self._groupers_by_effect[effect_index] = GenotypeGrouper(
                self._sample,
                classes=risk_sets.labels_in_data_order(self._classes),
                expected=risk_sets.in_data_order(np.ones(len(self._classes))),
                event_probability=np.zeros(risk_sets.people_in_data),
                statistic=risk_sets.in_data_order(change),
            )
        return self._groupers_by_effect[effect_index]


def take_columns(genotypes: GenotypeColumns | Floats, chosen: Integers) -> GenotypeColumns | Floats:
    """The chosen ones of some columns. One column that is given as its values is returned as it is."""
    return genotypes.take(chosen) if isinstance(genotypes, GenotypeColumns) else genotypes


def _likelihood_ratio_residuals(likelihood: Likelihood, effect_index: int) -> Floats:
    """Each person's log-likelihood ratio if their log hazard alone rose by b, divided by b."""
    if effect_index == 0:
        return likelihood.residuals
    effect = effect_index * _EFFECT_STEP
    probability = likelihood.probability_with_baseline_refitted().clip(min=1e-12)
    trials = likelihood.expected_events / probability
    return likelihood.risk_sets.event - trials * np.log1p(probability * np.expm1(effect)) / effect


def risk_classes(
    data: SurvivalData, likelihood: Likelihood, design: FloatMatrix, predictor: Floats, stratum_group: Integers
) -> Integers:
    """Each person's class of risk, counted from 0. The arrays and the result are in the order of the risk sets.

    design: (people, covariates).
    predictor: (people,), the null fit's linear predictor, without the offset.
    stratum_group: (people,), as `VarianceFactor` has it. No class spans two of those.
    """
    risk = _events_foretold(data, likelihood, design, predictor)
    classes = np.empty(len(risk), np.int64)
    first_class = 0
    for group in range(stratum_group.max() + 1):
        members = stratum_group == group
        events = int(likelihood.risk_sets.event[members].sum())
        classes[members] = first_class + _classes_by_rising_risk(risk[members], events)
        first_class = classes[members].max() + 1
    return classes


def _classes_by_rising_risk(risk: Floats, events: int) -> Integers:
    """Classes with equal sums of the risk's square root. People of the same risk are never parted.

    Equal numbers of people would lump together those who have most of the events, and equal numbers of events those
    who have few.
    """
    class_count = min(_MAX_CLASSES, events // _MIN_EVENTS_PER_CLASS, len(risk) // _MIN_PEOPLE_PER_CLASS)
    # Rounding error, which differs with the order of the people, must not part those of the same risk.
    log_risks, risk_of_person = np.unique(np.log(risk).round(6), return_inverse=True)
    weights = np.bincount(risk_of_person) * np.exp(log_risks / 2)
    quantiles = (weights.cumsum() - weights / 2) / weights.sum()
    _, class_of_risk = np.unique((class_count * quantiles).astype(np.int64), return_inverse=True)
    return class_of_risk[risk_of_person]


def _events_foretold(data: SurvivalData, likelihood: Likelihood, design: FloatMatrix, predictor: Floats) -> Floats:
    """The events that a person's stratum, covariates and entry time foretell, with no regard to their own exit.

    A stratum's events are first shared out by the hazard ratios. Covariates and entry also go with the length and
    the period of follow-up, so one Newton step of a Poisson regression of the expected events on them comes next.
    """
    risk_sets = likelihood.risk_sets
    _, stratum = np.unique(data.stratum[risk_sets.order], return_inverse=True)
    hazard_ratio = _limited_exp(predictor + risk_sets.offset)
    baseline_by_stratum = np.bincount(stratum, risk_sets.event) / np.bincount(stratum, hazard_ratio)
    shared_out = hazard_ratio * baseline_by_stratum[stratum]

    regressors = list(design.T)
    if data.has_entry:
        entry = data.entry[risk_sets.order]
        earliest_entry = entry[np.isfinite(entry)].min()
        time_span = max(np.abs(data.time).max(), TINY)
        regressors.append(np.maximum(entry, earliest_entry) / time_span)
    if not regressors:
        return shared_out

    stratum_totals = np.bincount(stratum, shared_out)
    centred = np.empty((len(regressors), len(stratum)))
    for j, regressor in enumerate(regressors):
        stratum_means = np.bincount(stratum, shared_out * regressor) / stratum_totals
        centred[j] = regressor - stratum_means[stratum]
    information = (centred * shared_out) @ centred.T
    score = centred @ (likelihood.expected_events - shared_out)
    step = np.linalg.lstsq(information, score, rcond=1e-9)[0]
    return shared_out * _limited_exp(step @ centred)


def _limited_exp(log_ratio: Floats) -> Floats:
    return np.exp(log_ratio.clip(-_MAX_LOG_RISK_RATIO, _MAX_LOG_RISK_RATIO))
