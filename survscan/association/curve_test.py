"""The Cramér-von Mises test of curves by genotype, with its semiparametric bootstrap (Leclerc 2016, chapter 2)."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Integers, Words
from survscan.association.permutation.random_draws import RandomDraws
from survscan.association.variants.variant_results import VariantStatus
from survscan.genotypes.calls import HardCalls
from survscan.genotypes.coded_columns import MISSING_CODE
from survscan.kernels.models.curve_distances import (
    build_guide_tables,
    cramer_von_mises_statistics,
    draw_bootstrap_outcomes,
)
from survscan.kernels.simd.tiles import aligned_empty
from survscan.models.curves.clayton_copula import HIGHEST_TAU, theta_of
from survscan.models.curves.curve_model import CurveModel

ENOUGH_EXCEEDANCES = 100  # exceedances, which give P to a tenth of itself
KEPT_DRAW_BYTES = 300_000_000  # bytes, for all endpoints together
MOST_CHECKS = 1000
_TAU_STEP = 0.02  # variants share the resamples of the nearest τ, in such steps from that of the pooled curve
_TIED = 1e-9
_ALIKE = 0.05  # the change in the null mean of K from which the people with a call get resamples of their own


@dataclass(frozen=True)
class CurveMethod:
    resamples: int = 10_000
    copula_check: bool = False
    seed: int = 1


@dataclass(frozen=True)
class CurveResults:
    """One row a variant, NaN where there is no answer."""

    distance: Floats
    tau: Floats
    resamples: Integers
    log_p: Floats
    status: Integers
    copula_check: FloatMatrix  # the standard error of τ, ξ, and the P of ξ


class CurveBootstrap(RandomDraws):
    """Each person's slot, from their own curve if there are `codes`, and else from the pooled one."""

    def __init__(
        self, model: CurveModel, tau: float, keys: Words, count: int, room: int = 0, codes: Bytes | None = None
    ) -> None:
        super().__init__(keys, count, room)
        codes = np.full(len(keys), MISSING_CODE, np.uint8) if codes is None else codes
        people, hazards = np.lexsort([keys, model.family]), model.hazards(codes, model.slots)
        hazards[:, -1] = np.inf
        member = np.arange(len(keys)) - np.searchsorted(model.family[people], model.family[people])
        guides = build_guide_tables(np.vstack([hazards, model.sampling[0]]))
        self._layout = keys, people, member, codes, hazards, *guides, theta_of(tau), *model.sampling

    @property
    def _chunk_size(self) -> int:
        """Most variants stop within a few hundred, and the rest of a chunk that is not kept is lost."""
        return super()._chunk_size if self._room else min(super()._chunk_size, 32)

    def _draw(self, numbers: range) -> IndexMatrix:
        out = np.empty((len(numbers), len(self._keys)), np.int32)
        draw_bootstrap_outcomes(*self._layout, numbers.start, np.empty(len(self._layout[-1]) + 1), out)
        return out


class _Tally:
    """One variant's K, and its resamples so far. One with no K does not count: the variant would have no test."""

    def __init__(self, model: CurveModel, codes: Bytes) -> None:
        self._model, self._codes, self._sizes = model, codes, np.bincount(codes, minlength=4).astype(np.float64)
        self.exceeded = self.drawn = 0
        self.distance = float(self._distances(model.slots[None], np.inf)[0])

    def add(self, slots: IndexMatrix) -> None:
        bar = self.distance * (1 - _TIED) - _TIED
        found = self._distances(slots, bar)
        self.exceeded += int((found >= bar).sum())
        self.drawn += int(np.isfinite(found).sum())

    @property
    def p(self) -> float:
        """Besag and Clifford (1991): both are exact p-values under this rule for stopping."""
        return (
            ENOUGH_EXCEEDANCES / self.drawn
            if self.exceeded == ENOUGH_EXCEEDANCES
            else (1 + self.exceeded) / (1 + self.drawn)
        )

    def _distances(self, slots: IndexMatrix, bar: float) -> Floats:
        cells, weights, out = self._model.slot_offsets, self._model.slot_weights, np.empty(len(slots))
        until, sums = (bar, ENOUGH_EXCEEDANCES - self.exceeded), aligned_empty((cells[-1] + 4,), np.float64)
        return out[: cramer_von_mises_statistics(self._codes, self._sizes, slots, cells, weights, *until, sums, out)]


