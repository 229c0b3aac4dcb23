"""The rows of `curves`, `haplo` and `predict`, from their results.

The columns' names and order are a promise to users' scripts. Each list of names is a file's header, and the function
that follows it must give the same columns in the same order.
"""

from collections.abc import Sequence

import numpy as np

from survscan.arrays import Flags, Floats
from survscan.association.curve_test import CurveMethod, CurveResults
from survscan.association.haplotypes.haplotype_estimates import HaplotypeRow
from survscan.association.risk_prediction import RiskScores, SetPrediction
from survscan.genotypes.calls import GenotypeBlock, HardCalls
from survscan.genotypes.plink_codes import CODE_BY_COPIES
from survscan.io.genotypes.genotype_file import VariantLabels
from survscan.io.results.result_columns import VARIANT_STATUS_WORDS, hazard_ratio, named_p_value_columns
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import Cells, Exponentials, FixedDecimals, OptionalIntegers, TableRows, TextColumn
from survscan.stats.quadratic_forms import chi_square_log_p

# survscan curves

_COPULA_CHECK_COLUMNS = ["TAU_SE", "XI", "P_XI"]


def curve_columns(method: CurveMethod) -> list[str]:
    names = ["CHR", "POS", "SNP", "N_0", "N_1", "N_2", "K", "THETA", "TAU", "RESAMPLES", "P", "NEG_LOG10_P", "STATUS"]
    return names + _COPULA_CHECK_COLUMNS if method.copula_check else names


def curve_rows(variants: VariantLabels, calls: HardCalls, results: CurveResults, method: CurveMethod) -> TableRows:
    """A row for each variant. N_0, N_1 and N_2 count the people by their copies of the minor allele."""
    by_effect_copies = calls.people_by_code[:, CODE_BY_COPIES]
    by_minor_copies = np.where(calls.effect_is_major[:, None], by_effect_copies[:, ::-1], by_effect_copies)
    columns: dict[str, Cells] = {
        "CHR": variants.chromosome,
        "POS": variants.position,
        "SNP": variants.name,
        "N_0": by_minor_copies[:, 0],
        "N_1": by_minor_copies[:, 1],
        "N_2": by_minor_copies[:, 2],
        "K": results.distance,
        "THETA": 2 * results.tau / (1 - results.tau),  # of the Clayton copula that has this Kendall's tau
        "TAU": results.tau,
        "RESAMPLES": results.resamples,
        **named_p_value_columns(results.log_p),
        "STATUS": VARIANT_STATUS_WORDS.take(results.status),
    }
    if method.copula_check:
        columns.update(zip(_COPULA_CHECK_COLUMNS, results.copula_check.T, strict=True))
    return TableRows(columns)


# survscan haplo

HAPLOTYPE_COLUMNS = [
    *("SET", "HAPLOTYPE", "FREQ", "TERM", "BETA", "SE", "HR", "CHISQ", "DF", "P", "NEG_LOG10_P"),
    *("RHO", "LOGLIK", "AIC", "STATUS"),
]
# Only differences of LOGLIK and AIC mean anything, and six significant digits would lose them in a large cohort.
_LIKELIHOOD_DECIMALS = 3


def haplotype_rows(region_name: str, rows: Sequence[HaplotypeRow]) -> TableRows:
    """One region's rows of the main table."""
    beta = np.array([row.beta for row in rows], float)
    return TableRows(
        {
            "SET": TextColumn.repeated(region_name, len(rows)),
            "HAPLOTYPE": TextColumn.of([row.haplotype for row in rows]),
            "FREQ": np.array([row.frequency for row in rows], float),
            "TERM": TextColumn.of([row.term for row in rows]),
            "BETA": beta,
            "SE": np.array([row.se for row in rows], float),
            "HR": hazard_ratio(beta),
            "CHISQ": np.array([row.chisq for row in rows], float),
            "DF": OptionalIntegers(np.array([row.df for row in rows], float)),
            **named_p_value_columns(haplotype_log_p(rows)),
            "RHO": np.array([row.rho for row in rows], float),
            "LOGLIK": FixedDecimals(np.array([row.log_likelihood for row in rows], float), _LIKELIHOOD_DECIMALS),
            "AIC": FixedDecimals(np.array([row.aic for row in rows], float), _LIKELIHOOD_DECIMALS),
            "STATUS": TextColumn.of([row.status.name for row in rows]),
        }
    )


def haplotype_log_p(rows: Sequence[HaplotypeRow]) -> Floats:
    """The natural logarithm of each row's P, from its chi-square. It is NaN for a row with no test."""
    chisq = np.array([row.chisq for row in rows], float)
    df = np.nan_to_num([row.df for row in rows]).astype(int)
    return chi_square_log_p(chisq, df)


