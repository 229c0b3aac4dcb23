"""The columns of `curves`. Their names and order are a promise to users' scripts."""

import numpy as np

from survscan.association.curve_test import CurveMethod, CurveResults
from survscan.association.variants.variant_results import Status
from survscan.genotypes.calls import HardCalls
from survscan.io.genotypes.genotype_file import Variants
from survscan.io.results.result_columns import p_cells
from survscan.io.text.table_text import Cells, Texts, format_rows

_COLUMNS = ["CHR", "POS", "SNP", "N_0", "N_1", "N_2", "K", "THETA", "TAU", "RESAMPLES", "P", "NEG_LOG10_P", "STATUS"]
_STATUSES = Texts.of([status.name for status in Status])


def curve_columns(method: CurveMethod) -> list[str]:
    return _COLUMNS + ["TAU_SE", "XI", "P_XI"] * method.copula_check


def curve_rows(variants: Variants, calls: HardCalls, results: CurveResults, method: CurveMethod) -> bytes:
    people, tau = calls.people_by_code[:, [3, 2, 0]], results.tau
    cells: list[Cells] = [variants.chromosome, variants.position, variants.name]
    cells += [*np.where(calls.effect_is_major[:, None], people[:, ::-1], people).T]
    cells += [results.distance, 2 * tau / (1 - tau), tau, results.resamples, *p_cells(results.log_p)]
    return format_rows([*cells, _STATUSES.take(results.status), *(results.check.T if method.copula_check else ())])
