"""What `permute` writes beyond the columns of `assoc`: its resampled P, its file of extremes, and its thresholds.

The file of extremes holds the `ExceedanceRanges` of the resamples, which is all that `merge` needs to adjust the P of
a scan that ran in parts. docs/sidecar.md describes it.
"""

import threading
from collections.abc import Iterator, Sequence

import numpy as np

from survscan.arrays import Floats
from survscan.io.results.escaped_names import NameEscaper
from survscan.io.results.stored_scans import cell_ends, read_column
from survscan.io.text.table_text import (
    Cells,
    Exponentials,
    TableRows,
    TextColumn,
    format_header,
    format_rows,
)
from survscan.stats.permutation_p_values import ExceedanceRanges

# The single-step and the step-down P. They are the table's last columns, and NA until every variant has been tested.
ADJUSTED_COLUMNS = ["P_FWER", "P_STEPDOWN"]
RESAMPLED_COLUMNS = ["P_EMPIRICAL", *ADJUSTED_COLUMNS]

EXTREMES_COLUMNS = ["RESAMPLE", "FROM", "TO"]
EXTREMES_HEADER = format_header(EXTREMES_COLUMNS)

THRESHOLDS_SUFFIX = "thresholds.tsv"
ALL_ENDPOINTS = "all"  # the name of the thresholds' row for all endpoints together


def as_printed(values: Floats) -> Floats:
    """The numbers rounded to the six digits that a table has of them."""
    return read_column(b"VALUE\n", format_rows([values]), "VALUE")


def replace_last_columns(lines: bytes, width: int, columns: Sequence[Cells]) -> bytes:
    """Lines that have `width` cells, with these columns in place of their last ones. The rest is copied as it is."""
    ends = cell_ends(lines, width)
    line_starts = np.append(0, ends[:, -1] + 1)[:-1]
    kept_ends = ends[:, width - len(columns) - 1]
    kept_text = TextColumn(np.frombuffer(lines, np.uint8), np.column_stack([line_starts, kept_ends]))
    return format_rows([kept_text, *columns])


def extremes_rows(extremes: ExceedanceRanges) -> TableRows:
    """A row for each range. The file counts the resamples from 1."""
    return TableRows({"RESAMPLE": extremes.resample + 1, "FROM": extremes.low, "TO": extremes.high})


def read_extremes(chunks: Iterator[bytes]) -> Iterator[ExceedanceRanges]:
    """The ranges in each chunk of a file of extremes. `chunks` has its header, and then runs of whole lines."""
    next(chunks)
    for lines in chunks:
        resample, low, high = (read_column(EXTREMES_HEADER, lines, name).astype(np.int64) for name in EXTREMES_COLUMNS)
        yield ExceedanceRanges(resample - 1, low, high)


def thresholds_table(endpoints: Sequence[str], alpha: float, log_thresholds: Floats) -> bytes:
    """The whole table. `log_thresholds` is (endpoints,): the natural log of the P that controls the FWER at `alpha`."""
    rows = TableRows(
        {
            "ENDPOINT": TextColumn.of([name or "NA" for name in endpoints]),
            "ALPHA": np.full(len(endpoints), alpha),
            "THRESHOLD": Exponentials(log_thresholds),
            # The number of tests for which Bonferroni's correction would give this threshold.
            "N_EFFECTIVE": Exponentials(np.log(alpha) - log_thresholds),
        }
    )
    return format_header(list(rows.columns)) + NameEscaper(THRESHOLDS_SUFFIX, threading.Lock())(rows)
