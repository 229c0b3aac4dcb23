"""The rows that a fit with haplotype effects gives: estimates, Wald tests, and a likelihood ratio test.

The likelihood assumes that haplotypes are independent of the covariates, so each fit is checked for that too.

θ is the fit's parameters, as `HaplotypeMixture` lays them out, and ρ is the inbreeding coefficient.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from survscan.arrays import Flags, FloatMatrix
from survscan.association.haplotypes.contrasts import HAPLOTYPE_TERM, HaplotypeContrast, HaplotypeGroup, HaplotypeTerm
from survscan.models.haplotypes.haplotype_likelihood import HaplotypeMixture
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.trust_region import HaplotypeFit
from survscan.models.variant_terms import InteractionCovariate
from survscan.stats.normal_tails import two_sided_log_p

GLOBAL_TERM = "global"  # in the TERM column, the likelihood ratio test of all of a fit's haplotype terms
_MIN_EXPECTED_EVENTS = 2  # that a term's carriers would have with no effect; with fewer, its rows are FEW_EVENTS

_DEPENDENCE_LOG_LEVEL = np.log(1e-3)  # of the check for independence, after Bonferroni's rule
_MAX_CHECKED_STRATA = 50  # the largest ones
_MAX_UNCALLED_SHARE = 0.1  # if more of the people have no call, a dependence marks the fit's rows DEPENDENT


class HaplotypeStatus(IntEnum):
    """The words of the STATUS column. docs/commands.md explains them."""

    OK = 0
    EMPTY = 1
    MONOMORPHIC = 2
    TOO_LARGE = 3
    SEVERAL_CHROMOSOMES = 4
    MIXED_PLOIDY = 5
    ABSENT = 6
    FILTERED = 7
    RARE = 8
    COLLINEAR = 9
    INFINITE = 10
    NOT_CONVERGED = 11
    FEW_EVENTS = 12
    DEPENDENT = 13


@dataclass(frozen=True)
class HaplotypeRow:
    """One row of the table, with NaN for a figure that it lacks."""

    haplotype: str = "NA"  # the name of a group
    frequency: float = np.nan  # of that group
    term: str = GLOBAL_TERM
    beta: float = np.nan  # a log hazard ratio, or what the transformation makes of one
    se: float = np.nan
    chisq: float = np.nan  # the likelihood ratio's on a `global` row, and otherwise Wald's
    df: float = np.nan
    rho: float = np.nan
    log_likelihood: float = np.nan
    aic: float = np.nan
    status: HaplotypeStatus = HaplotypeStatus.OK
    dependent_covariates: tuple[str, ...] = ()  # on a fit's `global` row, the covariates that its haplotypes vary with


class HaplotypeRowBuilder:
    """Turns the fits of one model into rows. `interaction` is the covariate that modifies the effects, if any."""

    modifiers: FloatMatrix  # (rows, modifiers): a column of ones, and the interaction's columns, as the fits take them

    def __init__(self, model: HaplotypeModel, interaction: InteractionCovariate | None) -> None:
        self._model = model
        self._independence_check = _IndependenceCheck(model)
        ones = np.ones(len(model.follow_up.ends_in_event))
        if interaction:
            self.modifiers = np.column_stack([ones, *interaction.rows])
            self._modifiers_to_user_scale = interaction.to_user_scale
            self._term_suffixes = ["", *(f":{name}" for name in interaction.names)]
        else:
            self.modifiers = np.column_stack([ones])
            self._modifiers_to_user_scale = np.ones((1, 1))
            self._term_suffixes = [""]

    def rows(
        self, fit: HaplotypeFit, contrast: HaplotypeContrast, subject: HaplotypeGroup, null_log_likelihood: float
    ) -> Iterator[HaplotypeRow]:
        """The rows of each group's terms, then those of the covariates, and last the `global` row.

        `subject` is the group that names the fit: its target if that has terms, and otherwise the reference.
        `null_log_likelihood` is that of the region with no haplotype term.
        """
        maximum = fit.maximum
        mixture = maximum.mixture
        called = mixture.phased.called
        dependent_covariates = self._independence_check.dependent_covariates(fit, contrast)
        may_be_biased = dependent_covariates and called.mean() < 1 - _MAX_UNCALLED_SHARE
        fit_row = HaplotypeRow(
            rho=maximum.rho,
            log_likelihood=maximum.log_likelihood,
            aic=2 * (np.count_nonzero(fit.free) - maximum.log_likelihood),
            status=HaplotypeStatus.DEPENDENT if may_be_biased else HaplotypeStatus.OK,
        )

        def row_of(group: HaplotypeGroup) -> HaplotypeRow:
            return replace(fit_row, haplotype=group.name, frequency=maximum.frequency[group.members].sum())

        wald_tests = _WaldTests(fit, self._to_user_scale(mixture, contrast))
        for _, terms_of_group in groupby(contrast.terms, lambda term: id(term.group)):
            terms = list(terms_of_group)
            yield from self._group_rows(row_of(terms[0].group), terms, wald_tests, mixture)

        subject_terms = contrast.terms_of(subject)
        covariate_row = row_of(subject) if subject_terms else fit_row
        for column, name in enumerate(self._model.follow_up.data.terms):
            yield wald_tests.fill(replace(covariate_row, term=name), [column])

        global_row = replace(row_of(subject), dependent_covariates=dependent_covariates)
        global_row = self._mark_few_events(global_row, subject_terms, called)
        df = int(fit.free[mixture.terms].sum())
        if df:
            yield replace(global_row, chisq=max(2 * (maximum.log_likelihood - null_log_likelihood), 0), df=df)
        else:
            yield replace(global_row, status=HaplotypeStatus.COLLINEAR)

    def _to_user_scale(self, mixture: HaplotypeMixture, contrast: HaplotypeContrast) -> FloatMatrix:
        """The matrix, (coefficients, parameters), that turns θ into the coefficients of the user's columns."""
        matrix = np.eye(mixture.terms.stop, mixture.parameter_count)
        matrix[mixture.covariates, mixture.covariates] = self._model.follow_up.to_user_scale
        each_term = np.eye(contrast.effects.term_count)
        matrix[mixture.terms, mixture.terms] = np.kron(each_term, self._modifiers_to_user_scale)
        return matrix

    def _group_rows(
        self, group_row: HaplotypeRow, terms: list[HaplotypeTerm], wald_tests: "_WaldTests", mixture: HaplotypeMixture
    ) -> Iterator[HaplotypeRow]:
        """For each modifier, a row for each of a group's terms. With two terms, a row that tests both comes first."""
        tests = [(term.name, [term]) for term in terms]
        if len(terms) > 1:
            tests.insert(0, (HAPLOTYPE_TERM, terms))
        called = mixture.phased.called
        modifier_count = len(self._term_suffixes)
        for modifier, suffix in enumerate(self._term_suffixes):
            for name, tested_terms in tests:
                row = replace(group_row, term=name + suffix)
                columns = [
                    mixture.terms.start + term.column * modifier_count + modifier
                    for term in tested_terms
                    if term.column is not None
                ]
                if not columns:
                    yield replace(row, status=HaplotypeStatus.RARE)
                    continue
                row = wald_tests.fill(self._mark_few_events(row, tested_terms, called), columns)
                yield row if len(tested_terms) == 1 else replace(row, beta=np.nan, se=np.nan)

    def _mark_few_events(self, row: HaplotypeRow, terms: list[HaplotypeTerm], called: Flags) -> HaplotypeRow:
        """The row, with the status FEW_EVENTS in place of OK if any of these terms rests on too few people."""
        event = self._model.data.event
        informative_people = (called & event).sum()
        # Where most of the censored have no call, the few who do are as scarce as events are.
        called_censored = (called & ~event).sum()
        if 2 * called_censored < (~event).sum():
            informative_people = min(informative_people, called_censored)
        too_few = any(
            term.column is not None and term.least_share * informative_people < _MIN_EXPECTED_EVENTS for term in terms
        )
        return replace(row, status=HaplotypeStatus.FEW_EVENTS) if too_few and row.status == HaplotypeStatus.OK else row


