"""Running one of the single-variant tests on blocks of variants.

`VariantTester` does what all the tests share. It codes the genotypes, sets aside the variants that do not vary, refits
the strongest hits in full, and marks the rows whose sandwich variance rests on few events. docs/variant-tests.md
describes the tests.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from survscan.arrays import FlagMatrix, Floats
from survscan.association.variants.cox_snell_test import CoxSnellTest
from survscan.association.variants.effect_sizes import EffectEstimator
from survscan.association.variants.full_fit_tests import FullFitTests
from survscan.association.variants.score_test import ScoreTest
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.choices import Coding
from survscan.errors import UsageError, quoted
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import values_by_code
from survscan.genotypes.plink_codes import CODE_IS_CALLED
from survscan.models.interfaces import EventModel, NullModel
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate, VariantTerms

FULL_FIT_TESTS = ("wald", "lrt", "firth")  # the tests that fit every variant in full
_EVENT_COUNT_DECIMALS = 9  # so that rounding error cannot put a whole number of events below a limit


@dataclass(frozen=True)
class VariantMethod:
    """Which single-variant test to run, and how. The names of the fields are stored in sidecars.

    test: score, robust, cox-snell, or one of `FULL_FIT_TESTS`.
    tail: that of the score test, unless it has the sandwich variance.
    missing: mean, to give a missing call the variant's mean, or drop, to leave the person out.
    min_events: the fewest events that a genotype group needs, under the Cox-Snell test or a sandwich variance.
    refit_below: a variant with a P below this gets the estimates of a full fit. At 0, none does.
    interaction: the name of the covariate whose product with the variant is tested.
    ph_check: whether each full fit also gets a test of proportional hazards.
    """

    test: str = "score"
    tail: Tail = Tail.SADDLEPOINT
    coding: Coding = Coding.ADDITIVE
    missing: str = "mean"
    min_events: int = 5
    refit_below: float = 1e-5
    interaction: str | None = None
    ph_check: bool = False


class VariantTester:
    """Tests blocks of variants against one null model. It is safe to share between threads.

    `sample` places the model's people in the genotype file. The last argument has the values of the covariate that
    the method names for an interaction, if it names one.
    """

    def __init__(
        self,
        model: NullModel,
        sample: AnalysedPeople,
        method: VariantMethod,
        interaction: InteractionCovariate | None = None,
    ) -> None:
        if interaction and model.data.relatedness and len(interaction.rows) > 1:
            raise UsageError(
                f"--interaction {quoted(method.interaction)} has {len(interaction.rows) + 1} levels, and with "
                "--kinship it can have only two, since relatives make the scores of several products dependent. "
                "Give a column of 0 and 1, or use --cluster with --test robust."
            )
        self._method = method
        self._interaction = interaction
        self._full_fits = FullFitTests(model, check_proportional_hazards=method.ph_check)
        self._sandwich = method.test == "robust" or model.data.needs_sandwich
        self._event_counter = _EventCounter(model.data, sample, interaction) if self._sandwich else None
        refits = method.refit_below and method.test not in FULL_FIT_TESTS and not model.data.ranked
        self._refit_below_log_p = math.log(method.refit_below) if refits else -math.inf
        self._test = self._choose_test(model, sample)
        self._effect_estimator = None
        if method.test == "score" and method.tail == Tail.SADDLEPOINT and isinstance(model, EventModel):
            self._effect_estimator = EffectEstimator(model, sample)

    def __call__(self, calls: GenotypeBlock) -> VariantResults:
        """Test every variant in a block, whose calls are counted among the tester's people."""
        drop_missing = self._method.missing == "drop"
        terms = VariantTerms.of(calls, self._method.coding, self._interaction, drop_missing)
        terms = self._full_fits.without_uninformative_products(terms)

        results = VariantResults.empty(len(calls), terms.width)
        results.status[:] = np.where(calls.people_called > 0, VariantStatus.MONOMORPHIC, VariantStatus.NO_CALLS)
        varying = np.flatnonzero(terms.varies)
        if len(varying):
            results.put(varying, self._test(terms.take(varying)))

        needs_refit = results.log_p < self._refit_below_log_p
        if self._effect_estimator:
            self._effect_estimator.improve(terms, results, wanted=~needs_refit)
        hits = np.flatnonzero(needs_refit)
        if len(hits):
            results.put_estimates(hits, self._full_fits.estimates(terms.take(hits)))

        product = self._full_fits.fitter.product_kinship(terms) if self._interaction else None
        if product:  # these two rest on both scores. With two degrees of freedom, log P is −χ²/2.
            results.joint_log_p[:] /= product.dependence_bound
            results.se[:, 0] *= math.sqrt(product.dependence_bound)

        if self._event_counter:
            few_events = self._event_counter.fewest_events(terms) < self._method.min_events
            results.status[(results.status == VariantStatus.OK) & few_events] = VariantStatus.FEW_EVENTS
        return results

    def _choose_test(self, model: NullModel, sample: AnalysedPeople) -> Callable[[VariantTerms], VariantResults]:
        method = self._method
        if method.test == "wald":
            return self._full_fits.wald
        if method.test in FULL_FIT_TESTS:
            return partial(self._full_fits.likelihood_ratio, firth=method.test == "firth")
        if method.test == "cox-snell":
            assert isinstance(model, RegressionModel)
            return CoxSnellTest(model, sample, method.min_events)
        tail = Tail.NORMAL if self._sandwich else method.tail
        return ScoreTest(model, sample, tail=tail, sandwich=self._sandwich, full_fits=self._full_fits)


