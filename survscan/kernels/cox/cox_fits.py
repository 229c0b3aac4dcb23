"""Full Cox fits, one variant at a time, by Newton's method with step halving, as in `stats.newton`.

The design X has the covariates, and then the variant's "own" columns: its coded genotypes and their interactions.
η is the linear predictor, H the information about it, and μ the expected events.
`partial_likelihood` describes the entries, their order and the work arrays.
"""

import math
from typing import NamedTuple

from survscan.arrays import FloatMatrix, Floats, GenotypeRows, IntegerMatrix, Integers
from survscan.kernels.cox.cholesky import (
    INFINITE,
    InformationMatrices,
    adjusting_contrast,
    factorise_information,
    newton_step,
    profile_out_covariates,
)
from survscan.kernels.cox.partial_likelihood import (
    GRADIENT,
    PREDICTOR,
    PREDICTOR_STEP,
    WEIGHT,
    RiskSetLayout,
    WorkArrays,
    add_firth_gradient,
    evaluate_likelihood,
    fill_information,
    information_times,
    restore_evaluation,
    save_evaluation,
    score_residuals_by_cluster,
    weigh_events,
)
from survscan.kernels.genotypes.column_sums import coded_value
from survscan.kernels.jit import helper, kernel
from survscan.kernels.simd.vectors import add_multiple, combine_rows, dot, fill

# The rows of `vectors`, each of which has an element for each padded column.
_STEP = 0  # Newton's step
_SCORE = 1
_SUMS_OF_SQUARES = 2  # Σ μx² for each column x
_WHITENED_SCORE = 3
_CONTRAST = 4  # the coefficients of some combination of the columns
_INFORMATION_PRODUCT = 5  # the information times that contrast
SCRATCH_VECTORS = 6

_MAX_EVALUATIONS = 300
# The covariates' information is reused until η has moved this far, and only in this many evaluations after the first.
_MAX_MOVE_FOR_REUSE = 1.0
_MAX_REUSES = 5
_NEGLIGIBLE_MOVE = 3e-6  # a change in η that leaves six digits of the information as they are
_DIVERGING_MOVE = 0.01  # the least by which a step towards an infinite estimate changes η
_MAX_MOVE = 5.0  # a step may change a person's η by this much more than its present size


class _FitGoal(NamedTuple):
    """What is maximised, and how closely. `fit_cox_variants` describes the fields that it passes on."""

    covariate_count: int
    free_count: int  # the first so many coefficients are fitted, covariates included
    firth: bool
    tolerance: float
    min_variance: float
    null_information: FloatMatrix


