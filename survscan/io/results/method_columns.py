"""The columns of `predict`. Their names and order are a promise to users' scripts."""

import numpy as np

from survscan.arrays import Flags
from survscan.association.risk_prediction import Risks, SetPrediction
from survscan.genotypes.calls import Calls
from survscan.io.genotypes.genotype_file import Variants
from survscan.io.results.result_columns import hazard_ratio, p_cells
from survscan.io.tables.people_ids import People
from survscan.io.text.table_text import Cells, Exponentials, Texts, format_rows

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

    def __init__(self, people: People, event: Flags, training: Flags, base: Risks) -> None:
        self._training, self._base = training, base
        self._counts = [np.array([x.sum()]) for part in (training, ~training) for x in (part, part & event)]
        self._people = [Texts.of(people.written_fids), Texts.of(people.iids)]
        self._people.append(_either(training, "test", "train"))

    def row(self, name: str, variants: int, found: SetPrediction) -> bytes:
        gain = found.risks.concordance - self._base.concordance if found.risks else None
        change, se, log_p = np.array([[gain.value, gain.se, gain.log_p] if gain else [np.nan] * 3]).T
        size = np.array([variants]), np.array([found.components]), np.array([found.explained])
        figures = *self._figures(found.risks), *self._figures(self._base), change, se, Exponentials(log_p)
        return format_rows([Texts.of([name]), *size, *self._counts, *figures, Texts.of([found.status.name])])

    def scores(self, name: str, found: SetPrediction) -> bytes:
        if not found.risks:
            return b""
        risks = [x for own in (found.risks, self._base) for x in (own.score, _either(own.high, "low", "high"))]
        return format_rows([Texts.repeated(name, len(self._training)), *self._people, *risks])

    def _figures(self, risks: Risks | None) -> list[Cells]:
        if not risks:
            return [np.array([np.nan])] * len(_RISK_COLUMNS)
        groups, concordance = risks.groups, risks.concordance
        figures = groups.log_ratio, groups.chisq, groups.log_p, concordance.value, concordance.se
        log_ratio, chisq, log_p, *others = np.array([figures]).T
        return [np.array([risks.high[~self._training].sum()]), hazard_ratio(log_ratio), chisq, *p_cells(log_p), *others]


def effect_rows(name: str, variants: Variants, calls: Calls, found: SetPrediction) -> bytes:
    if found.effects is None:
        return b""
    names = variants.name, variants.effect_allele, variants.other_allele
    return format_rows([Texts.repeated(name, len(calls)), *names, calls.frequency, found.effects])


def _either(flags: Flags, no: str, yes: str) -> Texts:
    return Texts.of([no, yes]).take(flags.astype(np.int64))
