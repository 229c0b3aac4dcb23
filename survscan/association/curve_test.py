"""The Cramér-von Mises test of curves by genotype, with its semiparametric bootstrap (Leclerc 2016, chapter 2).

With S_g the weighted Kaplan-Meier curve of the m_g people who have g copies, and S that of all of them,

    K = Σₜ Σ_g m_g (S_g(t) − S(t))² × (the drop of S at t)

A resample keeps the families and the genotypes, and draws new outcomes from the pooled curve and a Clayton copula with
Kendall's τ. Outcomes are slots, and genotypes are codes, as `models.curves.curve_model` defines them.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survscan.arrays import Bytes, Flags, FloatMatrix, Floats, IndexMatrix, Integers, Words
from survscan.association.permutation.random_draws import RandomDraws
from survscan.association.variants.variant_results import VariantStatus
from survscan.genotypes.calls import HardCalls
from survscan.genotypes.plink_codes import MISSING_CODE
from survscan.kernels.models.curve_distances import (
    build_guide_tables,
    cramer_von_mises_statistics,
    draw_bootstrap_outcomes,
)
from survscan.kernels.simd.tiles import aligned_empty
from survscan.models.curves.clayton_copula import MAX_TAU, theta_from_tau
from survscan.models.curves.curve_model import CurveModel

ENOUGH_EXCEEDANCES = 100  # resampling stops at this many, which give P to a tenth of itself
KEPT_DRAW_BYTES = 300_000_000  # of resamples that are kept for later variants, for all endpoints together
_MAX_CHECK_SAMPLES = 1000  # for the copula check of one variant
_TAU_STEP = 0.02  # variants share the resamples of the nearest τ, in such steps from that of the pooled curve
_TIE_TOLERANCE = 1e-9  # relative and absolute: a resample's K that is this close counts as reaching the observed one
# The relative change in the null mean of K from which the people with a call get resamples of their own.
_MAX_NULL_MEAN_CHANGE = 0.05
# Most variants stop within a few hundred resamples, and the rest of a chunk that is not kept is lost.
_UNKEPT_CHUNK_SIZE = 32


@dataclass(frozen=True)
class CurveMethod:
    """The options of the test. The fields' names are recorded in sidecars."""

    resamples: int = 10_000  # the most that a variant gets
    copula_check: bool = False
    seed: int = 1


class CopulaCheck(NamedTuple):
    """How well Clayton's copula fits at one variant."""

    tau_se: float  # the standard deviation of τ over the bootstrap samples
    xi: float  # the second parameter of a wider copula, which is 1 under Clayton's
    xi_p: float  # the share of samples with as great a ξ, counting the observed one


@dataclass(frozen=True)
class CurveResults:
    """The tests of a block of variants. Arrays are (variants,), with NaN where there is no answer."""

    distance: Floats  # K
    tau: Floats
    resamples: Integers  # those that counted towards P
    log_p: Floats  # the natural logarithm
    status: Integers  # of `VariantStatus`
    copula_check: FloatMatrix  # (variants, 3): a `CopulaCheck` in each row


class CurveBootstrap(RandomDraws):
    """Resamples of each person's slot, in chunks that are (resamples, people).

    Onsets follow Clayton's copula with this `tau`. They come from the curve of each person's genotype if there are
    `codes`, (people,), and otherwise from the pooled curve. `keys`, (people,), seed each person's draws. There are
    `count` resamples, of which up to `room` bytes are kept.
    """

    def __init__(
        self, model: CurveModel, tau: float, keys: Words, count: int, room: int = 0, codes: Bytes | None = None
    ) -> None:
        super().__init__(keys, count, room)
        self._codes = np.full(len(keys), MISSING_CODE, np.uint8) if codes is None else codes
        self._people_by_family = np.lexsort([keys, model.family])
        family = model.family[self._people_by_family]
        self._place_in_family = np.arange(len(keys)) - np.searchsorted(family, family)
        self._hazards = model.cumulative_hazards(self._codes, model.slots)
        self._hazards[:, -1] = np.inf  # any onset that is left falls beyond follow-up
        self._sampling = model.sampling_chances
        self._guides, self._guide_scales = build_guide_tables(
            np.vstack([self._hazards, self._sampling.sampled_censored])
        )
        self._theta = theta_from_tau(tau)

    @property
    def _chunk_size(self) -> int:
        return super()._chunk_size if self._room else min(super()._chunk_size, _UNKEPT_CHUNK_SIZE)

    def _draw(self, numbers: range) -> IndexMatrix:
        sampling = self._sampling
        scratch = np.empty(len(sampling.envelope_heights) + 1)
        slots = np.empty((len(numbers), len(self._keys)), np.int32)
        draw_bootstrap_outcomes(
            self._keys,
            self._people_by_family,
            self._place_in_family,
            self._codes,
            self._hazards,
            self._guides,
            self._guide_scales,
            self._theta,
            sampling.sampled_censored,
            sampling.sampled,
            sampling.envelope_starts,
            sampling.envelope_heights,
            numbers.start,
            scratch,
            slots,
        )
        return slots


