"""Full Cox fits, variant by variant, by the steps of `models.newton`. `partial_likelihood` describes the arrays."""

import math
from typing import Any

from survscan.arrays import FloatMatrix, Floats, GenotypeRows, IntegerMatrix, Integers
from survscan.kernels.cox.cholesky import INFINITE, factorise, newton_step, profile, residual_on_covariates
from survscan.kernels.cox.partial_likelihood import (
    CHANGE,
    PREDICTOR,
    SLOPE,
    WEIGHT,
    add_penalty_slope,
    copy_point,
    count_events,
    evaluate,
    information_times,
    score_residuals,
    whole_information,
)
from survscan.kernels.genotypes.column_sums import value_at
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.vectors import add, combine, dot, fill

SCRATCH_VECTORS = 6

_MOST_EVALUATIONS = 300
_NEAR, _MOST_REUSES = 1.0, 5  # how far the predictor may move, and how often, before all information is found anew
_STILL = 3e-6  # a change of the predictor that leaves six digits of the information
_GROWING = 0.01  # the least by which a step towards infinity changes it


@kernel
def fit_cox_variants(
    packed: GenotypeRows,
    starts: Integers,
    values: FloatMatrix,
    factors: FloatMatrix,
    drop: bool,
    free: int,
    firth: bool,
    tolerance: float,
    least: float,
    at_start: FloatMatrix,
    coefficients: FloatMatrix,
    log_likelihood: Floats,
    states: IntegerMatrix,
    score: FloatMatrix,
    information: FloatMatrix,
    meat: FloatMatrix,
    design: FloatMatrix,
    means: FloatMatrix,
    rows: FloatMatrix,
    by_event: FloatMatrix,
    sums: FloatMatrix,
    small: FloatMatrix,
    shares: FloatMatrix,
    positions: Integers,
    weight: Floats,
    offset: Floats,
    cluster: Integers,
    events: Integers,
    efron: bool,
    keep: Floats,
    dead: Integers,
    last: Integers,
    before: Integers,
    gone: Integers,
) -> None:
    """Fit the covariates and the first `free` of each variant's k columns, from the start in `coefficients`.

    Column a of variant v is factors[a] × the `value_at` values[v, 4a:]. With `drop`, people with no call are left out.
    at_start: the covariates' information at the start and then a row of their sizes, or else no rows.
    states: (variants, all columns). score: (variants, k); information, meat: (variants, k²), all with the covariates
    profiled out. The meat is that of the sandwich, and is left alone unless `shares`, (k, clusters), has room.
    `design` holds the covariates already. small: (3 len(design) + VECTORS, len(design)), scratch.
    A fit that fails has NaN for its log-likelihood.
    """
    work, layout = (design, means, rows, by_event, sums), (keep, dead, last, before, gone)
    k, count, size = len(factors), coefficients.shape[1], len(design)
    matrices, vectors = (small[:size], small[size : 2 * size], small[2 * size : 3 * size]), small[3 * size :]
    start = math.nan
    for v in range(len(starts)):
        _decode(packed[starts[v] :], values[v], factors, positions, weight, drop, design[count - k :], rows[WEIGHT])
        if drop or v == 0:
            count_events(rows, by_event, dead, events, efron)
            start = _start(work, layout, offset, coefficients[v], vectors[0])
        copy_point(work, drop or v == 0)  # unless people are left out, all variants start from one point
        goal = (count - k, count - k + free, firth, tolerance, least, at_start)
        log_likelihood[v] = _climb(work, layout, matrices, vectors, start, goal, coefficients[v], states[v])
        if math.isnan(log_likelihood[v]):
            continue
        profile(matrices, vectors[1, :count], vectors[3], score[v], information[v])
        for a in range(k if shares.shape[1] else 0):
            residual_on_covariates(matrices, count - k, count - k + a, vectors[0])
            score_residuals(work, layout, events, vectors[0], cluster, shares[a])
            for b in range(a + 1):
                meat[v, a * k + b] = meat[v, b * k + a] = dot(shares[a], shares[b])


@helper
def _decode(
    row: GenotypeRows,
    values: Floats,
    factors: FloatMatrix,
    positions: Integers,
    weight: Floats,
    drop: bool,
    columns: FloatMatrix,
    kept: Floats,
) -> None:
    for a in range(len(factors)):
        column, factor, value = columns[a], factors[a], values[4 * a :]
        for i in range(len(positions)):
            own, missing = value_at(row, 0, positions[i], value)
            column[i], kept[i] = own * factor[i], 0.0 if drop & missing else weight[i]


