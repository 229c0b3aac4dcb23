"""The rows of `assoc`, `sets` and `null`, and of the list of skipped variants, from the results of the tests.

The columns' names and order are a promise to users' scripts. An option may only add columns, and those of `assoc` add
them at the end. Throughout, `log_p` is the natural logarithm of a p-value, and NaN is written as NA. A column of
`Exponentials` holds such logarithms, and is written as the p-values themselves. `io.text.table_text` makes the text.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from survscan.arrays import Counts, Flags, Floats, Integers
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

_VARIANT_COLUMNS = ["CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "EAF", "MAC", "N"]
_TEST_COLUMNS = ["N_EVENT", "BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P", "METHOD", "STATUS"]
SKIPPED_COLUMNS = [*_VARIANT_COLUMNS, "REASON"]
MEMBER_COLUMNS = ["SET", "SNP", "MAF", "MAC", "WEIGHT", "CHISQ"]
NULL_COLUMNS = ["TERM", "BETA", "SE", "HR", "P"]

# The columns of any main table that are not real numbers. A table with no rows has only its names to go by.
_TEXT_COLUMNS = {
    *("CHR", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "METHOD", "STATUS", "SET", "HAPLOTYPE", "TERM"),
    *("#FID1", "IID1", "FID2", "IID2"),
}
_INTEGER_COLUMNS = {"POS", "START", "END", "MAC", "N", "DF", "RESAMPLES"}  # and all that start with N_

# The words of STATUS, by the code of a `VariantStatus`.
VARIANT_STATUS_WORDS = TextColumn.of([status.name for status in VariantStatus])
# The words of METHOD, such as "normal,one-step": each tail with each estimator in turn, and last NA.
_METHOD_WORDS = TextColumn.of(
    [f"{tail.name},{estimator.name}".lower().replace("_", "-") for tail in Tail for estimator in Estimator] + ["NA"]
)
# exp() leaves the range of a double a little beyond this.
_MAX_LOG_HAZARD_RATIO = 700


def hazard_ratio(beta: Floats) -> Floats:
    """exp(beta), or NaN beyond the range of a double, where a very rare allele's one-step estimate can take it."""
    return np.exp(np.where(np.abs(beta) < _MAX_LOG_HAZARD_RATIO, beta, np.nan))


def neg_log10(log_p: Floats) -> Floats:
    """−log10 P, from the natural logarithm of P."""
    return log_p / -math.log(10)


def p_value_columns(log_p: Floats) -> list[Cells]:
    """The cells of P and of NEG_LOG10_P."""
    return [Exponentials(log_p), neg_log10(log_p)]


def named_p_value_columns(log_p: Floats) -> dict[str, Cells]:
    return dict(zip(("P", "NEG_LOG10_P"), p_value_columns(log_p), strict=True))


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


def null_rows(estimates: ModelEstimates) -> TableRows:
    """A row for each term of a null model, with its Wald test, and then one for each parameter that is no term."""
    extras = estimates.extra_parameters
    wald_log_p = two_sided_log_p(estimates.beta / estimates.se)
    return TableRows(
        {
            "TERM": TextColumn.of([*estimates.terms, *(extra.name for extra in extras)]),
            "BETA": np.append(estimates.beta, [extra.value for extra in extras]),
            "SE": np.append(estimates.se, [extra.se for extra in extras]),
            "HR": np.append(hazard_ratio(estimates.beta), np.full(len(extras), np.nan)),
            "P": Exponentials(np.append(wald_log_p, [extra.log_p for extra in extras])),
        }
    )


def skipped_rows(
    variants: VariantLabels, calls: GenotypeBlock, reasons: Integers, reason_words: Iterable[str]
) -> TableRows:
    """A row for each skipped variant. `reasons` is (variants,), and each is an index into `reason_words`."""
    columns = _variant_columns(variants, calls, calls.effect_frequency)
    columns["REASON"] = TextColumn.of(list(reason_words)).take(reasons)
    return TableRows(columns)