class _SequentialTest:
    """One variant's K, and the count of its resamples so far.

    A resample with no K is not counted, because a variant with such outcomes would have had no test.
    """

    def __init__(self, model: CurveModel, codes: Bytes) -> None:
        self._model = model
        self._codes = codes
        self._people_by_code = np.bincount(codes, minlength=4).astype(np.float64)
        self.exceedances = 0
        self.resamples = 0
        self.distance = float(self._distances(model.slots[None], threshold=np.inf)[0])

    def add_resamples(self, slots: IndexMatrix) -> None:
        """Count these resamples, (resamples, people), up to the one that brings enough exceedances."""
        threshold = self.distance * (1 - _TIE_TOLERANCE) - _TIE_TOLERANCE
        distances = self._distances(slots, threshold)
        self.exceedances += int((distances >= threshold).sum())
        self.resamples += int(np.isfinite(distances).sum())

    @property
    def p_value(self) -> float:
        """Besag and Clifford (1991): both forms are exact p-values under this rule for stopping."""
        if self.exceedances == ENOUGH_EXCEEDANCES:
            return ENOUGH_EXCEEDANCES / self.resamples
        return (1 + self.exceedances) / (1 + self.resamples)

    def _distances(self, slots: IndexMatrix, threshold: float) -> Floats:
        """K for each row of `slots`, until enough of them have reached the threshold."""
        offsets = self._model.slot_offsets
        wanted = ENOUGH_EXCEEDANCES - self.exceedances
        scratch = aligned_empty((offsets[-1] + 4,), np.float64)
        distances = np.empty(len(slots))
        computed = cramer_von_mises_statistics(
            self._codes,
            self._people_by_code,
            slots,
            offsets,
            self._model.slot_weights,
            threshold,
            wanted,
            scratch,
            distances,
        )
        return distances[:computed]


