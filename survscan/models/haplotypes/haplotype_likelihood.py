"""The likelihood of equation 2.6, and its observed information with the baseline profiled out.

The pairs of a pattern, gathered by their effect, and the derivatives of those cells' chances.

The parameters here are each haplotype's log frequency, as if they need not add up to 1, and then ρ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from survscan.arrays import FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.kernels.models.haplotype_mixture import add_hazard_curvature_product, mixture_log_likelihood
from survscan.models.haplotypes.follow_up import FollowUp
from survscan.models.haplotypes.phasing import Pairs, Phased, TooLargeError, frequencies_of


@dataclass(frozen=True)
class Effects:
    """How haplotypes make terms. A group adds a value to one term: by one copy, or else by two."""

    group: Integers  # of each haplotype
    terms: IntegerMatrix  # by group, and by copies less 1
    values: FloatMatrix
    count: int  # of the terms

    @classmethod
    def none(cls, haplotypes: int) -> "Effects":
        return cls(np.zeros(haplotypes, np.int64), np.zeros((1, 2), np.int64), np.zeros((1, 2)), 0)


class Cells:
    def __init__(self, pairs: Pairs, effects: Effects) -> None:
        self.pairs, groups, haplotypes = pairs, len(effects.terms), len(pairs.haplotypes)
        low, high = np.sort(effects.group[np.array([pairs.first, pairs.second])], axis=0)
        kinds, self.kind_of_pair = np.unique(low * groups + high, return_inverse=True)
        cells, self.of_pair = np.unique(pairs.pattern * len(kinds) + self.kind_of_pair, return_inverse=True)
        self.kind, self.first = cells % len(kinds), _starts(cells // len(kinds))

        sides = np.column_stack(np.divmod(kinds, groups))
        same = (sides[:, :1] == sides[:, 1:]).astype(np.int64)
        self.terms, self.values = effects.terms[sides, same], effects.values[sides, same] / (1 + same)
        self.design = np.zeros((len(kinds), max(effects.count, 1)))  # a row a kind
        np.add.at(self.design, (np.arange(len(kinds))[:, None], self.terms), self.values)
        self.design = self.design[:, : effects.count]

        # A pair's chance depends on three parameters.
        self.size = haplotypes + 1
        self.touched = np.array([pairs.first, pairs.second, np.full(len(pairs), haplotypes)])
        entries, self.entry_of = np.unique((self.of_pair * self.size + self.touched).ravel(), return_inverse=True)
        self.parameter, self.first_entry = entries % self.size, _starts(entries // self.size)


class CellChances:
    def __init__(self, cells: Cells, frequency: Floats, rho: float) -> None:
        self._cells = cells
        apart, identical = cells.pairs.parts(frequency)
        totals = np.bincount(cells.of_pair, (1 - rho) * apart + rho * identical)
        self.logarithms: Floats = np.log(totals)
        apart, identical = np.array([apart, identical]) / totals[cells.of_pair]
        self._apart = apart
        self._slopes = np.array([(1 - rho) * apart + rho * identical, (1 - rho) * apart, identical - apart])
        self.entries: Floats = np.bincount(cells.entry_of, self._slopes.ravel()).astype(np.float64)

    def slopes_by_kind(self, weights: Floats) -> FloatMatrix:
        """The derivatives of the cells' log chances, in weighted sums with a row a kind."""
        cells = self._cells
        places, slopes = cells.kind_of_pair * cells.size + cells.touched, self._slopes * weights[cells.of_pair]
        sums = np.bincount(places.ravel(), slopes.ravel(), len(cells.design) * cells.size)
        return sums.reshape(-1, cells.size).astype(np.float64)

    def curvature(self, weights: Floats) -> FloatMatrix:
        """The weighted sum of each cell's second derivatives, over its chance."""
        cells, (either, apart, by_rho), zero = self._cells, self._slopes, np.zeros(len(self._apart))
        table = np.array([[either, apart, by_rho], [apart, apart, -self._apart], [by_rho, -self._apart, zero]])
        places = cells.touched[:, None] * cells.size + cells.touched
        sums = np.bincount(places.ravel(), (table * weights[cells.of_pair]).ravel(), cells.size**2)
        return sums.reshape(cells.size, cells.size).astype(np.float64)


