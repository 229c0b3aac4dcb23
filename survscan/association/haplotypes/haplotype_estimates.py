"""Reading a fit with haplotype effects: estimates, and Wald and likelihood ratio tests.

Checking that haplotypes are independent of the covariates, as their likelihood assumes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import groupby

import numpy as np

from survscan.arrays import Flags, FloatMatrix
from survscan.association.haplotypes.contrasts import HAPLOTYPE_TERM, Contrast, Group, Term
from survscan.models.haplotypes.haplotype_likelihood import Mixture
from survscan.models.haplotypes.haplotype_model import HaplotypeModel
from survscan.models.haplotypes.trust_region import Summit
from survscan.models.variant_terms import InteractionCovariate
from survscan.stats.normal_tails import two_sided_log_p

_DEPENDENT = np.log(1e-3)  # after Bonferroni's rule
_MOST_STRATA = 50


class IndependenceCheck:
    """By score tests for a change in each group's frequency. They allow for who was genotyped."""

    def __init__(self, model: HaplotypeModel) -> None:
        self._names, self._baseline = _at_baseline(model)

    def __call__(self, summit: Summit, contrast: Contrast) -> tuple[str, ...]:
        """The names of the covariates that the haplotypes vary with."""
        groups = contrast.effects.group[:, None] == np.arange(1, len(contrast.effects.terms))
        scores, x = summit.point.frequency_scores() @ groups, self._baseline
        # The first variance fails for a rare level with no carrier, and the second if the genotyped have odd values.
        called = summit.point.mixture.phased.called
        variances = np.maximum((x * x).T @ scores**2, np.outer((x[called] ** 2).mean(axis=0), (scores**2).sum(axis=0)))
        z = (np.abs(x.T @ scores) / np.sqrt(variances + 1e-6)).max(axis=1)
        found = two_sided_log_p(z) + np.log(max(variances.size, 1)) < _DEPENDENT
        return tuple(dict.fromkeys(name for name, one in zip(self._names, found, strict=True) if one))


def _at_baseline(model: HaplotypeModel) -> tuple[list[str], FloatMatrix]:
    """All that the haplotypes must be independent of, standardised. Later values would depend on surviving."""
    data, first = model.follow_up.data, model.follow_up.first_row[:-1]
    columns = [*zip(data.terms, data.design.T, strict=True)]
    columns += [] if data.offset is None else [("the offset", data.offset)]
    columns += [("the time of entry", data.entry)] * model.data.has_entry
    strata = np.argsort(-np.bincount(data.stratum[first]), kind="stable")[:_MOST_STRATA]
    columns += [("the strata", data.stratum == stratum) for stratum in strata]
    varied = [(name, x) for name, column in columns if np.ptp(x := column[first].astype(np.float64))]
    values = np.array([(x - x.mean()) / x.std() for _, x in varied]).reshape(len(varied), len(first))
    return [name for name, _ in varied], values.T


GLOBAL_TERM = "global"
_FEWEST_EVENTS = 2  # that a term's carriers would have with no effect
_MUCH_UNCALLED = 0.1


class HaplotypeStatus(IntEnum):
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
    haplotype: str = "NA"
    frequency: float = np.nan
    term: str = GLOBAL_TERM
    beta: float = np.nan
    se: float = np.nan
    chisq: float = np.nan
    df: float = np.nan
    rho: float = np.nan
    log_likelihood: float = np.nan
    aic: float = np.nan
    status: HaplotypeStatus = HaplotypeStatus.OK
    dependent_covariates: tuple[str, ...] = ()  # on a fit's `global` row, the covariates that its haplotypes vary with