@kernel
def fit_cox_variants(
    genotypes: GenotypeRows,
    row_starts: Integers,
    values_by_code: FloatMatrix,
    multipliers: FloatMatrix,
    drop_missing: bool,
    free_own_count: int,
    firth: bool,
    tolerance: float,
    min_variance: float,
    null_information: FloatMatrix,
    coefficients: FloatMatrix,
    log_likelihood: Floats,
    states: IntegerMatrix,
    score: FloatMatrix,
    information: FloatMatrix,
    meat: FloatMatrix,
    design: FloatMatrix,
    design_means: FloatMatrix,
    by_entry: FloatMatrix,
    by_event: FloatMatrix,
    running_sums: FloatMatrix,
    small_scratch: FloatMatrix,
    cluster_scores: FloatMatrix,
    positions: Integers,
    weight: Floats,
    offset: Floats,
    cluster: Integers,
    event_starts: Integers,
    efron: bool,
    carry: Floats,
    event_entry: Integers,
    through_ties: Integers,
    before_ties: Integers,
    through_leavers: Integers,
) -> None:
    """Fit a Cox model for each variant. Entries and events are in the order that `partial_likelihood` describes.

    Args:
        genotypes, row_starts: the variants' rows, and where each starts, (variants,).
        values_by_code: (variants, own columns × 4), each own column's value for each genotype code.
        multipliers: (own columns, entries). They multiply those values, as an interaction's covariate does.
        drop_missing: whether people with no call are left out.
        free_own_count: how many own columns are fitted, from the first. The others keep their starting coefficients.
        firth: whether Firth's penalty is added.
        tolerance: a fit can stop once score'step is below this.
        min_variance: a column with less variance than this has no information.
        null_information: (covariates + 1, covariates), the covariates' information at the start, and then a row with
            their Σ μx². If it has no rows, the kernel finds these itself.
        coefficients: (variants, columns). On entry the start, which is the same for all, and on return the estimates.
        log_likelihood: output, (variants,). It is NaN where the fit fails.
        states: output, (variants, columns), as `cholesky` names them.
        score: output, (variants, own columns), with the covariates profiled out.
        information: output, (variants, own columns²), likewise.
        meat: output, (variants, own columns²), likewise: the middle of the sandwich variance.
        design, design_means, by_entry, by_event, running_sums: the `WorkArrays`. All are scratch, but `design` must
            hold the covariates and the padding already.
        small_scratch: (3 × padded columns + SCRATCH_VECTORS, padded columns).
        cluster_scores: scratch, (own columns, clusters). If it has room for no cluster, `meat` is left alone.
        positions: (entries,), each person's position in the genotype file.
        weight, offset, cluster: (entries,).
        event_starts: (times + 1,), the first event of each time.
        efron: whether ties are handled by Efron's method, or else by Breslow's.
        carry, event_entry, through_ties, before_ties, through_leavers: the `RiskSetLayout`.
    """
    work = WorkArrays(design, design_means, by_entry, by_event, running_sums)
    layout = RiskSetLayout(carry, event_entry, through_ties, before_ties, through_leavers)
    own_count = len(multipliers)
    column_count = coefficients.shape[1]
    covariate_count = column_count - own_count
    padded_count = len(design)
    matrices = InformationMatrices(
        information=small_scratch[:padded_count],
        factor=small_scratch[padded_count : 2 * padded_count],
        inverse_factor=small_scratch[2 * padded_count : 3 * padded_count],
    )
    vectors = small_scratch[3 * padded_count :]
    goal = _FitGoal(
        covariate_count=covariate_count,
        free_count=covariate_count + free_own_count,
        firth=firth,
        tolerance=tolerance,
        min_variance=min_variance,
        null_information=null_information,
    )
    own_columns = design[covariate_count:]
    spare = vectors[_STEP]  # it is free before and after `_maximise`

    at_start = math.nan  # the log-likelihood there
    for v in range(len(row_starts)):
        row = genotypes[row_starts[v] :]
        _decode_variant(
            row, values_by_code[v], multipliers, positions, weight, drop_missing, own_columns, by_entry[WEIGHT]
        )
        # Unless people are left out, all variants start from one point, which is evaluated only once.
        if drop_missing or v == 0:
            weigh_events(work, layout, event_starts, efron)
            at_start = _evaluate_start(work, layout, offset, coefficients[v], spare)
            save_evaluation(work)
        else:
            restore_evaluation(work)

        log_likelihood[v] = _maximise(work, layout, matrices, vectors, at_start, goal, coefficients[v], states[v])
        if math.isnan(log_likelihood[v]):
            continue
        whole_score = vectors[_SCORE, :column_count]
        profile_out_covariates(matrices, whole_score, vectors[_WHITENED_SCORE], score[v], information[v])

        if cluster_scores.shape[1]:
            for j in range(own_count):
                adjusting_contrast(matrices, covariate_count, covariate_count + j, spare)
                score_residuals_by_cluster(work, layout, event_starts, spare, cluster, cluster_scores[j])
                for k in range(j + 1):
                    product = dot(cluster_scores[j], cluster_scores[k])
                    meat[v, j * own_count + k] = product
                    meat[v, k * own_count + j] = product


@helper
def _decode_variant(
    row: GenotypeRows,
    values_by_code: Floats,
    multipliers: FloatMatrix,
    positions: Integers,
    weight: Floats,
    drop_missing: bool,
    own_columns: FloatMatrix,
    weight_in_fit: Floats,
) -> None:
    """Fill one variant's `own_columns` of the design, and `weight_in_fit`, which is 0 for people who are left out."""
    for j in range(len(multipliers)):
        column = own_columns[j]
        multiplier = multipliers[j]
        column_values = values_by_code[4 * j :]
        for i in range(len(positions)):
            value, is_missing = coded_value(row, 0, positions[i], column_values)
            product = value * multiplier[i]
            own_weight = 0.0 if drop_missing & is_missing else weight[i]
            column[i] = product
            weight_in_fit[i] = own_weight


@helper
def _evaluate_start(
    work: WorkArrays, layout: RiskSetLayout, offset: Floats, beta: Floats, padded_beta: Floats
) -> float:
    """Set η to Xβ + offset, and return the log-likelihood there. `padded_beta` is scratch."""
    predictor = work.by_entry[PREDICTOR]
    fill(padded_beta, 0.0)
    add_multiple(padded_beta[: len(beta)], beta, 1.0)
    combine_rows(padded_beta, work.design, predictor)
    add_multiple(predictor, offset, 1.0)
    return evaluate_likelihood(work, layout)


