"""The columns of the result tables. Their names and order are a promise to users' scripts.

The columns of `assoc`. Their names and order are a promise to users' scripts: options only add some at the end.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.association.sets.set_tester import SetResult
from survscan.association.sets.set_tests import SetMethod
from survscan.association.variants.variant_results import Estimator, Tail, VariantResults, VariantStatus
from survscan.association.variants.variant_tester import VariantMethod
from survscan.choices import Coding
from survscan.genotypes.calls import GenotypeBlock
from survscan.io.genotypes.genotype_file import VariantLabels
from survscan.io.text.table_text import Cells, Exponentials, OptionalIntegers, TableRows, TextColumn
from survscan.models.interfaces import ModelEstimates
from survscan.stats.normal_tails import two_sided_log_p

VARIANT_COLUMNS = ["CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "EAF", "MAC", "N"]
SKIPPED_COLUMNS = [*VARIANT_COLUMNS, "REASON"]
MEMBER_COLUMNS = ["SET", "SNP", "MAF", "MAC", "WEIGHT", "CHISQ"]
NULL_COLUMNS = ["TERM", "BETA", "SE", "HR", "P"]

# The columns of the main tables that are not real numbers. A table with no rows has only its names to go by.
_TEXT_COLUMNS = {
    *("CHR", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "METHOD", "STATUS", "SET", "HAPLOTYPE", "TERM"),
    *("#FID1", "IID1", "FID2", "IID2"),
}
_INTEGER_COLUMNS = {"POS", "START", "END", "MAC", "N", "DF", "RESAMPLES"}  # and all that start with N_


def empty_rows(names: Iterable[str]) -> TableRows:
    """A main table with these columns and no rows."""
    columns: dict[str, Cells] = {}
    for name in names:
        if name in _TEXT_COLUMNS:
            columns[name] = TextColumn.of([])
        elif name in _INTEGER_COLUMNS or name.startswith("N_"):
            columns[name] = np.empty(0, np.int64)
        else:
            columns[name] = np.empty(0)
    return TableRows(columns)


@dataclass(frozen=True)
class SetLabel:
    """A set's name, and the place of its variants if they have one."""

    name: str
    chromosome: str = "NA"
    start: int | None = None
    end: int | None = None


def null_rows(estimates: ModelEstimates) -> TableRows:
    beta, se, others = estimates.beta, estimates.se, estimates.extra_parameters
    cells: dict[str, Cells] = {
        "TERM": TextColumn.of([*estimates.terms, *(x.name for x in others)]),
        "BETA": np.append(beta, [x.value for x in others]),
        "SE": np.append(se, [x.se for x in others]),
        "HR": np.append(hazard_ratio(beta), np.full(len(others), np.nan)),
        "P": Exponentials(np.append(two_sided_log_p(beta / se), [x.log_p for x in others])),
    }
    return TableRows(cells)


def skipped_rows(variants: VariantLabels, calls: GenotypeBlock, reasons: Integers, words: Iterable[str]) -> TableRows:
    cells = [*variant_cells(variants, calls, calls.effect_frequency), TextColumn.of(list(words)).take(reasons)]
    return named_rows(SKIPPED_COLUMNS, cells)


def named_rows(names: Sequence[str], cells: Sequence[Cells]) -> TableRows:
    return TableRows(dict(zip(names, cells, strict=True)))


def set_columns(method: SetMethod) -> list[str]:
    return ["SET", "CHR", "START", "END", "N_VARIANTS", "MAC", *method.columns, "P", "NEG_LOG10_P", "STATUS"]


def set_rows(labels: Sequence[SetLabel], results: Sequence[SetResult], method: SetMethod) -> TableRows:
    cells: list[Cells] = [TextColumn.of([x.name for x in labels]), TextColumn.of([x.chromosome for x in labels])]
    cells.append(OptionalIntegers(np.array([x.start for x in labels], float)))
    cells.append(OptionalIntegers(np.array([x.end for x in labels], float)))
    cells += [np.array([x.variant_count for x in results]), np.array([x.minor_copies for x in results])]
    for name, figures in zip(method.columns, np.array([x.column_values for x in results]).T, strict=True):
        cells.append(Exponentials(figures) if name.startswith("P_") else figures)
    statuses = TextColumn.of([x.status.name for x in results])
    return named_rows(set_columns(method), [*cells, *p_value_columns(np.array([x.log_p for x in results])), statuses])


def member_rows(label: SetLabel, names: TextColumn, calls: GenotypeBlock, weights: Floats, chisq: Floats) -> TableRows:
    name = TextColumn.repeated(label.name, len(calls))
    return named_rows(MEMBER_COLUMNS, [name, names, calls.minor_frequency, calls.minor_copies, weights, chisq])


