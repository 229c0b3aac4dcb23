"""Data frames in and out.

A frame that is given in place of a file becomes text in memory, with every digit, so that one reader and one set of
checks serve both. A result becomes a frame straight from the command's columns of numbers.
"""

import csv
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from survscan.io.results.escaped_names import ESCAPED_COLUMNS, restore_names
from survscan.io.text.lines import report_read_errors
from survscan.io.text.memory_files import InMemoryFile

# Columns of names, in which 007 and NA are text like any other.
_NAME_COLUMNS = (
    *("SNP", "SET", "TERM", "ENDPOINT", "EFFECT_ALLELE", "OTHER_ALLELE"),
    *("FID", "IID", "#FID1", "IID1", "FID2", "IID2"),
)
# Columns of text in which NA is missing: a set may span chromosomes, and a fit may have no one haplotype.
_LABEL_COLUMNS = ("CHR", "HAPLOTYPE")


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read any table that survscan wrote, with IDs and chromosomes as text.

    A P below 1e-308 reads as 0, so use NEG_LOG10_P there.
    """
    file = Path(path)
    form = {"sep": "\t", "quoting": csv.QUOTE_NONE, "keep_default_na": False, "encoding_errors": "replace"}
    with report_read_errors(file):
        header = pd.read_csv(file, nrows=0, **form).columns
        missing_values = {name: ["NA"] for name in header if name not in _NAME_COLUMNS}
        text_types = dict.fromkeys((*_NAME_COLUMNS, *_LABEL_COLUMNS), str)
        table = pd.read_csv(file, dtype=text_types, na_values=missing_values, **form)
    for name in table.columns.intersection(list(ESCAPED_COLUMNS)):
        escaped = table[name].str.contains("%", regex=False, na=False)
        if escaped.any():
            table.loc[escaped, name] = [restore_names(cell.encode()).decode() for cell in table.loc[escaped, name]]
    return table


def results_frame(tables: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """One frame from each endpoint's columns. Several are stacked, under a first column, ENDPOINT."""
    frames = {endpoint: table_frame(columns) for endpoint, columns in tables.items()}
    if len(frames) == 1:
        return frames.popitem()[1]
    return pd.concat(frames, names=["ENDPOINT"]).reset_index("ENDPOINT").reset_index(drop=True)


def table_frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    """A table's columns, with text that is missing wherever `read_table` takes it to be."""
    return pd.DataFrame({name: _typed_column(name, values) for name, values in columns.items()})


def frame_as_file(frame: pd.DataFrame, label: str) -> InMemoryFile:
    """The frame as a table with a header, so that row k, counted from 0, is line k + 2. A named index is columns."""
    index_names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if index_names:
        frame = frame.reset_index(index_names)
    # One missing value turns a column of whole numbers into floats, but the ID 7 is not 7.0.
    text = frame.to_csv(sep="\t", index=False, na_rep="NA", float_format=as_text)
    return InMemoryFile.holding(text.encode(), label)


def list_as_file(items: Iterable[Any], label: str) -> InMemoryFile:
    """The items with a line each. An item may be a pair of a person's FID and IID."""
    lines = []
    for item in items:
        cells = item if is_collection(item) else [item]
        lines.append("\t".join(map(as_text, cells)) + "\n")
    return InMemoryFile.holding("".join(lines).encode(), label)


def is_collection(value: Any) -> bool:
    """Whether this is a list, a series, an array or the like, and not one value or a whole frame."""
    return isinstance(value, Iterable) and not isinstance(value, str | pd.DataFrame)


def as_text(value: object) -> str:
    """A value as it would be typed. A float keeps all its digits, and a whole one has no point."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return str(value)


def _typed_column(name: str, values: Any) -> Any:
    if values.dtype != object:
        return values
    texts = pd.Series(values, dtype=str)
    return texts if name in _NAME_COLUMNS else texts.mask(texts == "NA")