@helper
def _maximise(
    work: WorkArrays,
    layout: RiskSetLayout,
    matrices: InformationMatrices,
    vectors: FloatMatrix,
    at_start: float,
    goal: _FitGoal,
    beta: Floats,
    states: Integers,
) -> float:
    """Move `beta` to the maximum, set `states`, and return the log-likelihood there, or NaN if the fit fails.

    The work arrays must hold the starting point, whose log-likelihood is `at_start`. They are left at the last point
    that was evaluated, which is a negligible step short of `beta`.
    """
    step = vectors[_STEP]
    score = vectors[_SCORE]
    sums_of_squares = vectors[_SUMS_OF_SQUARES]
    predictor = work.by_entry[PREDICTOR]
    predictor_step = work.by_entry[PREDICTOR_STEP]

    fill(step, 0.0)  # the first point is accepted with none of this step, and 0 times a leftover NaN would be NaN
    best = -math.inf  # the log-likelihood at the last point that was accepted
    decrement = 0.0  # score'step there, which is twice the gain that the step promises
    step_length = 0.0  # the share of the step that is being tried
    was_within_tolerance = False
    moved = math.inf  # how far η has moved since the covariates' information was found
    if len(goal.null_information):
        _load_null_information(goal.null_information, matrices, sums_of_squares)
        moved = 0.0

    for attempt in range(_MAX_EVALUATIONS):
        # Find the log-likelihood, the information and the score at the trial point.
        is_first = attempt == 0
        trial = at_start if is_first else evaluate_likelihood(work, layout)
        if math.isfinite(trial):
            if goal.firth or moved > _MAX_MOVE_FOR_REUSE or attempt > _MAX_REUSES:
                fill_information(work, layout, len(beta), matrices.information, sums_of_squares)
                moved = 0.0
            else:
                _update_own_information(work, layout, matrices, vectors, goal.covariate_count, len(beta))
            penalty = factorise_information(
                matrices, sums_of_squares, goal.min_variance, goal.covariate_count, is_first, states
            )
            trial += penalty if goal.firth else 0.0 * penalty  # a NaN spoils the point even with no penalty
        if math.isfinite(trial):
            if goal.firth:
                add_firth_gradient(work, layout, len(beta), matrices.inverse_factor)
            for j in range(len(beta)):
                score[j] = dot(work.design[j], work.by_entry[GRADIENT])
        elif is_first:
            break

        # Halve the step if the log-likelihood fell, or if the slope shows that the step went far past the maximum.
        if not is_first:
            did_not_fall = math.isfinite(trial) and trial > best - 1e-12 * (1 + abs(best))
            least_slope = -decrement / 2 - goal.tolerance / 100
            if not (did_not_fall and dot(score[: goal.free_count], step) > least_slope):
                step_length /= 2
                moved = math.inf
                add_multiple(predictor, predictor_step, -step_length)
                continue

        # Accept the point, and find the next step.
        for j in range(goal.free_count):
            beta[j] += step_length * step[j]
        best = trial
        decrement = newton_step(matrices.inverse_factor, score, goal.free_count, vectors[_WHITENED_SCORE], step)
        combine_rows(step, work.design, predictor_step)
        largest_move = _largest_size(predictor_step)

        if decrement < goal.tolerance and (largest_move < _NEGLIGIBLE_MOVE or was_within_tolerance):
            for j in range(goal.free_count):
                beta[j] += step[j]
            if largest_move > _DIVERGING_MOVE:  # η still moves, though the likelihood no longer gains
                for j in range(goal.covariate_count, goal.free_count):
                    if abs(step[j]) * _largest_size(work.design[j]) > _DIVERGING_MOVE:
                        states[j] = INFINITE
            return best + decrement / 2

        was_within_tolerance = decrement < goal.tolerance
        moved += largest_move
        step_length = _safe_step_length(predictor_step, predictor) if largest_move > _MAX_MOVE else 1.0
        add_multiple(predictor, predictor_step, step_length)
    return math.nan


@helper
def _load_null_information(
    null_information: FloatMatrix, matrices: InformationMatrices, sums_of_squares: Floats
) -> None:
    """Start the matrices and `sums_of_squares` from the covariates' figures at the null fit."""
    for j in range(len(sums_of_squares)):
        fill(matrices.information[j], 0.0)
        fill(matrices.factor[j], 0.0)
    for j in range(len(null_information) - 1):
        sums_of_squares[j] = null_information[-1, j]
        fill(matrices.inverse_factor[j], 0.0)
        for k in range(j + 1):
            matrices.information[j, k] = null_information[j, k]


@helper
def _update_own_information(
    work: WorkArrays,
    layout: RiskSetLayout,
    matrices: InformationMatrices,
    vectors: FloatMatrix,
    covariate_count: int,
    column_count: int,
) -> None:
    """Find the information's rows for the variant's own columns. The covariates' block, which costs most, is reused.

    That block's error would enter the variance of an own column z through its regression Cb on the covariates C. So
    only the products of the residual z − Cb are found anew, with the b of the last point, and those of Cb are added as
    they were. The error then shrinks with each step.
    """
    information = matrices.information
    contrast = vectors[_CONTRAST]
    products = vectors[_INFORMATION_PRODUCT]
    for j in range(covariate_count, column_count):
        adjusting_contrast(matrices, covariate_count, j, contrast)
        vectors[_SUMS_OF_SQUARES, j] = information_times(work, layout, column_count, contrast, products)
        add_multiple(information[j, :covariate_count], products, 1.0)
        for k in range(covariate_count, j + 1):
            information[j, k] = products[k] - dot(contrast[:covariate_count], information[k])


@helper
def _largest_size(values: Floats) -> float:
    """The greatest absolute value."""
    largest = 0.0
    for i in range(len(values)):
        if abs(values[i]) > largest:
            largest = abs(values[i])
    return largest


@helper
def _safe_step_length(predictor_step: Floats, predictor: Floats) -> float:
    """The share of a step that moves nobody's η too far. A rare allele's first step can be in the thousands."""
    length = 1.0
    for i in range(len(predictor_step)):
        length = min(length, (_MAX_MOVE + abs(predictor[i])) / abs(predictor_step[i]))
    return length
