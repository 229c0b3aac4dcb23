"""The tables of `haplo`. Their columns' names and order are a promise to users' scripts."""

from collections.abc import Sequence

import numpy as np

from survscan.arrays import Floats, Integers
from survscan.association.haplotypes.haplotype_estimates import Row
from survscan.io.genotypes.genotype_file import Variants
from survscan.io.results.result_columns import hazard_ratio, p_cells
from survscan.io.text.table_text import Cells, Texts, format_rows
from survscan.stats.quadratic_forms import chi_square_log_p

HAPLOTYPE_COLUMNS = [
    *("SET", "HAPLOTYPE", "FREQ", "TERM", "BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P"),
    *("RHO", "LOGLIK", "AIC", "STATUS"),
]
REGION_COLUMNS = ["SET", "CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE"]


def log_p_of(rows: Sequence[Row]) -> Floats:
    return chi_square_log_p(np.array([x.chisq for x in rows], float), np.nan_to_num([x.df for x in rows]).astype(int))


def haplotype_rows(region: str, rows: Sequence[Row]) -> bytes:
    figures = np.array([(x.frequency, x.beta, x.se, x.chisq, x.df, x.rho) for x in rows], float)
    frequency, beta, se, chisq, df, rho = figures.T
    cells: list[Cells] = [Texts.of([region] * len(rows)), Texts.of([x.haplotype for x in rows]), frequency]
    cells += [Texts.of([x.term for x in rows]), beta, se, hazard_ratio(beta), chisq, df, *p_cells(log_p_of(rows)), rho]
    cells += [_to_compare([x.log_likelihood for x in rows]), _to_compare([x.aic for x in rows])]
    return format_rows([*cells, Texts.of([x.status.name for x in rows])])


def region_rows(region: str, variants: Variants, order: Integers) -> bytes:
    """In the order in which a haplotype is spelled."""
    own = variants.take(order)
    places: list[Cells] = [Texts.of([region] * len(own)), own.chromosome, own.position, own.name]
    return format_rows([*places, own.effect_allele, own.other_allele])


def _to_compare(values: list[float]) -> Texts:
    """Only differences mean anything, and six digits would lose them in a large cohort."""
    return Texts.of(["NA" if np.isnan(value) else f"{value:.3f}" for value in values])
