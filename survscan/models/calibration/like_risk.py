"""A score's tail from the outcomes of people of like risk, which does not rest on the model being right.

Classes of people who are about equally likely to have the event, as far as the design can tell.
"""

import numpy as np

from survscan.arrays import FloatMatrix, Floats, Integers
from survscan.genotypes.calls import AnalysedPeople, HardCalls
from survscan.genotypes.coded_columns import GenotypeColumns
from survscan.models.calibration.genotype_groups import GenotypeGrouper, flattened
from survscan.models.regression.likelihood import CovariateProjection, Likelihood
from survscan.models.survival_data import SurvivalData
from survscan.stats.empirical_tails import LikeRiskResiduals
from survscan.stats.saddlepoint import ScoreGroups

_EFFECT_STEP = 0.75  # between the log hazard ratios for which residuals are tabulated
_MOST_STEPS = 4  # so that an `effect_index` from 0 to 4 stands for a hazard ratio from 1 to 20
_LEAST_SHARE = 0.1  # of a score that stays evidence, since the saddlepoint needs a side to be on
_LEAST_Z = 0.5  # a set takes the variance that gives a score its P, and one near 1 would swamp the other variants


class LikeRiskTail:
    """The null fit's residuals by class of risk. `classes` is in the order of the risk sets. Threads can share one.

    The score is the best statistic only against a small effect. Against a rare variant's large one it ignores how
    early the events came, and would lose a sixth of −log P. So a residual here is the person's log-likelihood ratio
    for about the carriers' own log hazard ratio b, divided by b. As b goes to 0, that is the martingale residual.
    """

    def __init__(self, projection: CovariateProjection, classes: Integers, sample: AnalysedPeople) -> None:
        self._at = projection.likelihood
        self._classes = classes
        self._sample = sample
        self._class_samples = [sample.subset(self._at.risk_sets.order[classes == k]) for k in range(classes.max() + 1)]
        self._residuals_by_effect: dict[int, LikeRiskResiduals] = {}
        self._groupers_by_effect: dict[int, GenotypeGrouper] = {}
        # A genotype with the score U has the part r U/r'r. This times U² is Σ H̃ᵢᵢg² − g'H̃g for that part.
        r = self._at.residuals
        in_model = r @ projection.covariance_times(r[:, None])[:, 0]
        self.lost_to_risk_sets = (projection.variances @ r**2 - in_model) / max(float(r @ r), 1e-9) ** 2

    def deviates(self, genotypes: GenotypeColumns | Floats, score: Floats, scale: Floats, effect: Floats) -> Floats:
        """The |z| for twice the tail on the observed side.

        genotypes: columns, or one centred value a person. The others have a value for each column: `scale` is its
        variance over the one that the draws give it, and `effect` is the carriers' log hazard ratio.
        """
        effect_indices = np.rint(effect / _EFFECT_STEP).clip(0, _MOST_STEPS).astype(np.int64)
        z = np.empty(len(score))
        for effect_index in np.unique(effect_indices).tolist():
            chosen = np.flatnonzero(effect_indices == effect_index)
            some = genotypes.take(chosen) if isinstance(genotypes, GenotypeColumns) else genotypes
            people, gain = self._grouped(some, effect_index)
            residuals = self._residuals(effect_index)
            side = np.sign(score[chosen])
            size = np.abs(score[chosen])
            # Where a wrong model gives the carriers' classes a mean residual, that part of the score is no evidence.
            evidence = size + side * (gain - residuals.mean_score(people))
            if not effect_index:  # nor does a mean of the other sign add any
                evidence = np.minimum(evidence, size)
            z[chosen] = residuals.calibrated_z(side * np.maximum(evidence, _LEAST_SHARE * size), scale[chosen], people)
        return np.maximum(z, _LEAST_Z)

    def _grouped(self, genotypes: GenotypeColumns | Floats, effect_index: int) -> tuple[ScoreGroups, Floats | float]:
        """The people at risk by class and genotype, and what this effect's residuals add to each column's score."""
        if not effect_index and isinstance(genotypes, GenotypeColumns) and isinstance(genotypes.calls, HardCalls):
            counts = np.hstack([genotypes.calls.people_by_code_among(each) for each in self._class_samples])
            values = np.tile(genotypes.centred, len(self._class_samples))
            return ScoreGroups(values, counts.astype(np.float64), np.zeros(values.shape)), 0.0
        grouper = self._grouper(effect_index)
        sums = grouper.of_columns(genotypes) if isinstance(genotypes, GenotypeColumns) else grouper.of_values(genotypes)
        mean = (sums.groups.values - sums.groups.centred)[:, 0]
        return sums.groups, flattened(sums.statistic_by_genotype).sum(axis=1) - mean * flattened(
            sums.statistic_sums
        ).sum(axis=1)

    def _residuals(self, effect_index: int) -> LikeRiskResiduals:
        if effect_index not in self._residuals_by_effect:
            residuals = _log_likelihood_ratios(self._at, effect_index)
            self._residuals_by_effect[effect_index] = LikeRiskResiduals(residuals, self._classes)
        return self._residuals_by_effect[effect_index]

    def _grouper(self, effect_index: int) -> GenotypeGrouper:
        """It counts the people at risk, and tracks what this effect's residuals add to the martingale ones."""
        if effect_index not in self._groupers_by_effect:
            in_data_order = self._at.risk_sets.in_data_order
            at_risk = in_data_order(np.ones(len(self._classes)))
            classes = in_data_order(self._classes.astype(np.float64)).astype(np.int64)
            added = in_data_order(_log_likelihood_ratios(self._at, effect_index) - self._at.residuals)
            no_chance = np.zeros(len(at_risk))
            self._groupers_by_effect[effect_index] = GenotypeGrouper(self._sample, classes, at_risk, no_chance, added)
        return self._groupers_by_effect[effect_index]


