"""Full Cox fits through the compiled kernel. Those beyond its running sums go the slow way."""

import math
import threading
from typing import Any

import numpy as np

from survscan.kernels.cox.cox_fits import VECTORS, fit_variants
from survscan.kernels.cox.partial_likelihood import EVENT_ROWS, ROWS
from survscan.models.cox.risk_sets import RiskSets
from survscan.models.regression.full_fits import FIRTH_TOLERANCE, Fitter, NullFit
from survscan.models.regression.full_fits_fits import Fits
from survscan.models.variant_terms import Terms


class CoxFitter(Fitter):
    def __init__(self, null: NullFit) -> None:
        super().__init__(null)
        sets, self._thread = null.risk_sets, threading.local()
        self._entries = np.append(np.arange(len(sets.order)), sets.leavers)
        cluster = self._entries if sets.cluster is None else sets.cluster[self._entries]
        self._clusters = int(cluster.max()) + 1
        people = sets.weight[self._entries], sets.offset[self._entries], cluster
        at, x = null.likelihood(sets, null.covariates @ null.start), null.covariates
        self._at_start = np.vstack([at.information(x), at.weights @ x**2])
        self._layout = (*people, sets.events, null.data.ties == "efron", *_running_sums(sets))

    def _fit_quickly(self, terms: Terms, free: int, firth: bool, fits: Fits) -> None:
        calls, count, sets = terms.calls, len(terms), self.null.risk_sets
        rows = sets.order[self._entries]
        columns = calls.rows, calls.starts, terms.values.reshape(count, -1), terms.factors.take(rows, axis=1)
        goal = terms.drop, free, firth, FIRTH_TOLERANCE if firth else sets.tolerance, self.null.least
        at_start = self._at_start[: 0 if terms.drop or firth else None]
        meat = np.empty((count, 0)) if fits.meat is None else fits.meat.reshape(count, -1)
        out = fits.coefficients, fits.log_likelihood, fits.states, fits.score, fits.information.reshape(count, -1), meat
        shares = np.empty((terms.width, 0 if fits.meat is None else self._clusters))
        work = self._workspace(fits.states.shape[1])
        arguments: tuple[Any, ...] = (
            *columns,
            *goal,
            at_start,
            *out,
            *work,
            shares,
            calls.sample.positions[rows],
            *self._layout,
        )
        fit_variants(*arguments)

    def _workspace(self, columns: int) -> tuple[Any, ...]:
        if getattr(self._thread, "columns", None) != columns:
            size, entries, events = 4 * math.ceil(columns / 4), len(self._entries), len(self.null.risk_sets.fraction)
            shapes = (size, entries), (size, events), (ROWS, entries), (EVENT_ROWS, events), (4, entries + 1)
            work = tuple(map(np.zeros, (*shapes, (3 * size + VECTORS, size))))
            for row, covariate in zip(work[0], self.null.covariates.T, strict=False):
                row[:] = covariate[self._entries]
            self._thread.columns, self._thread.work = columns, work
        return self._thread.work


def _running_sums(sets: RiskSets) -> tuple[Any, ...]:
    """The `layout` of `kernels.partial_likelihood`."""
    people, times = len(sets.order), np.arange(len(sets.joined))
    opening = np.maximum.accumulate(np.where(sets.restart[:-1], times, 0))  # the time at which each one's sums began
    first_person, first_leaver = np.append(0, sets.joined)[opening], sets.left[opening]
    keep = np.ones(people + len(sets.leavers) + 1)
    keep[first_person] = keep[people + first_leaver] = 0
    before = np.where(sets.joined - sets.tied > first_person, sets.joined - sets.tied, 0)
    gone = np.where(sets.left[1:] > first_leaver, people + sets.left[1:], 0)
    return keep[:-1], np.flatnonzero(sets.event), *(x.repeat(sets.tied) for x in (sets.joined, before, gone))