def _variant_columns(variants: VariantLabels, calls: GenotypeBlock, effect_frequency: Floats) -> dict[str, Cells]:
    return {
        "CHR": variants.chromosome,
        "POS": variants.position,
        "SNP": variants.name,
        "EFFECT_ALLELE": variants.effect_allele,
        "OTHER_ALLELE": variants.other_allele,
        "EAF": effect_frequency,
        "MAC": calls.minor_copies,
        "N": calls.people_called,
    }


@dataclass(frozen=True)
class AssocTable:
    """The table of `assoc`, with the columns that the options ask for. The fields' names are stored in sidecars.

    Attributes:
        method: how each variant is tested.
        ci: the level of the hazard ratio's confidence interval, such as 0.95, or None for no interval.
        by_event: whether to give the allele's frequency in the people with the event and in the others.
        dosages: whether the genotypes are dosages, which have an imputation quality.
    """

    method: VariantMethod
    ci: float | None = None
    by_event: bool = False
    dosages: bool = False

    @property
    def columns(self) -> list[str]:
        """The header. `rows` must give the same columns in the same order."""
        names = [*_VARIANT_COLUMNS, *_TEST_COLUMNS]
        if self.dosages:
            names += ["INFO"]
        if self.method.coding == Coding.GENOTYPIC:
            names += ["BETA_HET", "SE_HET", "BETA_HOM", "SE_HOM"]
        if self.method.interaction:
            names += ["BETA_MAIN", "SE_MAIN", "P_JOINT"]
        if self.ci:
            names += ["HR_LOWER", "HR_UPPER"]
        if self.by_event:
            names += ["EAF_EVENT", "EAF_CENSORED"]
        if self.method.ph_check:
            names += ["P_PH"]
        return names

    def rows(
        self, variants: VariantLabels, calls: GenotypeBlock, results: VariantResults, has_events: bool
    ) -> TableRows:
        """A row for each variant. `has_events` is False for the rank test, whose trait has no N_EVENT and no HR."""
        # Every coding but the additive is of the minor allele, which must then be shown as the effect allele.
        swapped = calls.effect_is_major & (self.method.coding != Coding.ADDITIVE)
        effect_frequency = calls.effect_frequency
        if swapped.any():
            variants = _swap_alleles(variants, swapped)
            effect_frequency = np.where(swapped, calls.minor_frequency, effect_frequency)

        missing = np.full(len(calls), np.nan)
        # With an interaction, the first term is the main effect, and it is the product that is tested.
        tested_terms = results.beta.shape[1] - 1 if self.method.interaction else results.beta.shape[1]
        beta = results.beta[:, -1] if tested_terms == 1 else missing
        se = results.se[:, -1] if tested_terms == 1 else missing
        has_p = ~np.isnan(results.log_p)
        method_codes = np.where(has_p, results.tail * len(Estimator) + results.estimator, len(_METHOD_WORDS) - 1)

        columns: dict[str, Cells] = {
            **_variant_columns(variants, calls, effect_frequency),
            "N_EVENT": calls.events_called if has_events else missing,
            "BETA": beta,
            "SE": se,
            "HR": hazard_ratio(beta) if has_events else missing,
            "CHISQ": results.chisq,
            "DF": OptionalIntegers(np.where(has_p, results.df, np.nan)),
            **named_p_value_columns(results.log_p),
            "METHOD": _METHOD_WORDS.take(method_codes),
            "STATUS": VARIANT_STATUS_WORDS.take(results.status),
        }
        if self.dosages:
            columns["INFO"] = calls.imputation_r2
        if self.method.coding == Coding.GENOTYPIC:
            columns["BETA_HET"] = results.beta[:, 1]
            columns["SE_HET"] = results.se[:, 1]
            columns["BETA_HOM"] = results.beta[:, 0]
            columns["SE_HOM"] = results.se[:, 0]
        if self.method.interaction:
            columns["BETA_MAIN"] = results.beta[:, 0]
            columns["SE_MAIN"] = results.se[:, 0]
            columns["P_JOINT"] = Exponentials(results.joint_log_p)
        if self.ci:
            half_width = -NormalDist().inv_cdf((1 - self.ci) / 2) * se
            columns["HR_LOWER"] = hazard_ratio(beta - half_width)
            columns["HR_UPPER"] = hazard_ratio(beta + half_width)
        if self.by_event:
            columns |= _frequencies_by_event(calls, swapped)
        if self.method.ph_check:
            columns["P_PH"] = Exponentials(results.proportional_hazards_log_p)
        return TableRows(columns)