def _log_likelihood_ratios(at: Likelihood, effect_index: int) -> Floats:
    """Each person's, over b, if their log hazard alone rose by b: δ − (μ/p) log(1 + p(e^b − 1))/b."""
    if not effect_index:
        return at.residuals
    effect = effect_index * _EFFECT_STEP
    chance = at.chance_in_fits().clip(min=1e-12)
    return at.risk_sets.event - at.expected_events / chance * np.log1p(chance * np.expm1(effect)) / effect


_MOST_CLASSES = 8
_EVENTS_A_CLASS = 25
_PEOPLE_A_CLASS = 250
_LARGEST_LOG_RATIO = 8.0


def risk_classes(
    data: SurvivalData, at: Likelihood, design: FloatMatrix, predictor: Floats, part: Integers
) -> Integers:
    """Each person's class, counted from 0. People are in the order of the risk sets, and no class spans two parts."""
    risk = _expected_from_design(data, at, design, predictor)
    classes = np.empty(len(risk), np.int64)
    first = 0
    for people in (part == k for k in range(part.max() + 1)):
        classes[people] = first + _by_rising_risk(risk[people], int(at.risk_sets.event[people].sum()))
        first = classes[people].max() + 1
    return classes


def _by_rising_risk(risk: Floats, events: int) -> Integers:
    """Classes with equal sums of the risk's square root. People of the same risk are never parted.

    Equal numbers of people would lump together those who have most of the events, and equal numbers of events those
    who have few.
    """
    count = min(_MOST_CLASSES, events // _EVENTS_A_CLASS, len(risk) // _PEOPLE_A_CLASS)
    # Rounding error, which differs with the order of the people, must not part those of the same risk.
    levels, level = np.unique(np.log(risk).round(6), return_inverse=True)
    weights = np.bincount(level) * np.exp(levels / 2)
    middles = (weights.cumsum() - weights / 2) / weights.sum()
    return np.unique((count * middles).astype(np.int64), return_inverse=True)[1][level]


def _expected_from_design(data: SurvivalData, at: Likelihood, design: FloatMatrix, predictor: Floats) -> Floats:
    """The events that a person's stratum, covariates and entry time foretell, with no regard to their own exit.

    A stratum's events are first shared out by the hazard ratios. Covariates and entry also go with the length and
    the period of follow-up, so one Newton step of a Poisson regression of the expected events on them comes next.
    """
    sets = at.risk_sets
    stratum = np.unique(data.stratum[sets.order], return_inverse=True)[1]
    hazard_ratio = np.exp((predictor + sets.offset).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
    shared_out = hazard_ratio * (np.bincount(stratum, sets.event) / np.bincount(stratum, hazard_ratio))[stratum]
    columns = [*design.T]
    if data.has_entry:
        entry = data.entry[sets.order]
        columns.append(np.maximum(entry, entry[np.isfinite(entry)].min()) / max(np.abs(data.time).max(), 1e-300))
    if not columns:
        return shared_out
    totals = np.bincount(stratum, shared_out)
    centred = np.array([x - (np.bincount(stratum, shared_out * x) / totals)[stratum] for x in columns])
    information = (centred * shared_out) @ centred.T
    step = np.linalg.lstsq(information, centred @ (at.expected_events - shared_out), rcond=1e-9)[0]
    return shared_out * np.exp((step @ centred).clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