@helper
def _start(work: Any, layout: Any, offset: Floats, beta: Floats, padded: Floats) -> float:
    fill(padded, 0.0)
    add(padded[: len(beta)], beta, 1.0)
    combine(padded, work[0], work[2][PREDICTOR])
    add(work[2][PREDICTOR], offset, 1.0)
    return evaluate(work, layout)


@helper
def _climb(
    work: Any,
    layout: Any,
    matrices: Any,
    vectors: FloatMatrix,
    start: float,
    goal: Any,
    beta: Floats,
    states: Integers,
) -> float:
    """The greatest log-likelihood. The work arrays stay at the last point, a negligible step short of `beta`."""
    design, rows, (covariates, free, firth, tolerance, least, at_start) = work[0], work[2], goal
    step, score, sizes, white_score = vectors[0], vectors[1], vectors[2], vectors[3]
    predictor, change = rows[PREDICTOR], rows[CHANGE]
    best, gain, length, settled = -math.inf, 0.0, 0.0, False
    moved = 0.0 if len(at_start) else math.inf  # since the covariates' information was found
    if len(at_start):
        _begin(at_start, matrices, sizes)
    for attempt in range(_MOST_EVALUATIONS):
        value = evaluate(work, layout) if attempt else start
        if math.isfinite(value):
            if firth or moved > _NEAR or attempt > _MOST_REUSES:
                whole_information(work, layout, len(beta), matrices[0], sizes)
                moved = 0.0
            else:
                _renew_own_rows(work, layout, matrices, vectors, covariates, len(beta))
            penalty = factorise(matrices, sizes, least, covariates, attempt == 0, states)
            value += penalty if firth else 0.0 * penalty
        if math.isfinite(value):
            if firth:
                add_penalty_slope(work, layout, len(beta), matrices[2])
            for a in range(len(beta)):
                score[a] = dot(design[a], rows[SLOPE])
        elif attempt == 0:
            break
        climbed = math.isfinite(value) and value > best - 1e-12 * (1 + abs(best))
        if attempt and not (climbed and dot(score[:free], step) > -gain / 2 - tolerance / 100):
            length, moved = length / 2, math.inf
            add(predictor, change, -length)
            continue
        for a in range(free):
            beta[a] += length * step[a]
        best, gain = value, newton_step(matrices[2], score, free, white_score, step)
        combine(step, design, change)
        reach, length = _reach(change, predictor)
        if gain < tolerance and (reach < _STILL or settled):
            for a in range(free):
                beta[a] += step[a]
                if a >= covariates and reach > _GROWING and abs(step[a]) * _reach(design[a], predictor)[0] > _GROWING:
                    states[a] = INFINITE
            return best + gain / 2
        settled, moved = gain < tolerance, moved + reach
        add(predictor, change, length)
    return math.nan


@helper
def _begin(at_start: FloatMatrix, matrices: Any, sizes: Floats) -> None:
    for a in range(len(sizes)):
        fill(matrices[0][a], 0.0)
        fill(matrices[1][a], 0.0)
    for a in range(len(at_start) - 1):
        sizes[a] = at_start[-1, a]
        fill(matrices[2][a], 0.0)
        for b in range(a + 1):
            matrices[0][a, b] = at_start[a, b]


@helper
def _renew_own_rows(work: Any, layout: Any, matrices: Any, vectors: FloatMatrix, covariates: int, count: int) -> None:
    """The information of the variant's columns alone. That of the covariates, which costs the most, stays as it was.

    Its error would enter the variant's variance through the regression b on the covariates. So we take the products of
    the residual z − Xb from the last point, and add those of Xb as they were: the error shrinks with each step.
    """
    information, factors, products = matrices[0], vectors[4], vectors[5]
    for a in range(covariates, count):
        residual_on_covariates(matrices, covariates, a, factors)
        vectors[2, a] = information_times(work, layout, count, factors, products)
        add(information[a, :covariates], products, 1.0)
        for b in range(covariates, a + 1):
            information[a, b] = products[b] - dot(factors[:covariates], information[b])


@helper
def _reach(change: Floats, predictor: Floats) -> tuple[float, float]:
    """The largest change, and the share of it to take: a rare allele's first step can be thousands."""
    reach, length = 0.0, 1.0
    for i in range(len(change)):
        if abs(change[i]) > reach:
            reach = abs(change[i])
    for i in range(len(change) if reach > 5.0 else 0):
        length = min(length, (5.0 + abs(predictor[i])) / abs(change[i]))
    return reach, length
