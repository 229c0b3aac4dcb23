"""What `permute` writes beyond the columns of `assoc`. docs/sidecar.md describes the file of extremes."""

from collections.abc import Iterator, Sequence

import numpy as np

from survscan.arrays import Floats
from survscan.io.results.stored_scans import cell_ends, read_column
from survscan.io.text.table_text import (
    Cells,
    Exponentials,
    TableRows,
    TextColumn,
    format_header,
    format_rows,
    format_table,
)
from survscan.stats.permutation_p_values import ExceedanceRanges

ADJUSTED_COLUMNS = ["P_FWER", "P_STEPDOWN"]  # the last ones, which are NA until the whole family is known
RESAMPLED_COLUMNS = ["P_EMPIRICAL", *ADJUSTED_COLUMNS]
THRESHOLDS_SUFFIX, ALL_ENDPOINTS = "thresholds.tsv", "all"

EXTREMES_COLUMNS = ["RESAMPLE", "FROM", "TO"]
EXTREMES_HEADER = format_header(EXTREMES_COLUMNS)


def with_cells(rows: bytes, width: int, kept: int, cells: Sequence[Cells]) -> bytes:
    """The first `kept` cells of rows that have `width`, and then these."""
    ends = cell_ends(rows, width)
    starts = np.append(0, ends[:, -1] + 1)[:-1]
    return format_rows(
        [TextColumn(np.frombuffer(rows, np.uint8), np.column_stack([starts, ends[:, kept - 1]])), *cells]
    )


def as_printed(values: Floats) -> Floats:
    """The numbers rounded to the six digits that a table has of them."""
    return read_column(b"VALUE\n", format_rows([values]), "VALUE")


def extremes_rows(extremes: ExceedanceRanges) -> TableRows:
    return TableRows({"RESAMPLE": extremes.resample + 1, "FROM": extremes.low, "TO": extremes.high})


def read_extremes(texts: Iterator[bytes]) -> Iterator[ExceedanceRanges]:
    """From a file's header, and then runs of its lines."""
    next(texts)
    for rows in texts:
        resample, low, high = (read_column(EXTREMES_HEADER, rows, x).astype(np.int64) for x in EXTREMES_COLUMNS)
        yield ExceedanceRanges(resample - 1, low, high)


def thresholds_table(endpoints: Sequence[str], alpha: float, log_p: Floats) -> bytes:
    cells: dict[str, Cells] = {
        "ENDPOINT": TextColumn.of([name or "NA" for name in endpoints]),
        "ALPHA": np.full(len(endpoints), alpha),
        "THRESHOLD": Exponentials(log_p),
        "N_EFFECTIVE": Exponentials(np.log(alpha) - log_p),  # the count that would give Bonferroni this threshold
    }
    return format_table(cells)