class _WaldTests:
    """Estimates and tests of a fit's coefficients, which are to_user_scale @ θ."""

    def __init__(self, fit: HaplotypeFit, to_user_scale: FloatMatrix) -> None:
        self._beta = to_user_scale @ fit.maximum.theta
        self._aliased = fit.is_aliased(to_user_scale)
        self._covariance, self._finite = fit.covariance(to_user_scale)

    def fill(self, row: HaplotypeRow, columns: list[int]) -> HaplotypeRow:
        """The row with the joint test of these coefficients and the first one's estimate, or with why there is none."""
        if self._aliased[columns].any():
            return replace(row, status=HaplotypeStatus.COLLINEAR)
        if not self._finite[columns].all():
            return replace(row, status=HaplotypeStatus.INFINITE)
        beta = self._beta[columns]
        covariance = self._covariance[np.ix_(columns, columns)]
        chisq = float(beta @ np.linalg.solve(covariance, beta))
        return replace(row, beta=beta[0], se=np.sqrt(covariance[0, 0]), chisq=chisq, df=len(columns))


class _IndependenceCheck:
    """Score tests for a change in each group's frequency with each covariate. They allow for who was genotyped.

    They take each person's values at baseline, because later ones would depend on surviving.
    """

    def __init__(self, model: HaplotypeModel) -> None:
        baseline_rows = model.follow_up.first_row[:-1]
        self._names = []
        standardised = []
        for name, column in _assumed_independent(model):
            values = column[baseline_rows].astype(np.float64)
            if np.ptp(values):
                self._names.append(name)
                standardised.append((values - values.mean()) / values.std())
        self._covariates = np.array(standardised).reshape(len(standardised), len(baseline_rows)).T  # (people, names)

    def dependent_covariates(self, fit: HaplotypeFit, contrast: HaplotypeContrast) -> tuple[str, ...]:
        """The names of the covariates that the frequency of any of the contrast's groups varies with."""
        covariates = self._covariates
        in_group = contrast.effects.group[:, None] == np.arange(1, len(contrast.effects.terms))
        scores = fit.maximum.frequency_scores() @ in_group  # (people, groups)

        # The sandwich fails for a rare level with no carrier, and the pooled variance if the genotyped have odd values.
        called = fit.maximum.mixture.phased.called
        sandwich_variances = (covariates * covariates).T @ scores**2
        pooled_variances = np.outer((covariates[called] ** 2).mean(axis=0), (scores**2).sum(axis=0))
        variances = np.maximum(sandwich_variances, pooled_variances)  # (covariates, groups)

        greatest_z = (np.abs(covariates.T @ scores) / np.sqrt(variances + 1e-6)).max(axis=1)
        bonferroni_log_p = two_sided_log_p(greatest_z) + np.log(max(variances.size, 1))
        dependent = bonferroni_log_p < _DEPENDENCE_LOG_LEVEL
        names = [name for name, is_dependent in zip(self._names, dependent, strict=True) if is_dependent]
        return tuple(dict.fromkeys(names))  # the strata share one name


def _assumed_independent(model: HaplotypeModel) -> list[tuple[str, NDArray[Any]]]:
    """All that the haplotypes must be independent of: a name for the log, and a column, (rows,), for each."""
    data = model.follow_up.data
    columns = list(zip(data.terms, data.design.T, strict=True))
    if data.offset is not None:
        columns.append(("the offset", data.offset))
    if model.data.has_entry:
        columns.append(("the time of entry", data.entry))
    stratum_sizes = np.bincount(data.stratum[model.follow_up.first_row[:-1]])
    largest_strata = np.argsort(-stratum_sizes, kind="stable")[:_MAX_CHECKED_STRATA]
    columns.extend(("the strata", data.stratum == stratum) for stratum in largest_strata)
    return columns
