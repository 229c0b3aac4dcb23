"""The columns of each result table. Their names and order are a promise to users' scripts."""

import math
from collections.abc import Iterable

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.association.results import Estimator, Status, Tail, VariantResults
from survscan.calls import HardCalls
from survscan.formats.genotypes import Variants
from survscan.formats.rows import Cells, Exponentials, Texts, format_rows, format_table
from survscan.models.base import Estimates
from survscan.pvalues.normal import two_sided_log_p

_VARIANT = ["CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "EAF", "MAC", "N"]
ASSOC_COLUMNS = [*_VARIANT, "N_EVENT", "BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P", "METHOD", "STATUS"]
SKIPPED_COLUMNS = [*_VARIANT, "REASON"]

_STATUSES = Texts.of([status.name for status in Status])
_METHODS = Texts.of([*(f"{t.name},{e.name}".lower().replace("_", "-") for t in Tail for e in Estimator), "NA"])


def null_table(estimates: Estimates) -> bytes:
    beta, se = estimates.beta, estimates.se
    p = Exponentials(two_sided_log_p(beta / se))
    return format_table({"TERM": Texts.of(estimates.terms), "BETA": beta, "SE": se, "HR": _hazard_ratio(beta), "P": p})


def assoc_rows(variants: Variants, calls: HardCalls, results: VariantResults) -> bytes:
    tested = ~np.isnan(results.log_p)
    method = np.where(tested, results.tail * len(Estimator) + results.estimator, len(_METHODS) - 1)
    estimate: list[Cells] = [results.beta, results.se, _hazard_ratio(results.beta)]
    p: list[Cells] = [Exponentials(results.log_p), results.log_p / -math.log(10)]
    test = [results.chisq, np.where(tested, 1.0, np.nan), *p, _METHODS.take(method), _STATUSES.take(results.status)]
    return format_rows([*_variant_cells(variants, calls), calls.called_events, *estimate, *test])


def skipped_rows(variants: Variants, calls: HardCalls, reasons: Integers, words: Iterable[str]) -> bytes:
    return format_rows([*_variant_cells(variants, calls), Texts.of(list(words)).take(reasons)])


def _variant_cells(variants: Variants, calls: HardCalls) -> list[Cells]:
    names: list[Cells] = [variants.chromosome, variants.position, variants.name]
    return [*names, variants.effect_allele, variants.other_allele, calls.mean / 2, calls.minor_copies, calls.called]


def _hazard_ratio(beta: Floats) -> Floats:
    """NA beyond the range of a double, where a very rare allele's one-step estimate can take it."""
    return np.exp(np.where(np.abs(beta) < 700, beta, np.nan))