class CurveTester:
    """Threads can share one, and `check` may raise to stop them."""

    def __init__(
        self,
        model: CurveModel,
        method: CurveMethod,
        keys: Words,
        room: int = 0,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._model, self._method, self._keys, self._check = model, method, keys, check
        self._centre = round(float(np.nan_to_num(model.tau)), 3)  # so that no draw turns on its last digits
        self._null_mean = model.null_mean(np.ones(len(keys), bool))
        self._usual = {step: self._bootstrap(step, room // 3) for step in (-1, 0, 1)}

    def __call__(self, calls: HardCalls) -> CurveResults:
        count, model, haploid = len(calls), self._model, calls.haploid_counts[:, 1]
        mixed = (haploid > 0) & (haploid < calls.people_called)  # the groups would differ in sex
        (distance, tau), check = np.full((2, count), np.nan), np.full((count, 3), np.nan)
        tallies, by_step = dict[int, _Tally](), defaultdict(list)
        for v in np.flatnonzero(calls.varies & ~mixed).tolist():
            codes = calls.codes(v)
            tau[v] = (
                model.pairwise_likelihood(codes, model.slots).estimate_tau(self._centre)
                if len(model.relative_pairs.correlation)
                else np.nan
            )
            if self._method.copula_check and not np.isnan(tau[v]):
                check[v] = self._check_copula(codes, tau[v])
            tally, called = _Tally(model, codes), codes != MISSING_CODE
            distance[v] = tally.distance
            if np.isnan(tally.distance):
                continue
            if called.all() or abs(model.null_mean(called) - self._null_mean) <= _ALIKE * self._null_mean:
                by_step[round(float(np.nan_to_num(tau[v] - self._centre)) / _TAU_STEP)].append(tally)
            else:
                own = model.of_people(called)
                tally, own_tau = _Tally(own, codes[called]), round(float(np.nan_to_num(tau[v])), 3)
                self._resample([tally], CurveBootstrap(own, own_tau, self._keys[called], self._method.resamples))
            tallies[v] = tally
        for step, going in by_step.items():
            self._resample(going, self._usual.get(step) or self._bootstrap(step, 0))

        drawn, log_p = np.zeros(count, np.int64), np.full(count, np.nan)
        for v, tally in tallies.items():
            drawn[v], log_p[v] = tally.drawn, math.log(tally.p)
        reasons = [~np.isnan(distance), calls.people_called == 0, ~calls.varies, mixed]
        words = [VariantStatus.OK, VariantStatus.NO_CALLS, VariantStatus.MONOMORPHIC, VariantStatus.MIXED_PLOIDY]
        return CurveResults(distance, tau, drawn, log_p, np.select(reasons, words, VariantStatus.FEW_EVENTS), check)

    def _resample(self, going: list[_Tally], draws: CurveBootstrap) -> None:
        for _, slots in draws:
            for tally in going:
                self._check()
                tally.add(slots)
            if not (going := [tally for tally in going if tally.exceeded < ENOUGH_EXCEEDANCES]):
                return

    def _bootstrap(self, step: int, room: int) -> CurveBootstrap:
        tau = min(max(self._centre + step * _TAU_STEP, 0), HIGHEST_TAU)
        return CurveBootstrap(self._model, tau, self._keys, self._method.resamples, room)

    def _check_copula(self, codes: Bytes, tau: float) -> tuple[float, float, float]:
        """From samples that keep the genotypes' own curves, under Clayton's copula (sections 2.5.2 and 2.7)."""
        model, fits = self._model, []
        for _, chunk in CurveBootstrap(
            model, round(tau, 3), self._keys, min(self._method.resamples, MOST_CHECKS), 0, codes
        ):
            for pairs in (model.pairwise_likelihood(codes, slots) for slots in chunk):
                self._check()
                if not np.isnan(own := pairs.estimate_tau(tau)):
                    fits.append((own, pairs.estimate_xi(own)))
        xi = model.pairwise_likelihood(codes, model.slots).estimate_xi(tau)
        if len(fits) < 2:
            return np.nan, xi, np.nan
        taus, xis = np.array(fits).T
        return float(taus.std(ddof=1)), xi, (1 + int((xis >= xi).sum())) / (1 + len(xis))