REGION_COLUMNS = ["SET", "CHR", "POS", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE"]


def region_rows(region_name: str, variants: VariantLabels) -> TableRows:
    """The list of one region's variants, which must be in the order in which a haplotype is spelled."""
    return TableRows(
        {
            "SET": TextColumn.repeated(region_name, len(variants)),
            "CHR": variants.chromosome,
            "POS": variants.position,
            "SNP": variants.name,
            "EFFECT_ALLELE": variants.effect_allele,
            "OTHER_ALLELE": variants.other_allele,
        }
    )


# survscan predict

# How well a risk score does in the held-out people. They come once with the set, and once, ending in _BASE, without.
_RISK_COLUMNS = ["N_HIGH", "HR", "CHISQ", "P", "NEG_LOG10_P", "C", "SE_C"]
PREDICTION_COLUMNS = [
    *("SET", "N_VARIANTS", "N_PCS", "EXPLAINED", "N_TRAIN", "N_EVENT_TRAIN", "N_TEST", "N_EVENT_TEST"),
    *_RISK_COLUMNS,
    *(f"{name}_BASE" for name in _RISK_COLUMNS),
    *("C_GAIN", "SE_GAIN", "P_GAIN", "STATUS"),
]
SCORE_COLUMNS = ["SET", "FID", "IID", "PART", "RISK", "GROUP", "RISK_BASE", "GROUP_BASE"]


class PredictionTables:
    """Makes a set's rows of the main table and of the risk scores. It holds what is the same for every set.

    Args:
        people: the IDs of everyone in the study.
        event: (people,), who had the event.
        training: (people,), who is in training. The others are held out.
        base_risks: the risk scores from the covariates alone.
    """

    def __init__(self, people: People, event: Flags, training: Flags, base_risks: RiskScores) -> None:
        self._training = training
        self._base_risks = base_risks
        self._count_columns: dict[str, Cells] = {
            "N_TRAIN": _one_cell(training.sum()),
            "N_EVENT_TRAIN": _one_cell((training & event).sum()),
            "N_TEST": _one_cell((~training).sum()),
            "N_EVENT_TEST": _one_cell((~training & event).sum()),
        }
        self._people_columns: dict[str, Cells] = {
            "FID": TextColumn.of(people.written_fids),
            "IID": TextColumn.of(people.iids),
            "PART": _word_by_flag(training, if_false="test", if_true="train"),
        }

    def main_row(self, set_name: str, variant_count: int, prediction: SetPrediction) -> TableRows:
        risks = prediction.risks
        gain = None if risks is None else risks.concordance - self._base_risks.concordance
        base_columns = self._risk_columns(self._base_risks)
        return TableRows(
            {
                "SET": TextColumn.of([set_name]),
                "N_VARIANTS": _one_cell(variant_count),
                "N_PCS": _one_cell(prediction.components),
                "EXPLAINED": _one_cell(prediction.explained),
                **self._count_columns,
                **self._risk_columns(risks),
                **{f"{name}_BASE": cell for name, cell in base_columns.items()},
                "C_GAIN": _one_cell(gain.value if gain else np.nan),
                "SE_GAIN": _one_cell(gain.se if gain else np.nan),
                "P_GAIN": Exponentials(_one_cell(gain.log_p if gain else np.nan)),
                "STATUS": TextColumn.of([prediction.status.name]),
            }
        )

    def score_rows(self, set_name: str, risks: RiskScores) -> TableRows:
        """A row for each person, with the risk scores with and without the set."""
        return TableRows(
            {
                "SET": TextColumn.repeated(set_name, len(self._training)),
                **self._people_columns,
                "RISK": risks.score,
                "GROUP": _word_by_flag(risks.high_risk, if_false="low", if_true="high"),
                "RISK_BASE": self._base_risks.score,
                "GROUP_BASE": _word_by_flag(self._base_risks.high_risk, if_false="low", if_true="high"),
            }
        )

    def _risk_columns(self, risks: RiskScores | None) -> dict[str, Cells]:
        if risks is None:
            return dict.fromkeys(_RISK_COLUMNS, _one_cell(np.nan))
        return {
            "N_HIGH": _one_cell(risks.high_risk[~self._training].sum()),
            "HR": hazard_ratio(_one_cell(risks.log_rank.log_hazard_ratio)),
            "CHISQ": _one_cell(risks.log_rank.chisq),
            **named_p_value_columns(_one_cell(risks.log_rank.log_p)),
            "C": _one_cell(risks.concordance.value),
            "SE_C": _one_cell(risks.concordance.se),
        }


EFFECT_COLUMNS = ["SET", "SNP", "EFFECT_ALLELE", "OTHER_ALLELE", "EAF", "BETA"]


def effect_rows(set_name: str, variants: VariantLabels, calls: GenotypeBlock, effects: Floats) -> TableRows:
    """A row for each of a set's variants. `effects` is (variants,): what a copy of its allele adds to the score."""
    return TableRows(
        {
            "SET": TextColumn.repeated(set_name, len(calls)),
            "SNP": variants.name,
            "EFFECT_ALLELE": variants.effect_allele,
            "OTHER_ALLELE": variants.other_allele,
            "EAF": calls.effect_frequency,
            "BETA": effects,
        }
    )


def _one_cell(value: float | np.number) -> np.ndarray:
    return np.array([value])


def _word_by_flag(flags: Flags, if_false: str, if_true: str) -> TextColumn:
    return TextColumn.of([if_false, if_true]).take(flags.astype(np.int64))
