"""A function for each analysis. A keyword is the command's option, with underscores for hyphens."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from survscan.api.data_frames import read_table, spelled
from survscan.api.keywords import Call
from survscan.errors import UsageError, quoted
from survscan.io.results.output_files import STANDARD_OUTPUT, finished_tables

_PICTURES = ("manhattan", "qq", "region", "survival")


def assoc(**options: Any) -> pd.DataFrame:
    """Test each variant: `assoc(bfile="cohort", pheno=frame, time="age", event="cancer", covar_name=["sex"])`."""
    return _table("assoc", options)


def sets(**options: Any) -> pd.DataFrame:
    """Test each gene, set or sliding window: `sets(bfile="cohort", null="fit.null.npz", window=25, step=10)`."""
    return _table("sets", options)


def permute(**options: Any) -> pd.DataFrame:
    """Test each variant, with control of the family-wise error rate. `out` keeps the thresholds."""
    return _table("permute", options)


def curves(**options: Any) -> pd.DataFrame:
    """Compare the genotypes' survival curves, which may cross."""
    return _table("curves", options)


def haplo(**options: Any) -> pd.DataFrame:
    """Estimate haplotype effects, even if only some of the cohort are genotyped."""
    return _table("haplo", options)


def predict(**options: Any) -> pd.DataFrame:
    """Ask whether sets improve the prediction of risk in held-out people. `out` keeps the scores and pictures."""
    if options.get("out") is None:
        if options.get("plot") not in (None, "none"):
            raise UsageError("plot needs out, a prefix for the pictures' files")
        options["plot"] = "none"
    return _table("predict", options)


def null(**options: Any) -> pd.DataFrame:
    """Fit the null model, and return its estimates. `out="fit"` saves it as fit.null.npz."""
    return _table("null", options)


def kinship(**options: Any) -> pd.DataFrame:
    """Find the related pairs. The option --from is `from_`."""
    return _table("kinship", options)


def plot(
    kind: str, *tables: pd.DataFrame | str | os.PathLike[str], out: str | os.PathLike[str], **options: Any
) -> None:
    """Write a picture: `plot("manhattan", results, out="hits.png")`. The kinds are those of `survscan plot`."""
    if kind not in _PICTURES:
        raise UsageError(f"{quoted(kind)} is not a kind of picture. Choose from {', '.join(_PICTURES)}.")
    with Call("plot", kind) as call:
        call.run(
            {**options, "out": out}, [x for given in tables for x in (given if isinstance(given, list) else [given])]
        )


def _table(command: str, options: dict[str, Any]) -> pd.DataFrame:
    with Call(command) as call:
        out = spelled(call.folder / "run" if options.get("out") is None else options["out"])
        if out == STANDARD_OUTPUT:
            raise UsageError("out is a prefix for files. Leave it out to keep none.")
        with finished_tables() as paths:
            call.run({**options, "out": out})
        tables = {_endpoint(path, out, command): read_table(path) for path in paths}
    if len(tables) == 1:
        return tables.popitem()[1]
    return pd.concat(tables, names=["ENDPOINT"]).reset_index("ENDPOINT").reset_index(drop=True)


def _endpoint(table: Path, out: str, command: str) -> str:
    return table.name.removeprefix(f"{Path(out).name}.").removesuffix(".gz").removesuffix(f".{command}.tsv")
