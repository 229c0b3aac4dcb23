"""The columns of `predict`. Their names and order are a promise to users' scripts.

The columns of `curves`. Their names and order are a promise to users' scripts.

The tables of `haplo`. Their columns' names and order are a promise to users' scripts.
"""

from collections.abc import Sequence

import numpy as np

from survscan.arrays import Flags, Floats, Integers
from survscan.association.curve_test import CurveMethod, CurveResults
from survscan.association.haplotypes.haplotype_estimates import HaplotypeRow
from survscan.association.risk_prediction import RiskScores, SetPrediction
from survscan.association.variants.variant_results import VariantStatus
from survscan.genotypes.calls import GenotypeBlock, HardCalls
from survscan.io.genotypes.genotype_file import VariantLabels
from survscan.io.results.result_columns import hazard_ratio, named_rows, p_value_columns
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import Cells, Exponentials, FixedDecimals, OptionalIntegers, TableRows, TextColumn
from survscan.stats.quadratic_forms import chi_square_log_p

_RISK_COLUMNS = ["N_HIGH", "HR", "CHISQ", "P", "NEG_LOG10_P", "C", "SE_C"]
PREDICTION_COLUMNS = [
    *("SET", "N_VARIANTS", "N_PCS", "EXPLAINED", "N_TRAIN", "N_EVENT_TRAIN", "N_TEST", "N_EVENT_TEST"),
    *_RISK_COLUMNS,
    *(f"{name}_BASE" for name in _RISK_COLUMNS),
    *("C_GAIN", "SE_GAIN", "P_GAIN", "STATUS"),
]
SCORE_COLUMNS = ["SET", "FID", "IID", "PART", "RISK", "GROUP", "RISK_BASE", "GROUP_BASE"]
EFFECT_COLUMNS = ["SET", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "EAF", "BETA"]


class PredictionTables:
    """A set's rows in each table."""

    def __init__(self, people: People, event: Flags, training: Flags, base: RiskScores) -> None:
        self._training, self._base = training, base
        self._counts = [np.array([x.sum()]) for part in (training, ~training) for x in (part, part & event)]
        self._people = [TextColumn.of(people.written_fids), TextColumn.of(people.iids)]
        self._people.append(_either(training, "test", "train"))

    def row(self, name: str, variants: int, found: SetPrediction) -> TableRows:
        gain = found.risks.concordance - self._base.concordance if found.risks else None
        change, se, log_p = np.array([[gain.value, gain.se, gain.log_p] if gain else [np.nan] * 3]).T
        size = np.array([variants]), np.array([found.components]), np.array([found.explained])
        figures = *self._figures(found.risks), *self._figures(self._base), change, se, Exponentials(log_p)
        return named_rows(
            PREDICTION_COLUMNS,
            [TextColumn.of([name]), *size, *self._counts, *figures, TextColumn.of([found.status.name])],
        )

    def scores(self, name: str, found: SetPrediction) -> list[TableRows]:
        if not found.risks:
            return []
        risks = [x for own in (found.risks, self._base) for x in (own.score, _either(own.high_risk, "low", "high"))]
        return [named_rows(SCORE_COLUMNS, [TextColumn.repeated(name, len(self._training)), *self._people, *risks])]

    def _figures(self, risks: RiskScores | None) -> list[Cells]:
        if not risks:
            return [np.array([np.nan])] * len(_RISK_COLUMNS)
        groups, concordance = risks.log_rank, risks.concordance
        figures = groups.log_hazard_ratio, groups.chisq, groups.log_p, concordance.value, concordance.se
        log_ratio, chisq, log_p, *others = np.array([figures]).T
        return [
            np.array([risks.high_risk[~self._training].sum()]),
            hazard_ratio(log_ratio),
            chisq,
            *p_value_columns(log_p),
            *others,
        ]


def effect_rows(name: str, variants: VariantLabels, calls: GenotypeBlock, found: SetPrediction) -> list[TableRows]:
    if found.effects is None:
        return []
    names = variants.name, variants.effect_allele, variants.other_allele
    return [
        named_rows(
            EFFECT_COLUMNS, [TextColumn.repeated(name, len(calls)), *names, calls.effect_frequency, found.effects]
        )
    ]


def _either(flags: Flags, no: str, yes: str) -> TextColumn:
    return TextColumn.of([no, yes]).take(flags.astype(np.int64))


_COLUMNS = ["CHR", "POS", "SNP", "N_0", "N_1", "N_2", "K", "THETA", "TAU", "RESAMPLES", "P", "NEG_LOG10_P", "STATUS"]
_STATUSES = TextColumn.of([status.name for status in VariantStatus])


def curve_columns(method: CurveMethod) -> list[str]:
    return _COLUMNS + ["TAU_SE", "XI", "P_XI"] * method.copula_check


def curve_rows(variants: VariantLabels, calls: HardCalls, results: CurveResults, method: CurveMethod) -> TableRows:
    people, tau = calls.people_by_code[:, [3, 2, 0]], results.tau
    cells: list[Cells] = [variants.chromosome, variants.position, variants.name]
    cells += [*np.where(calls.effect_is_major[:, None], people[:, ::-1], people).T]
    cells += [results.distance, 2 * tau / (1 - tau), tau, results.resamples, *p_value_columns(results.log_p)]
    return named_rows(
        curve_columns(method),
        [*cells, _STATUSES.take(results.status), *(results.copula_check.T if method.copula_check else ())],
    )


HAPLOTYPE_COLUMNS = [
    *("SET", "HAPLOTYPE", "FREQ", "TERM", "BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P"),
    *("RHO", "LOGLIK", "AIC", "STATUS"),
]
REGION_COLUMNS = ["SET", "CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE"]


def haplotype_log_p(rows: Sequence[HaplotypeRow]) -> Floats:
    return chi_square_log_p(np.array([x.chisq for x in rows], float), np.nan_to_num([x.df for x in rows]).astype(int))


def haplotype_rows(region: str, rows: Sequence[HaplotypeRow]) -> TableRows:
    figures = np.array([(x.frequency, x.beta, x.se, x.chisq, x.df, x.rho) for x in rows], float)
    frequency, beta, se, chisq, df, rho = figures.T
    cells: list[Cells] = [TextColumn.of([region] * len(rows)), TextColumn.of([x.haplotype for x in rows]), frequency]
    cells += [
        TextColumn.of([x.term for x in rows]),
        beta,
        se,
        hazard_ratio(beta),
        chisq,
        OptionalIntegers(df),
        *p_value_columns(haplotype_log_p(rows)),
        rho,
    ]
    cells += [_to_compare([x.log_likelihood for x in rows]), _to_compare([x.aic for x in rows])]
    return named_rows(HAPLOTYPE_COLUMNS, [*cells, TextColumn.of([x.status.name for x in rows])])


def region_rows(region: str, variants: VariantLabels, order: Integers) -> TableRows:
    """In the order in which a haplotype is spelled."""
    own = variants.take(order)
    places: list[Cells] = [TextColumn.of([region] * len(own)), own.chromosome, own.position, own.name]
    return named_rows(REGION_COLUMNS, [*places, own.effect_allele, own.other_allele])


def _to_compare(values: list[float]) -> FixedDecimals:
    """Only differences mean anything, and six digits would lose them in a large cohort."""
    return FixedDecimals(np.array(values, float), decimals=3)