class _LevelWeights(NamedTuple):
    """A value for each person, in the order of the file. It is 0 outside one level of the interaction."""

    people: Floats  # 1
    events: Floats  # the sampling weight of someone with an event
    squared_events: Floats  # the square of that


class _EventCounter:
    """Counts the events behind a sandwich variance, which is far too small where they are few.

    They are counted in cells. A cell is a genotype group, within a level of the interaction if that has levels.
    """

    def __init__(self, data: SurvivalData, sample: AnalysedPeople, interaction: InteractionCovariate | None) -> None:
        levels = interaction.levels if interaction else None
        if levels is None:
            levels = np.zeros(sample.size, np.int64)
        weight = 1.0 if data.weight is None else data.weight / data.weight.max()
        events = data.event * weight
        self._levels = []
        for level in np.unique(levels):
            in_level = (levels == level).astype(np.float64)
            self._levels.append(
                _LevelWeights(
                    people=sample.in_file_order(in_level),
                    events=sample.in_file_order(in_level * events),
                    squared_events=sample.in_file_order(in_level * events**2),
                )
            )

    def fewest_events(self, terms: VariantTerms) -> Floats:
        """For each variant, the fewest events in any cell that has people.

        Events with the weights w count by Kish's effective number, (Σw)²/Σw².
        """
        in_group = _genotype_groups(terms)

        def sum_by_group(values: Floats) -> Floats:
            return (in_group * terms.calls.sums_by_code(values)).sum(axis=2)

        fewest = np.full(len(terms), np.inf)
        for level in self._levels:
            has_people = sum_by_group(level.people) > 0
            effective = sum_by_group(level.events) ** 2 / np.maximum(sum_by_group(level.squared_events), 1e-300)
            effective = np.round(effective, _EVENT_COUNT_DECIMALS)
            fewest = np.minimum(fewest, np.where(has_people, effective, np.inf).min(axis=0))
        return fewest


def _genotype_groups(terms: VariantTerms) -> FlagMatrix:
    """Which calls are in each group: (groups, variants, codes).

    The carriers of each coded column are a group, and the other people with a call are the last.
    """
    if terms.coding == Coding.ADDITIVE:
        carriers = [values_by_code(terms.calls, Coding.DOMINANT) == 1]
    else:
        carriers = [columns.values == 1 for columns in terms.coded]
    others = ~np.any(carriers, axis=0)
    return np.array([*carriers, others]) & CODE_IS_CALLED