def p_value_columns(log_p: Floats) -> list[Cells]:
    return [Exponentials(log_p), neg_log10(log_p)]


def neg_log10(log_p: Floats) -> Floats:
    return log_p / -math.log(10)


def variant_cells(variants: VariantLabels, calls: GenotypeBlock, frequency: Floats) -> list[Cells]:
    names: list[Cells] = [variants.chromosome, variants.position, variants.name]
    return [*names, variants.effect_allele, variants.other_allele, frequency, calls.minor_copies, calls.people_called]


def hazard_ratio(beta: Floats) -> Floats:
    """NA beyond the range of a double, where a very rare allele's one-step estimate can take it."""
    return np.exp(np.where(np.abs(beta) < 700, beta, np.nan))


_TEST_COLUMNS = ["N_EVENT", "BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P", "METHOD", "STATUS"]
_STATUSES = TextColumn.of([status.name for status in VariantStatus])
_METHODS = TextColumn.of([*(f"{t.name},{e.name}".lower().replace("_", "-") for t in Tail for e in Estimator), "NA"])


@dataclass(frozen=True)
class AssocTable:
    method: VariantMethod
    ci: float | None = None
    by_event: bool = False
    dosages: bool = False

    @property
    def columns(self) -> list[str]:
        method = self.method
        added = {
            "INFO": self.dosages,
            "BETA_HET SE_HET BETA_HOM SE_HOM": method.coding == Coding.GENOTYPIC,
            "BETA_MAIN SE_MAIN P_JOINT": method.interaction,
            "HR_LOWER HR_UPPER": self.ci,
            "EAF_EVENT EAF_CENSORED": self.by_event,
            "P_PH": method.ph_check,
        }
        return [*VARIANT_COLUMNS, *_TEST_COLUMNS, *" ".join(filter(added.get, added)).split()]

    def rows(self, variants: VariantLabels, calls: GenotypeBlock, results: VariantResults, timed: bool) -> TableRows:
        """A trait that is not `timed` has no events and no hazard ratio."""
        method, tested, frequency = self.method, ~np.isnan(results.log_p), calls.effect_frequency
        swapped = calls.effect_is_major & (method.coding != Coding.ADDITIVE)
        if swapped.any():
            variants, frequency = _swap_alleles(variants, swapped), np.where(swapped, calls.minor_frequency, frequency)
        one_term = results.beta.shape[1] == 1 + bool(method.interaction)
        beta, se = (x[:, -1] if one_term else np.full(len(x), np.nan) for x in (results.beta, results.se))
        how = np.where(tested, results.tail * len(Estimator) + results.estimator, len(_METHODS) - 1)
        events, ratio = (calls.events_called, hazard_ratio(beta)) if timed else np.full((2, len(calls)), np.nan)
        cells = [*variant_cells(variants, calls, frequency), events, beta, se, ratio]
        cells += [
            results.chisq,
            OptionalIntegers(np.where(tested, results.df, np.nan)),
            *p_value_columns(results.log_p),
        ]
        cells += [_METHODS.take(how), _STATUSES.take(results.status)]
        if self.dosages:
            cells.append(calls.imputation_r2)
        if method.coding == Coding.GENOTYPIC:
            cells += [x[:, term] for term in (1, 0) for x in (results.beta, results.se)]
        if method.interaction:
            cells += [results.beta[:, 0], results.se[:, 0], Exponentials(results.joint_log_p)]
        if self.ci:
            cells += [hazard_ratio(beta + side * NormalDist().inv_cdf((1 - self.ci) / 2) * se) for side in (1, -1)]
        if self.by_event:
            cells += _frequencies_by_event(calls, swapped)
        if method.ph_check:
            cells.append(Exponentials(results.drift_log_p))
        return named_rows(self.columns, cells)


def _swap_alleles(variants: VariantLabels, swapped: Flags) -> VariantLabels:
    both, count = TextColumn.concatenate([variants.effect_allele, variants.other_allele]), len(variants)
    effect, other = (both.take(np.arange(count) + count * second) for second in (swapped, ~swapped))
    return replace(variants, effect_allele=effect, other_allele=other)


def _frequencies_by_event(calls: GenotypeBlock, swapped: Flags) -> list[Cells]:
    def share(copies: Integers, alleles: Integers) -> Floats:
        return np.where(swapped, alleles - copies, copies) / np.where(alleles > 0, alleles, np.nan)

    cases = calls.among(calls.sample.with_event)
    return [
        share(cases.effect_copies, cases.total_copies),
        share(calls.effect_copies - cases.effect_copies, calls.total_copies - cases.total_copies),
    ]
