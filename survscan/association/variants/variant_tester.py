"""Running one of the single-variant tests on blocks of variants.

Counting the events behind a sandwich variance, which is far too small where they are few.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from survscan.arrays import Floats
from survscan.association.variants.cox_snell_test import CoxSnellTest
from survscan.association.variants.effect_sizes import EffectEstimator
from survscan.association.variants.full_fit_tests import FullFits
from survscan.association.variants.score_test import ScoreTest
from survscan.association.variants.variant_results import Tail, VariantResults, VariantStatus
from survscan.choices import Coding
from survscan.genotypes.calls import AnalysedPeople, GenotypeBlock
from survscan.genotypes.coded_columns import CODE_IS_CALLED, values_by_code
from survscan.models.interfaces import EventModel, NullModel
from survscan.models.regression.regression_model import RegressionModel
from survscan.models.survival_data import SurvivalData
from survscan.models.variant_terms import InteractionCovariate, VariantTerms


class EventCells:
    """A cell is a genotype group, within a level of the interaction if that has levels."""

    def __init__(self, data: SurvivalData, sample: AnalysedPeople, modifiers: InteractionCovariate | None) -> None:
        levels = modifiers.levels if modifiers else None
        levels = np.zeros(sample.size, np.int64) if levels is None else levels
        weight = data.event * (1.0 if data.weight is None else data.weight / data.weight.max())
        self._by_level = [
            [sample.in_file_order((levels == level) * x) for x in (np.ones(sample.size), weight, weight**2)]
            for level in np.unique(levels)
        ]

    def fewest_events(self, terms: VariantTerms) -> Floats:
        """In any cell that has people. Weighted events count by Kish's effective number."""
        calls = terms.calls
        coded = (
            [values_by_code(calls, Coding.DOMINANT)]
            if terms.coding == Coding.ADDITIVE
            else [x.values for x in terms.coded]
        )
        groups = [values == 1 for values in coded]
        members = np.array([*groups, ~np.any(groups, axis=0)]) & CODE_IS_CALLED
        fewest = np.full(len(terms), np.inf)
        for level in self._by_level:
            people, events, squares = ((members * calls.sums_by_code(x)).sum(axis=2) for x in level)
            effective = np.round(events**2 / np.maximum(squares, 1e-300), 9)
            fewest = np.minimum(fewest, np.where(people > 0, effective, np.inf).min(axis=0))
        return fewest


FULL_FIT_TESTS = ("wald", "lrt", "firth")


@dataclass(frozen=True)
class VariantMethod:
    test: str = "score"
    tail: Tail = Tail.SADDLEPOINT  # of the score test, unless it has the sandwich variance
    coding: Coding = Coding.ADDITIVE
    missing: str = "mean"
    min_events: int = 5
    refit_below: float = 1e-5
    interaction: str | None = None
    ph_check: bool = False


class VariantTester:
    """A null model and a method. Threads can share one."""

    def __init__(
        self,
        model: NullModel,
        sample: AnalysedPeople,
        method: VariantMethod,
        modifiers: InteractionCovariate | None = None,
    ) -> None:
        self._method, self._modifiers, self._fits = method, modifiers, FullFits(model, method.ph_check)
        self._sandwich = method.test == "robust" or model.data.needs_sandwich
        self._cells = EventCells(model.data, sample, modifiers) if self._sandwich else None
        refits = method.refit_below and method.test not in FULL_FIT_TESTS and not model.data.ranked
        self._refit_below = math.log(method.refit_below) if refits else -math.inf
        self._test = self._choose(model, sample)
        self._estimator = None
        if method.test == "score" and method.tail == Tail.SADDLEPOINT and isinstance(model, EventModel):
            self._estimator = EffectEstimator(model, sample)

    def _choose(self, model: NullModel, sample: AnalysedPeople) -> Callable[[VariantTerms], VariantResults]:
        method = self._method
        if method.test == "wald":
            return self._fits.wald
        if method.test in FULL_FIT_TESTS:
            return partial(self._fits.likelihood_ratio, firth=method.test == "firth")
        if method.test == "cox-snell":
            assert isinstance(model, RegressionModel)
            return CoxSnellTest(model, sample, method.min_events)
        return ScoreTest(model, sample, Tail.NORMAL if self._sandwich else method.tail, self._sandwich, self._fits)

    def __call__(self, calls: GenotypeBlock) -> VariantResults:
        terms = VariantTerms.of(calls, self._method.coding, self._modifiers, self._method.missing == "drop")
        terms = self._fits.without_idle_products(terms)
        results, varying = VariantResults.empty(len(calls), terms.width), np.flatnonzero(terms.varies)
        results.status[:] = np.where(calls.people_called > 0, VariantStatus.MONOMORPHIC, VariantStatus.NO_CALLS)
        if len(varying):
            results.put(varying, self._test(terms.take(varying)))
        refitted = results.log_p < self._refit_below
        if self._estimator:
            self._estimator.improve(terms, results, ~refitted)
        if len(top := np.flatnonzero(refitted)):
            full = self._fits.estimates(terms.take(top))
            for name in ("beta", "se", "drift_log_p", "estimator", "status"):
                getattr(results, name)[top] = getattr(full, name)
        if self._cells:
            few = self._cells.fewest_events(terms) < self._method.min_events
            results.status[(results.status == VariantStatus.OK) & few] = VariantStatus.FEW_EVENTS
        return results
