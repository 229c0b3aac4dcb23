"""The Cramér-von Mises test of curves by genotype, with its semiparametric bootstrap (Leclerc 2016, chapter 2)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Bytes, FloatMatrix, Floats, IndexMatrix, Integers, Words
from survscan.association.draws import Draws
from survscan.association.results import Status
from survscan.calls import HardCalls
from survscan.columns import MISSING
from survscan.kernels.curves import curve_distances, draw_slots
from survscan.models.clayton import HIGHEST_TAU, theta_of
from survscan.models.curves import CurveModel

ENOUGH = 100  # exceedances, which give P to a tenth of itself
KEPT_DRAWS = 300_000_000  # bytes, for all endpoints together
MOST_CHECKS = 1000
_TAU_STEP = 0.02  # variants share the resamples of the nearest τ, in such steps from that of the pooled curve
_TIED = 1e-9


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
    check: FloatMatrix  # the standard error of τ, ξ, and the P of ξ


class Bootstrap(Draws):
    """Each person's slot, from their own curve if there are `codes`, and else from the pooled one."""

    def __init__(
        self, model: CurveModel, tau: float, keys: Words, count: int, room: int = 0, codes: Bytes | None = None
    ) -> None:
        super().__init__(keys, count, room)
        codes = np.full(len(keys), MISSING, np.uint8) if codes is None else codes
        people, hazards = np.lexsort([keys, model.family]), model.hazards(codes, model.slots)
        hazards[:, -1] = np.inf
        member = np.arange(len(keys)) - np.searchsorted(model.family[people], model.family[people])
        self._layout = keys, people, member, codes, hazards, theta_of(tau), *model.sampling

    def _draw(self, numbers: range) -> IndexMatrix:
        out = np.empty((len(numbers), len(self._keys)), np.int32)
        draw_slots(*self._layout, numbers.start, np.empty(len(self._layout[-1]) + 1), out)
        return out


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
        self._usual = {step: self._bootstrap(step, room // 3) for step in (-1, 0, 1)}

    def __call__(self, calls: HardCalls) -> CurveResults:
        count, model, sizes = len(calls), self._model, calls.people_by_code.astype(np.float64)
        (distance, tau), check = np.full((2, count), np.nan), np.full((count, 3), np.nan)
        codes = {v: calls.codes(v) for v in np.flatnonzero(calls.varies).tolist()}
        for v, own in codes.items():
            distance[v] = self._distances(own, sizes[v], model.slots[None], np.inf, 1)[0]
            tau[v] = model.pairs(own, model.slots).tau(self._centre) if len(model.related.value) else np.nan
            if self._method.copula_check and not np.isnan(tau[v]):
                check[v] = self._check_copula(own, tau[v])

        tested, (exceeded, drawn) = ~np.isnan(distance), np.zeros((2, count), np.int64)
        steps = np.rint(np.nan_to_num(tau - self._centre) / _TAU_STEP).astype(np.int64)
        for step in np.unique(steps[tested]).tolist():
            going = np.flatnonzero(tested & (steps == step))
            for _, slots in self._usual.get(step) or self._bootstrap(step, 0):
                for v in going.tolist():
                    self._check()
                    bar = distance[v] * (1 - _TIED) - _TIED
                    found = self._distances(codes[v], sizes[v], slots, bar, ENOUGH - exceeded[v])
                    exceeded[v] += np.count_nonzero(found >= bar)
                    drawn[v] += len(found)
                if not len(going := going[exceeded[going] < ENOUGH]):
                    break
        # Besag and Clifford (1991): both are exact p-values under this rule for stopping.
        p = np.where(exceeded == ENOUGH, ENOUGH / drawn.clip(min=1), (1 + exceeded) / (1 + drawn))
        reasons = [tested, calls.called == 0, ~calls.varies], [Status.OK, Status.NO_CALLS, Status.MONOMORPHIC]
        status = np.select(*reasons, Status.FEW_EVENTS)
        return CurveResults(distance, tau, drawn, np.where(tested, np.log(p), np.nan), status, check)

    def _bootstrap(self, step: int, room: int) -> Bootstrap:
        tau = min(max(self._centre + step * _TAU_STEP, 0), HIGHEST_TAU)
        return Bootstrap(self._model, tau, self._keys, self._method.resamples, room)

    def _distances(self, codes: Bytes, sizes: Floats, slots: IndexMatrix, bar: float, wanted: int) -> Floats:
        cells, weights, out = self._model.cells, self._model.weights, np.empty(len(slots))
        return out[: curve_distances(codes, sizes, slots, cells, weights, bar, wanted, np.empty(cells[-1] + 4), out)]

    def _check_copula(self, codes: Bytes, tau: float) -> tuple[float, float, float]:
        """From samples that keep the genotypes' own curves, under Clayton's copula (sections 2.5.2 and 2.7)."""
        model, fits = self._model, []
        for _, chunk in Bootstrap(model, round(tau, 3), self._keys, min(self._method.resamples, MOST_CHECKS), 0, codes):
            for pairs in (model.pairs(codes, slots) for slots in chunk):
                self._check()
                if not np.isnan(own := pairs.tau(tau)):
                    fits.append((own, pairs.xi(own)))
        xi = model.pairs(codes, model.slots).xi(tau)
        if len(fits) < 2:
            return np.nan, xi, np.nan
        taus, xis = np.array(fits).T
        return float(taus.std(ddof=1)), xi, (1 + int((xis >= xi).sum())) / (1 + len(xis))