def _starts(owners: Integers) -> Integers:
    return np.append(0, np.bincount(owners).cumsum())


MAX_ROWS_TIMES_PARAMETERS = 50_000_000  # rows times parameters
_MOST_SWEEPS, _SOLVED = 200, 1e-20


class Mixture:
    """θ is the coefficients of the covariates; those of each term times each modifier; log π plus a constant; and ρ."""

    def __init__(self, follow_up: FollowUp, phased: Phased, effects: Effects, modifiers: FloatMatrix) -> None:
        self.follow_up, self.phased, self.modifiers = follow_up, phased, modifiers
        covariates, terms = follow_up.covariates.shape[1], effects.count * modifiers.shape[1]
        self.covariates, self.terms = slice(0, covariates), slice(covariates, covariates + terms)
        self.frequencies, self.size = slice(self.terms.stop, -1), self.terms.stop + len(phased.frequency) + 1
        if len(modifiers) * self.size > MAX_ROWS_TIMES_PARAMETERS:
            raise TooLargeError
        self.cells = Cells(phased.pairs, effects)
        self.scratch = int(np.diff(self.cells.first).max()), 3 + int(np.diff(follow_up.first_row).max())


@dataclass(frozen=True)
class Profile:
    """Newton's equations for θ, and how the log jumps then move: by `own`, less `response` times the step."""

    score: Floats
    information: FloatMatrix
    own: Floats
    response: FloatMatrix
    gain: float  # twice what `own` would add
    exact: bool  # or else the jumps are far from their best