def _swap_alleles(variants: VariantLabels, swapped: Flags) -> VariantLabels:
    alleles = TextColumn.concatenate([variants.effect_allele, variants.other_allele])
    effect_cells = np.arange(len(variants))
    other_cells = effect_cells + len(variants)
    return replace(
        variants,
        effect_allele=alleles.take(np.where(swapped, other_cells, effect_cells)),
        other_allele=alleles.take(np.where(swapped, effect_cells, other_cells)),
    )


def _frequencies_by_event(calls: GenotypeBlock, swapped: Flags) -> dict[str, Cells]:
    def frequency(effect_copies: Counts, total_copies: Counts) -> Floats:
        shown_copies = np.where(swapped, total_copies - effect_copies, effect_copies)
        return shown_copies / np.where(total_copies > 0, total_copies, np.nan)

    cases = calls.among(calls.sample.with_event)
    return {
        "EAF_EVENT": frequency(cases.effect_copies, cases.total_copies),
        "EAF_CENSORED": frequency(calls.effect_copies - cases.effect_copies, calls.total_copies - cases.total_copies),
    }


@dataclass(frozen=True)
class SetLabel:
    """A set's name and, if its variants are all on one chromosome, their first and last positions in base pairs."""

    name: str
    chromosome: str = "NA"
    start: int | None = None
    end: int | None = None


def set_columns(method: SetMethod) -> list[str]:
    """The header of the table of `sets`."""
    return ["SET", "CHR", "START", "END", "N_VARIANTS", "MAC", *method.columns, "P", "NEG_LOG10_P", "STATUS"]


def set_rows(labels: Sequence[SetLabel], results: Sequence[SetResult], method: SetMethod) -> TableRows:
    """A row of the table of `sets` for each label and its result."""
    columns: dict[str, Cells] = {
        "SET": TextColumn.of([label.name for label in labels]),
        "CHR": TextColumn.of([label.chromosome for label in labels]),
        "START": OptionalIntegers(np.array([label.start for label in labels], float)),  # None becomes NaN
        "END": OptionalIntegers(np.array([label.end for label in labels], float)),
        "N_VARIANTS": np.array([result.variant_count for result in results]),
        "MAC": np.array([result.minor_copies for result in results]),
    }
    values_by_column = np.array([result.column_values for result in results]).T
    for name, values in zip(method.columns, values_by_column, strict=True):
        columns[name] = Exponentials(values) if name.startswith("P_") else values
    columns |= named_p_value_columns(np.array([result.log_p for result in results]))
    columns["STATUS"] = TextColumn.of([result.status.name for result in results])
    return TableRows(columns)


def member_rows(label: SetLabel, names: TextColumn, calls: GenotypeBlock, weights: Floats, chisq: Floats) -> TableRows:
    """A row of `--list-variants` for each variant that entered one set's test. The arrays are (variants,)."""
    return TableRows(
        {
            "SET": TextColumn.repeated(label.name, len(calls)),
            "SNP": names,
            "MAF": calls.minor_frequency,
            "MAC": calls.minor_copies,
            "WEIGHT": weights,
            "CHISQ": chisq,
        }
    )
