"""The columns of the result tables. Their names and order are a promise to users' scripts."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.association.sets.set_tester import SetResult
from survscan.association.sets.set_tests import SetMethod
from survscan.genotypes.calls import Calls
from survscan.io.genotypes.genotype_file import Variants
from survscan.io.text.table_text import Cells, Exponentials, Texts, format_rows, format_table
from survscan.models.interfaces import Estimates
from survscan.stats.normal_tails import two_sided_log_p

VARIANT_COLUMNS = ["CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "EAF", "MAC", "N"]
SKIPPED_COLUMNS = [*VARIANT_COLUMNS, "REASON"]
MEMBER_COLUMNS = ["SET", "SNP", "MAF", "MAC", "WEIGHT", "CHISQ"]


@dataclass(frozen=True)
class SetLabel:
    """A set's name, and the place of its variants if they have one."""

    name: str
    chromosome: str = "NA"
    start: int | None = None
    end: int | None = None


def null_table(estimates: Estimates) -> bytes:
    beta, se, others = estimates.beta, estimates.se, estimates.others
    cells: dict[str, Cells] = {
        "TERM": Texts.of([*estimates.terms, *(x.name for x in others)]),
        "BETA": np.append(beta, [x.value for x in others]),
        "SE": np.append(se, [x.se for x in others]),
        "HR": np.append(hazard_ratio(beta), np.full(len(others), np.nan)),
        "P": Exponentials(np.append(two_sided_log_p(beta / se), [x.log_p for x in others])),
    }
    return format_table(cells)


def skipped_rows(variants: Variants, calls: Calls, reasons: Integers, words: Iterable[str]) -> bytes:
    return format_rows([*variant_cells(variants, calls, calls.frequency), Texts.of(list(words)).take(reasons)])


def set_columns(method: SetMethod) -> list[str]:
    return ["SET", "CHR", "START", "END", "N_VARIANTS", "MAC", *method.columns, "P", "NEG_LOG10_P", "STATUS"]


def set_rows(labels: Sequence[SetLabel], results: Sequence[SetResult], method: SetMethod) -> bytes:
    words = ((x.name, x.chromosome, *("NA" if at is None else str(at) for at in (x.start, x.end))) for x in labels)
    cells: list[Cells] = [Texts.of(column) for column in zip(*words, strict=True)]
    cells += [np.array([x.variants for x in results]), np.array([x.copies for x in results])]
    for name, figures in zip(method.columns, np.array([x.figures for x in results]).T, strict=True):
        cells.append(Exponentials(figures) if name.startswith("P_") else figures)
    statuses = Texts.of([x.status.name for x in results])
    return format_rows([*cells, *p_cells(np.array([x.log_p for x in results])), statuses])


def member_rows(label: SetLabel, names: Texts, calls: Calls, weights: Floats, chisq: Floats) -> bytes:
    name = Texts.repeated(label.name, len(calls))
    return format_rows([name, names, calls.minor_frequency, calls.minor_copies, weights, chisq])


def p_cells(log_p: Floats) -> list[Cells]:
    return [Exponentials(log_p), log_p / -math.log(10)]


def variant_cells(variants: Variants, calls: Calls, frequency: Floats) -> list[Cells]:
    names: list[Cells] = [variants.chromosome, variants.position, variants.name]
    return [*names, variants.effect_allele, variants.other_allele, frequency, calls.minor_copies, calls.called]


def hazard_ratio(beta: Floats) -> Floats:
    """NA beyond the range of a double, where a very rare allele's one-step estimate can take it."""
    return np.exp(np.where(np.abs(beta) < 700, beta, np.nan))