class Point:
    """Call it with numpy's warnings off: a step too far gives a `value` that is not finite."""

    def __init__(self, mixture: Mixture, theta: Floats, log_jumps: Floats) -> None:
        self.mixture, self.theta, self.log_jumps = mixture, theta, log_jumps
        study, cells, width = mixture.follow_up, mixture.cells, mixture.modifiers.shape[1]
        self.frequency = frequencies_of(theta[mixture.frequencies])
        self._chances = CellChances(cells, self.frequency, theta[-1])
        predictor = study.covariates @ theta[mixture.covariates] + study.offset
        self._risk, self._jumps = np.exp(predictor), np.exp(log_jumps)[:, None]
        self._hazard = study.followed(self._risk, self._jumps)

        rows, own = len(predictor), mixture.size - mixture.terms.start
        self._scores, self._cross = np.zeros((len(study.event), own)), np.zeros((rows, own))
        self._slope, self._curvature = np.zeros((rows, 1)), np.zeros((np.diff(study.first_row) ** 2).sum())
        self._cell_sums = np.zeros((len(cells.kind), width + 1))
        self._kind_sums = np.zeros((len(cells.design), width**2))
        effects = cells.design @ theta[mixture.terms].reshape(-1, width)
        arguments: tuple[Any, ...] = (
            *(study.first_row, study.event, self._hazard[:, 0], mixture.modifiers),
            *(study.transformation.power, study.transformation.scale, mixture.phased.pattern),
            *(cells.first, cells.kind, self._chances.logarithms, cells.terms, cells.values, effects),
            *(cells.first_entry, cells.parameter + own - cells.size, self._chances.entries),
            *(np.empty(mixture.scratch), np.empty((2, width)), self._scores, self._slope[:, 0], self._curvature),
            *(self._cross, self._cell_sums, self._kind_sums),
        )
        self.value = float(
            mixture_log_likelihood(*arguments) + predictor[study.ends].sum() + log_jumps.sum() + study.tie_correction
        )

    @cached_property
    def profile(self) -> Profile:
        study, x = self.mixture.follow_up, self.mixture.follow_up.covariates
        by_covariate, expected = x * self._hazard, self._slope * self._hazard
        moved = self._curved(by_covariate) + self._slope * x  # how each row's slope, times its risk, moves with them
        by_row = np.hstack([self._slope, moved, self._cross])
        top = by_covariate.T @ by_row[:, 1:]
        hessian = np.vstack([top, np.hstack([top[:, x.shape[1] :].T, self._hessian()])])
        score = np.append((expected[:, 0] + study.ends) @ x, self._scores.sum(axis=0))

        sides = self._jumps * study.at_risk(self._risk, by_row)
        diagonal = np.maximum(-sides[:, :1], 1)  # which are equal at the maximum
        sides[:, 0] += 1
        solved, exact = self._solve(diagonal, sides)
        products = sides.T @ solved
        profiled = score + products[0, 1:], -hessian - (products[1:, 1:] + products[1:, 1:].T) / 2
        return Profile(*self._constrained(*profiled, -solved[:, 1:], solved[:, 0]), float(products[0, 0]), exact)

    def frequency_scores(self) -> FloatMatrix:
        """Each person's, whose mean is 0 at any covariates if the haplotypes are independent of those."""
        scores = self._scores[:, -1 - len(self.frequency) : -1]
        return scores - scores.sum(axis=1, keepdims=True) * self.frequency

    def _hessian(self) -> FloatMatrix:
        """By the terms and the frequencies."""
        design, width = self.mixture.cells.design, self.mixture.modifiers.shape[1]
        terms, sums = design.shape[1] * width, self._kind_sums.reshape(-1, width, width)
        hessian = -self._scores.T @ self._scores
        hessian[terms:, terms:] += self._chances.curvature(self._cell_sums[:, -1])
        for a in range(width if terms else 0):
            mixed = design.T @ self._chances.slopes_by_kind(self._cell_sums[:, a])
            hessian[a:terms:width, terms:] += mixed
            hessian[terms:, a:terms:width] += mixed.T
            for b in range(width):
                hessian[a:terms:width, b:terms:width] += design.T * sums[:, a, b] @ design
        return hessian

    def _constrained(
        self, score: Floats, information: FloatMatrix, response: FloatMatrix, own: Floats
    ) -> tuple[Floats, FloatMatrix, Floats, FloatMatrix]:
        """By the chain rule, for frequencies that add up to 1."""
        logs, frequency = self.mixture.frequencies, self.frequency
        chain = np.eye(len(score))
        chain[logs, logs] -= frequency
        information = chain.T @ information @ chain
        copies = self._scores[:, -1 - len(frequency) : -1].sum()
        information[logs, logs] += copies * (np.diag(frequency) - np.outer(frequency, frequency))
        return score @ chain, information, own, response @ chain

    def _curved(self, values: FloatMatrix) -> FloatMatrix:
        out = np.zeros(values.shape)
        add_hazard_curvature_product(
            self.mixture.follow_up.first_row, self._curvature, np.ascontiguousarray(values), out
        )
        return out

    def _solve(self, diagonal: FloatMatrix, sides: FloatMatrix) -> tuple[FloatMatrix, bool]:
        """The jumps' information, by conjugate gradients. Its diagonal alone is EM's step, and what we fall back on."""
        study, solved, left = self.mixture.follow_up, np.zeros(sides.shape), sides.copy()
        direction = sides / diagonal
        sizes = first = (left * direction).sum(axis=0)
        for _ in range(_MOST_SWEEPS):
            if not (going := sizes > _SOLVED * first + 1e-100).any():
                return solved, True
            moved = self._curved(study.followed(self._risk, self._jumps * direction))
            image = diagonal * direction - self._jumps * study.at_risk(self._risk, moved)
            bends = np.where(going, (direction * image).sum(axis=0), np.inf)
            if not (bends > 0).all():
                break
            solved += sizes / bends * direction
            left -= sizes / bends * image
            before, sizes = sizes, (left * left / diagonal).sum(axis=0)
            direction = left / diagonal + sizes / np.where(going, before, np.inf) * direction
        return sides / diagonal, False
