"""Data frames to and from the text that commands read and write, so that one set of checks serves both."""

import csv
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from survscan.io.text.lines import report_read_errors

# The names 007 and NA are text. Only a set that spans chromosomes has no CHR, and only some fits no HAPLOTYPE.
_NAMES = (
    "SNP",
    "SET",
    "TERM",
    "ENDPOINT",
    "EFFECT_ALLELE",
    "OTHER_ALLELE",
    "FID",
    "IID",
    "#FID1",
    "IID1",
    "FID2",
    "IID2",
)
_LABELS = ("CHR", "HAPLOTYPE")


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Any table that survscan wrote, with IDs and chromosomes as text. A P below 1e-308 reads as 0: see NEG_LOG10_P."""
    with report_read_errors(Path(path)):
        form = {"sep": "\t", "quoting": csv.QUOTE_NONE, "keep_default_na": False, "encoding_errors": "replace"}
        missing = {name: ["NA"] for name in pd.read_csv(Path(path), nrows=0, **form) if name not in _NAMES}
        texts = dict.fromkeys((*_NAMES, *_LABELS), str)
        return pd.read_csv(Path(path), dtype=texts, na_values=missing, **form)


def write_frame(frame: pd.DataFrame, path: Path) -> None:
    """Row k, counted from 0, is line k + 2. A named index is written as columns."""
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    # One missing value turns a column of whole numbers into floats, but the ID 7 is not 7.0.
    frame.to_csv(path, sep="\t", index=False, na_rep="NA", float_format=spelled)


def write_list(items: Iterable[Any], path: Path) -> None:
    """An item may be a person's FID and IID."""
    lines = ("\t".join(map(spelled, item if is_many(item) else (item,))) + "\n" for item in items)
    path.write_text("".join(lines), "utf-8")


def is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | pd.DataFrame)


def spelled(value: object) -> str:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)