class CurveTester:
    """Tests blocks of variants. It is safe to share between threads.

    `keys`, (people,), seed each person's draws, and up to `room` bytes of resamples are kept for later blocks. `check`
    is called often, and may raise to stop the work.
    """

    def __init__(
        self,
        model: CurveModel,
        method: CurveMethod,
        keys: Words,
        room: int = 0,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._model = model
        self._method = method
        self._keys = keys
        self._check_for_stop = check
        self._pooled_tau = _rounded_tau(model.tau)
        self._null_mean = model.null_mean(np.ones(len(keys), bool))
        # Most variants have a τ within one step of the pooled one, so only those resamples are kept.
        self._kept_bootstraps = {step: self._shared_bootstrap(step, room // 3) for step in (-1, 0, 1)}

    def __call__(self, calls: HardCalls) -> CurveResults:
        count = len(calls)
        haploid = calls.haploid_calls
        mixed_ploidy = (haploid > 0) & (haploid < calls.people_called)  # the groups would differ in sex
        distance = np.full(count, np.nan)
        tau = np.full(count, np.nan)
        copula_check = np.full((count, len(CopulaCheck._fields)), np.nan)
        tests: dict[int, _SequentialTest] = {}
        tests_by_tau_step: dict[int, list[_SequentialTest]] = defaultdict(list)
        for variant in np.flatnonzero(calls.varies & ~mixed_ploidy).tolist():
            codes = calls.codes(variant)
            tau[variant] = self._estimate_tau(codes)
            if self._method.copula_check and not np.isnan(tau[variant]):
                copula_check[variant] = self._check_copula(codes, tau[variant])
            test = _SequentialTest(self._model, codes)
            distance[variant] = test.distance
            if np.isnan(test.distance):
                continue
            called = codes != MISSING_CODE
            if self._can_share_resamples(called):
                tau_step = round(float(np.nan_to_num(tau[variant] - self._pooled_tau)) / _TAU_STEP)
                tests_by_tau_step[tau_step].append(test)
                tests[variant] = test
            else:
                tests[variant] = self._test_among_called(codes, called, tau[variant])
        for tau_step, sharing in tests_by_tau_step.items():
            self._resample(sharing, self._kept_bootstraps.get(tau_step) or self._shared_bootstrap(tau_step, room=0))

        resamples = np.zeros(count, np.int64)
        log_p = np.full(count, np.nan)
        for variant, test in tests.items():
            resamples[variant] = test.resamples
            log_p[variant] = math.log(test.p_value)
        status = np.select(
            [~np.isnan(distance), calls.people_called == 0, ~calls.varies, mixed_ploidy],
            [VariantStatus.OK, VariantStatus.NO_CALLS, VariantStatus.MONOMORPHIC, VariantStatus.MIXED_PLOIDY],
            default=VariantStatus.FEW_EVENTS,
        )
        return CurveResults(
            distance=distance, tau=tau, resamples=resamples, log_p=log_p, status=status, copula_check=copula_check
        )

    def _estimate_tau(self, codes: Bytes) -> float:
        """Kendall's τ with each person on the curve of their own genotype; NaN if there are no relatives."""
        model = self._model
        if not len(model.relative_pairs.correlation):
            return np.nan
        return model.pairwise_likelihood(codes, model.slots).estimate_tau(self._pooled_tau)

    def _can_share_resamples(self, called: Flags) -> bool:
        """Whether the people with a call have outcomes like everyone's. They do not if calls are missing by outcome."""
        if called.all():
            return True
        return abs(self._model.null_mean(called) - self._null_mean) <= _MAX_NULL_MEAN_CHANGE * self._null_mean

    def _test_among_called(self, codes: Bytes, called: Flags, tau: float) -> _SequentialTest:
        """Run one variant's test on resamples of its own, from the people with a call."""
        model = self._model.of_people(called)
        test = _SequentialTest(model, codes[called])
        self._resample([test], CurveBootstrap(model, _rounded_tau(tau), self._keys[called], self._method.resamples))
        return test

    def _shared_bootstrap(self, tau_step: int, room: int) -> CurveBootstrap:
        """The resamples for the τ that is so many steps from the pooled one."""
        tau = min(max(self._pooled_tau + tau_step * _TAU_STEP, 0), MAX_TAU)
        return CurveBootstrap(self._model, tau, self._keys, self._method.resamples, room)

    def _resample(self, tests: list[_SequentialTest], bootstrap: CurveBootstrap) -> None:
        """Give each test resamples until it has enough exceedances, or there are no more."""
        unfinished = tests
        for _, slots in bootstrap:
            for test in unfinished:
                self._check_for_stop()
                test.add_resamples(slots)
            unfinished = [test for test in unfinished if test.exceedances < ENOUGH_EXCEEDANCES]
            if not unfinished:
                return

    def _check_copula(self, codes: Bytes, tau: float) -> CopulaCheck:
        """Fit samples that keep the genotypes' own curves, under Clayton's copula (sections 2.5.2 and 2.7)."""
        model = self._model
        count = min(self._method.resamples, _MAX_CHECK_SAMPLES)
        sample_taus = []
        sample_xis = []
        for _, chunk in CurveBootstrap(model, round(tau, 3), self._keys, count, codes=codes):
            for slots in chunk:
                likelihood = model.pairwise_likelihood(codes, slots)
                self._check_for_stop()
                sample_tau = likelihood.estimate_tau(tau)
                if not np.isnan(sample_tau):
                    sample_taus.append(sample_tau)
                    sample_xis.append(likelihood.estimate_xi(sample_tau))
        xi = model.pairwise_likelihood(codes, model.slots).estimate_xi(tau)
        if len(sample_taus) < 2:
            return CopulaCheck(tau_se=np.nan, xi=xi, xi_p=np.nan)
        exceedances = sum(sample_xi >= xi for sample_xi in sample_xis)
        return CopulaCheck(
            tau_se=float(np.std(sample_taus, ddof=1)), xi=xi, xi_p=(1 + exceedances) / (1 + len(sample_xis))
        )


def _rounded_tau(tau: float) -> float:
    """A τ to draw from: 0 in place of NaN, and rounded so that no draw turns on its last digits."""
    return round(float(np.nan_to_num(tau)), 3)
