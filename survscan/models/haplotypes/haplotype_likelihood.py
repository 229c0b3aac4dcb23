"""The likelihood of Zeng et al. (2006, equation 2.6), and its observed information with the baseline profiled out.

A person's likelihood is a mixture over the pairs of haplotypes H that fit their calls:

    Σ_H P(H) × [Λ{Y} exp(β'Z(H, Y)) Q'(x)]^Δ × exp(−Q(x)),    x = ∫ exp(β'Z(H, s)) dΛ(s)

Their follow-up ends at Y, with Δ = 1 for an event. Λ is the baseline, Λ{Y} its jump at Y, and Q the transformation.
Z holds the covariates, and the haplotypes' terms times each modifier. The modifiers are a column of ones, and the
columns of any interacting covariate. P(H) follows from the frequencies π and the inbreeding coefficient ρ.

Pairs of haplotypes are of one kind if they give the same terms. A cell is the pairs of one kind that fit one pattern of
calls. The mixture runs over cells, which are far fewer than pairs.

The parameters are θ, which `HaplotypeMixture` lays out, and the logarithms of Λ's jumps. The frequency parameters are
the last part of θ: each haplotype's log π, and then ρ. Derivatives are first taken as if π need not add up to 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survscan.arrays import FloatMatrix, Floats, IntegerMatrix, Integers
from survscan.kernels.models.haplotype_mixture import add_hazard_curvature_product, mixture_log_likelihood
from survscan.models.haplotypes.follow_up import FollowUp
from survscan.models.haplotypes.phasing import HaplotypePairs, PhasedRegion, TooLargeError, frequencies_from_logs

MAX_ROWS_TIMES_PARAMETERS = 50_000_000  # a fit holds several matrices of this size
_MAX_CONJUGATE_GRADIENT_STEPS = 200
_CONJUGATE_GRADIENT_TOLERANCE = 1e-20  # the squared size of the residual, relative to that at the start


@dataclass(frozen=True)
class HaplotypeEffects:
    """How a pair of haplotypes makes the terms of a fit.

    Each haplotype is in one group, and group 0 is the reference. A group adds a value to one term. Both the term and
    the value depend on whether the pair has one copy from the group, or two.
    """

    group: Integers  # (haplotypes,)
    terms: IntegerMatrix  # (groups, 2): the term for one copy, and for two
    values: FloatMatrix  # (groups, 2): what is added to it
    term_count: int

    @classmethod
    def none(cls, haplotypes: int) -> Self:
        """With so many haplotypes, all in the reference group."""
        return cls(
            group=np.zeros(haplotypes, np.int64),
            terms=np.zeros((1, 2), np.int64),
            values=np.zeros((1, 2)),
            term_count=0,
        )


class EffectCells:
    """A region's pairs of haplotypes, gathered into kinds and cells. Cells are in order of pattern."""

    pairs: HaplotypePairs
    kind_of_pair: Integers  # (pairs,)
    cell_of_pair: Integers  # (pairs,)
    kind_of_cell: Integers  # (cells,)
    first_cell: Integers  # (patterns + 1,): where each pattern's cells start

    design: FloatMatrix  # (kinds, terms)
    # The same in sparse form, (kinds, 2): the term that each haplotype of the pair adds to, and what it adds.
    terms: IntegerMatrix
    values: FloatMatrix

    parameter_count: int  # of the frequency parameters
    parameters_of_pair: IntegerMatrix  # (3, pairs): the three of them that a pair's probability depends on
    # The derivatives of the cells' log probabilities make a sparse matrix, (cells, frequency parameters).
    first_entry: Integers  # (cells + 1,): where each cell's entries start
    parameter_of_entry: Integers  # (entries,)
    entry_of_derivative: Integers  # (3 × pairs,): the entry that each of `parameters_of_pair` adds to

    def __init__(self, pairs: HaplotypePairs, effects: HaplotypeEffects) -> None:
        self.pairs = pairs
        group_count = len(effects.terms)
        lower_group, higher_group = np.sort(effects.group[np.array([pairs.first, pairs.second])], axis=0)
        kind_keys, self.kind_of_pair = np.unique(lower_group * group_count + higher_group, return_inverse=True)
        kind_count = len(kind_keys)
        cell_keys, self.cell_of_pair = np.unique(pairs.pattern * kind_count + self.kind_of_pair, return_inverse=True)
        self.kind_of_cell = cell_keys % kind_count
        self.first_cell = _run_starts(cell_keys // kind_count)

        # If both haplotypes are in one group, each adds half of the value for two copies.
        groups = np.column_stack(np.divmod(kind_keys, group_count))  # (kinds, 2)
        copies = np.where(groups[:, :1] == groups[:, 1:], 2, 1)
        self.terms = effects.terms[groups, copies - 1]
        self.values = effects.values[groups, copies - 1] / copies
        design = np.zeros((kind_count, max(effects.term_count, 1)))  # the reference adds 0 to a first column
        np.add.at(design, (np.arange(kind_count)[:, None], self.terms), self.values)
        self.design = design[:, : effects.term_count]

        rho_parameter = len(pairs.haplotypes)
        self.parameter_count = rho_parameter + 1
        self.parameters_of_pair = np.array([pairs.first, pairs.second, np.full(len(pairs), rho_parameter)])
        entry_keys, self.entry_of_derivative = np.unique(
            (self.cell_of_pair * self.parameter_count + self.parameters_of_pair).ravel(), return_inverse=True
        )
        self.parameter_of_entry = entry_keys % self.parameter_count
        self.first_entry = _run_starts(entry_keys // self.parameter_count)


def _run_starts(sorted_values: Integers) -> Integers:
    """Where the run of each of 0, 1, 2... starts, and then the length of the array."""
    return np.append(0, np.bincount(sorted_values).cumsum())


class _CellProbabilities:
    """Each cell's probability at one π and ρ, with its derivatives by the frequency parameters."""

    log_probability: Floats  # (cells,)
    derivative_entries: Floats  # (entries,): the derivatives of that, in the sparse form of `EffectCells`

    def __init__(self, cells: EffectCells, frequency: Floats, rho: float) -> None:
        self._cells = cells
        independent, identical = cells.pairs.probabilities_by_origin(frequency)
        probability = np.bincount(cells.cell_of_pair, (1 - rho) * independent + rho * identical)
        self.log_probability = np.log(probability)

        # From here on, all that belongs to a pair is divided by the probability of its cell.
        independent /= probability[cells.cell_of_pair]
        identical /= probability[cells.cell_of_pair]
        self._independent = independent
        # The derivatives of a pair's probability by its first log π, by its second, and by ρ: (3, pairs).
        self._derivatives = np.array(
            [(1 - rho) * independent + rho * identical, (1 - rho) * independent, identical - independent]
        )
        self.derivative_entries = np.bincount(cells.entry_of_derivative, self._derivatives.ravel()).astype(np.float64)

    def first_derivatives_by_kind(self, cell_weights: Floats) -> FloatMatrix:
        """The weighted sums of the derivatives of the cells' log probabilities, (kinds, frequency parameters)."""
        cells = self._cells
        places = cells.kind_of_pair * cells.parameter_count + cells.parameters_of_pair
        weighted = self._derivatives * cell_weights[cells.cell_of_pair]
        sums = np.bincount(places.ravel(), weighted.ravel(), len(cells.design) * cells.parameter_count)
        return sums.reshape(-1, cells.parameter_count).astype(np.float64)

    def second_derivatives(self, cell_weights: Floats) -> FloatMatrix:
        """The weighted sum of each cell's second derivatives over its probability, square in frequency parameters."""
        cells = self._cells
        count = cells.parameter_count
        by_first, by_second, by_rho = self._derivatives
        by_pair = np.array(
            [
                [by_first, by_second, by_rho],
                [by_second, by_second, -self._independent],
                [by_rho, -self._independent, np.zeros(len(cells.pairs))],
            ]
        )
        places = cells.parameters_of_pair[:, None] * count + cells.parameters_of_pair
        sums = np.bincount(places.ravel(), (by_pair * cell_weights[cells.cell_of_pair]).ravel(), count**2)
        return sums.reshape(count, count).astype(np.float64)


class HaplotypeMixture:
    """One model to fit: a cohort, a phased region, the haplotypes' terms, and the `modifiers`, (rows, modifiers).

    θ has four parts, in this order: the covariates' coefficients; those of each term times each modifier; log π plus a
    constant; and ρ. Raises TooLargeError if there is no room for the fit.
    """

    # The first three parts, as slices of θ.
    covariates: slice
    terms: slice
    frequencies: slice
    parameter_count: int

    def __init__(
        self, follow_up: FollowUp, phased: PhasedRegion, effects: HaplotypeEffects, modifiers: FloatMatrix
    ) -> None:
        self.follow_up = follow_up
        self.phased = phased
        self.modifiers = modifiers
        covariate_count = follow_up.covariates.shape[1]
        self.covariates = slice(0, covariate_count)
        self.terms = slice(covariate_count, covariate_count + effects.term_count * modifiers.shape[1])
        self.frequencies = slice(self.terms.stop, -1)
        self.parameter_count = self.terms.stop + len(phased.frequency) + 1
        if len(modifiers) * self.parameter_count > MAX_ROWS_TIMES_PARAMETERS:
            raise TooLargeError
        self.cells = EffectCells(phased.pairs, effects)
        max_cells_of_pattern = int(np.diff(self.cells.first_cell).max())
        max_rows_of_person = int(np.diff(follow_up.first_row).max())
        self.scratch_shape = (max_cells_of_pattern, 3 + max_rows_of_person)  # for `mixture_log_likelihood`


@dataclass(frozen=True)
class ProfileDerivatives:
    """Newton's equations for θ, with the baseline's jumps profiled out.

    When θ takes a step, the log jumps move by jump_step − jump_response @ step.
    """

    score: Floats  # (parameters,)
    information: FloatMatrix  # (parameters, parameters)
    jump_step: Floats  # (events,): Newton's step for the log jumps, at this θ
    jump_response: FloatMatrix  # (events, parameters)
    jump_gain: float  # twice what `jump_step` would add to the log-likelihood
    exact: bool  # False if the jumps are so far from their best that EM's step stands in for Newton's


class _JumpSolution(NamedTuple):
    solution: FloatMatrix  # (events, columns)
    exact: bool


class MixtureEvaluation:
    """The log-likelihood at one θ, (parameters,), and one set of `log_jumps`, (events,), with its derivatives.

    Use it with numpy's warnings off: a step too far gives a log-likelihood that is not finite.
    """

    log_likelihood: float
    frequency: Floats  # (haplotypes,): π

    def __init__(self, mixture: HaplotypeMixture, theta: Floats, log_jumps: Floats) -> None:
        self.mixture = mixture
        self.theta = theta
        self.log_jumps = log_jumps
        follow_up = mixture.follow_up
        cells = mixture.cells
        self.frequency = frequencies_from_logs(theta[mixture.frequencies])
        self._cell_probabilities = _CellProbabilities(cells, self.frequency, self.rho)

        # Each row's risk and cumulative hazard with no haplotype effect, and before the transformation.
        predictor = follow_up.covariates @ theta[mixture.covariates] + follow_up.offset
        self._risk = np.exp(predictor)
        self._jumps = np.exp(log_jumps)[:, None]
        self._hazard = follow_up.sum_over_follow_up(self._risk, self._jumps)  # (rows, 1)

        # The kernel adds up these derivatives of the log-likelihood. The genetic parameters are θ after the covariates.
        rows = len(predictor)
        genetic_count = mixture.parameter_count - mixture.terms.start
        modifier_count = mixture.modifiers.shape[1]
        self._person_scores = np.zeros((len(follow_up.event), genetic_count))
        self._by_hazard = np.zeros((rows, 1))
        self._by_two_hazards = np.zeros((np.diff(follow_up.first_row) ** 2).sum())  # a square for each person
        self._by_hazard_and_genetic = np.zeros((rows, genetic_count))
        # It also adds up, over people and weighted by the posterior of each cell: the score of each modifier's effect,
        # and then 1, for each cell; and those effects' second derivatives plus products of scores, for each kind.
        self._cell_sums = np.zeros((len(cells.kind_of_cell), modifier_count + 1))
        self._kind_sums = np.zeros((len(cells.design), modifier_count**2))

        effects_by_kind = cells.design @ theta[mixture.terms].reshape(-1, modifier_count)
        mixture_part = mixture_log_likelihood(
            follow_up.first_row,
            follow_up.event,
            self._hazard[:, 0],
            mixture.modifiers,
            follow_up.transformation.power,
            follow_up.transformation.scale,
            mixture.phased.pattern,
            cells.first_cell,
            cells.kind_of_cell,
            self._cell_probabilities.log_probability,
            cells.terms,
            cells.values,
            effects_by_kind,
            cells.first_entry,
            cells.parameter_of_entry + genetic_count - cells.parameter_count,  # among the genetic parameters
            self._cell_probabilities.derivative_entries,
            np.empty(mixture.scratch_shape),
            np.empty((2, modifier_count)),
            self._person_scores,
            self._by_hazard[:, 0],
            self._by_two_hazards,
            self._by_hazard_and_genetic,
            self._cell_sums,
            self._kind_sums,
        )
        self.log_likelihood = float(
            mixture_part + predictor[follow_up.ends_in_event].sum() + log_jumps.sum() + follow_up.tie_correction
        )

    @property
    def rho(self) -> float:
        """The inbreeding coefficient."""
        return self.theta[-1]

    @cached_property
    def profile(self) -> ProfileDerivatives:
        """The score and observed information of θ, with the jumps profiled out and π adding up to 1."""
        follow_up = self.mixture.follow_up
        covariates = follow_up.covariates

        # The derivatives by θ, with the jumps held fixed. The covariates act through each row's hazard.
        hazard_by_covariate = covariates * self._hazard
        residuals = (self._by_hazard * self._hazard)[:, 0] + follow_up.ends_in_event  # martingale residuals
        score = np.append(residuals @ covariates, self._person_scores.sum(axis=0))
        # A row's risk times the derivative by its hazard, and then that product's derivatives by θ, all over the risk.
        by_hazard_and_covariate = self._times_hazard_hessian(hazard_by_covariate) + self._by_hazard * covariates
        by_row = np.hstack([self._by_hazard, by_hazard_and_covariate, self._by_hazard_and_genetic])
        covariate_rows = hazard_by_covariate.T @ by_row[:, 1:]
        genetic_rows = np.hstack([covariate_rows[:, covariates.shape[1] :].T, self._genetic_hessian()])
        hessian = np.vstack([covariate_rows, genetic_rows])

        # The score of each log jump, and then that score's derivatives by θ: (events, 1 + parameters).
        by_jump = self._jumps * follow_up.sum_over_risk_sets(self._risk, by_row)
        jump_diagonal = np.maximum(-by_jump[:, :1], 1)  # the two are equal at the maximum
        by_jump[:, 0] += 1

        solved, exact = self._solve_jump_information(jump_diagonal, by_jump)
        products = by_jump.T @ solved
        unconstrained = ProfileDerivatives(
            score=score + products[0, 1:],
            information=-hessian - (products[1:, 1:] + products[1:, 1:].T) / 2,
            jump_step=solved[:, 0],
            jump_response=-solved[:, 1:],
            jump_gain=float(products[0, 0]),
            exact=exact,
        )
        return self._constrain_frequencies(unconstrained)

    def frequency_scores(self) -> FloatMatrix:
        """Each person's score for each log π, (people, haplotypes), with π adding up to 1.

        Its mean is 0 at any covariates, if the haplotypes are independent of those.
        """
        scores = self._unconstrained_frequency_scores()
        return scores - scores.sum(axis=1, keepdims=True) * self.frequency

    def _unconstrained_frequency_scores(self) -> FloatMatrix:
        """These are each person's expected copies of each haplotype, (people, haplotypes)."""
        return self._person_scores[:, -1 - len(self.frequency) : -1]

    def _genetic_hessian(self) -> FloatMatrix:
        """The second derivatives by the genetic parameters, by Louis's (1982) identity."""
        design = self.mixture.cells.design
        modifier_count = self.mixture.modifiers.shape[1]
        coefficient_count = design.shape[1] * modifier_count
        frequency_part = slice(coefficient_count, None)
        hessian = -self._person_scores.T @ self._person_scores
        hessian[frequency_part, frequency_part] += self._cell_probabilities.second_derivatives(self._cell_sums[:, -1])
        if not coefficient_count:
            return hessian

        kind_sums = self._kind_sums.reshape(-1, modifier_count, modifier_count)
        # For each modifier, where the coefficients of its products with the terms are.
        products = [slice(i, coefficient_count, modifier_count) for i in range(modifier_count)]
        for i in range(modifier_count):
            mixed = design.T @ self._cell_probabilities.first_derivatives_by_kind(self._cell_sums[:, i])
            hessian[products[i], frequency_part] += mixed
            hessian[frequency_part, products[i]] += mixed.T
            for j in range(modifier_count):
                hessian[products[i], products[j]] += (design.T * kind_sums[:, i, j]) @ design
        return hessian

    def _constrain_frequencies(self, unconstrained: ProfileDerivatives) -> ProfileDerivatives:
        """The chain rule, for frequencies that are scaled to add up to 1."""
        part = self.mixture.frequencies
        frequency = self.frequency
        jacobian = np.eye(len(unconstrained.score))
        jacobian[part, part] -= frequency
        information = jacobian.T @ unconstrained.information @ jacobian
        copies = self._unconstrained_frequency_scores().sum()
        information[part, part] += copies * (np.diag(frequency) - np.outer(frequency, frequency))
        return replace(
            unconstrained,
            score=unconstrained.score @ jacobian,
            information=information,
            jump_response=unconstrained.jump_response @ jacobian,
        )

    def _times_hazard_hessian(self, values: FloatMatrix) -> FloatMatrix:
        """The second derivatives by the rows' hazards, which have a block for each person, times (rows, columns)."""
        product = np.zeros(values.shape)
        first_row = self.mixture.follow_up.first_row
        add_hazard_curvature_product(first_row, self._by_two_hazards, np.ascontiguousarray(values), product)
        return product

    def _solve_jump_information(self, diagonal: FloatMatrix, right_sides: FloatMatrix) -> _JumpSolution:
        """Divide `right_sides`, (events, columns), by the information about the log jumps, by conjugate gradients.

        That matrix is never formed. Its diagonal part, (events, 1), is the preconditioner. Dividing by that alone is
        EM's step, which is the answer if the matrix is not positive definite or the search does not converge.
        """
        follow_up = self.mixture.follow_up
        solution = np.zeros(right_sides.shape)
        residual = right_sides.copy()
        direction = right_sides / diagonal
        residual_size = (residual * direction).sum(axis=0)
        target_size = _CONJUGATE_GRADIENT_TOLERANCE * residual_size + 1e-100
        for _ in range(_MAX_CONJUGATE_GRADIENT_STEPS):
            unsolved = residual_size > target_size
            if not unsolved.any():
                return _JumpSolution(solution, exact=True)
            by_row = self._times_hazard_hessian(follow_up.sum_over_follow_up(self._risk, self._jumps * direction))
            # The information times the direction. A solved column gets an infinite curvature, and so stays as it is.
            product = diagonal * direction - self._jumps * follow_up.sum_over_risk_sets(self._risk, by_row)
            curvature = np.where(unsolved, (direction * product).sum(axis=0), np.inf)
            if not (curvature > 0).all():
                break
            step_length = residual_size / curvature
            solution += step_length * direction
            residual -= step_length * product
            previous_size = np.where(unsolved, residual_size, np.inf)
            residual_size = (residual * residual / diagonal).sum(axis=0)
            direction = residual / diagonal + residual_size / previous_size * direction
        return _JumpSolution(right_sides / diagonal, exact=False)