class FitReader:
    def __init__(self, model: HaplotypeModel, modifiers: InteractionCovariate | None) -> None:
        self._model, study = model, model.follow_up
        self.modifiers = np.column_stack([np.ones(len(study.ends)), *(modifiers.rows if modifiers else ())])
        self._to_user = modifiers.to_user_scale if modifiers else np.ones((1, 1))
        self._products = ["", *(f":{name}" for name in (modifiers.names if modifiers else ()))]
        self._dependent = IndependenceCheck(model)

    def rows(self, summit: Summit, contrast: Contrast, subject: Group, null: float) -> Iterator[HaplotypeRow]:
        """`subject` is the target if it has terms, and else the reference."""
        point, mixture = summit.point, summit.point.mixture
        dependent = self._dependent(summit, contrast)
        misled = dependent and mixture.phased.called.mean() < 1 - _MUCH_UNCALLED
        aic = 2 * (np.count_nonzero(summit.free) - point.value)
        status = HaplotypeStatus.DEPENDENT if misled else HaplotypeStatus.OK
        fit = HaplotypeRow(rho=point.theta[-1], log_likelihood=point.value, aic=aic, status=status)

        def of(group: Group) -> HaplotypeRow:
            return replace(fit, haplotype=group.name, frequency=point.frequency[group.members].sum())

        to_user, covariates = np.eye(mixture.terms.stop, mixture.size), mixture.covariates
        to_user[covariates, covariates] = self._model.follow_up.to_user
        to_user[mixture.terms, mixture.terms] = np.kron(np.eye(contrast.effects.count), self._to_user)
        estimates = _Estimates(summit, to_user)
        for _, run in groupby(contrast.terms, lambda term: id(term.group)):
            terms = list(run)
            yield from self._of_group(of(terms[0].group), terms, estimates, mixture)
        shared = of(subject) if any(term.group is subject for term in contrast.terms) else fit
        for column, name in enumerate(self._model.follow_up.data.terms):
            yield estimates.test(replace(shared, term=name), [column])

        df, row = int(summit.free[mixture.terms].sum()), replace(of(subject), dependent_covariates=dependent)
        row = self._cautioned(row, [term for term in contrast.terms if term.group is subject], mixture.phased.called)
        ratio = replace(row, chisq=max(2 * (point.value - null), 0), df=df)
        yield ratio if df else replace(row, status=HaplotypeStatus.COLLINEAR)

    def _of_group(
        self, row: HaplotypeRow, terms: list[Term], estimates: "_Estimates", mixture: Mixture
    ) -> Iterator[HaplotypeRow]:
        """With two terms, a row that tests both comes first."""
        first, called = mixture.terms.start, mixture.phased.called
        for k, product in enumerate(self._products):
            for name, some in ({HAPLOTYPE_TERM: terms} | {term.name: [term] for term in terms}).items():
                columns = [first + x.column * len(self._products) + k for x in some if x.column is not None]
                named = replace(row, term=name + product)
                if not columns:
                    yield replace(named, status=HaplotypeStatus.RARE)
                    continue
                tested = estimates.test(self._cautioned(named, some, called), columns)
                yield tested if len(some) == 1 else replace(tested, beta=np.nan, se=np.nan)

    def _cautioned(self, row: HaplotypeRow, terms: list[Term], called: Flags) -> HaplotypeRow:
        """Where most of the censored have no call, the few who do are as scarce as events are."""
        event = self._model.data.event
        events, censored = (called & event).sum(), (called & ~event).sum()
        scarce = min(events, censored) if 2 * censored < (~event).sum() else events
        few = any(term.column is not None and term.share * scarce < _FEWEST_EVENTS for term in terms)
        return replace(row, status=HaplotypeStatus.FEW_EVENTS) if few and row.status == HaplotypeStatus.OK else row


class _Estimates:
    def __init__(self, summit: Summit, to_user: FloatMatrix) -> None:
        self._beta, self._aliased = to_user @ summit.point.theta, summit.aliased(to_user)
        self._covariance, self._finite = summit.covariance(to_user)

    def test(self, row: HaplotypeRow, columns: list[int]) -> HaplotypeRow:
        if self._aliased[columns].any():
            return replace(row, status=HaplotypeStatus.COLLINEAR)
        if not self._finite[columns].all():
            return replace(row, status=HaplotypeStatus.INFINITE)
        beta, covariance = self._beta[columns], self._covariance[np.ix_(columns, columns)]
        chisq = float(beta @ np.linalg.solve(covariance, beta))
        return replace(row, beta=beta[0], se=np.sqrt(covariance[0, 0]), chisq=chisq, df=len(columns))
