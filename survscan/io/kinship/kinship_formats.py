"""Telling the format of a kinship file."""

import os
from pathlib import Path

from survscan.errors import InputError, quoted
from survscan.io.kinship.kinship_file import KINSHIP, RELATEDNESS, KinshipFile, KinshipText
from survscan.io.kinship.kinship_matrices import (
    SAIGE_IDS,
    open_binary_matrix,
    open_grm,
    open_matrix_market,
    open_named_matrix,
    open_sparse_grm,
    open_text_matrix,
)
from survscan.io.kinship.pair_lists import open_headed_pairs, open_plain_pairs
from survscan.io.text.lines import report_read_errors

# These hold only numbers, so the name must tell. Each has its reader, its program and its scale.
_BY_ENDING = {
    ".grm.bin": (open_binary_matrix, "GCTA", RELATEDNESS),
    ".grm.sp": (open_sparse_grm, "GCTA", RELATEDNESS),
    ".grm": (open_grm, "GCTA", RELATEDNESS),
    ".rel.bin": (open_binary_matrix, "plink", RELATEDNESS),
    ".rel": (open_text_matrix, "plink", RELATEDNESS),
    ".king.bin": (open_binary_matrix, "plink2", KINSHIP),
    ".king": (open_text_matrix, "plink2", KINSHIP),
}
# Each returns None for a text that is not its own.
_BY_CONTENT = (open_matrix_market, open_headed_pairs, open_named_matrix, open_plain_pairs)
_COMPANIONS = (".id", ".N.bin", SAIGE_IDS)


def open_kinship(path: Path) -> KinshipFile:
    """`path` may also be a matrix's prefix, or its list of IDs."""
    path = _matrix_meant(path)
    for ending, (reader, program, scale) in _BY_ENDING.items():
        if path.name.endswith(ending if reader is open_binary_matrix else (ending, f"{ending}.gz")):
            with report_read_errors(path):
                path.stat()  # before its IDs are missed
            return reader(path, f"{program} {ending}", scale)
    text = KinshipText(path)
    for recognise in _BY_CONTENT:
        if file := recognise(text):
            return file
    raise InputError(
        f"{path}: this is no kinship format that survscan knows. It starts with {quoted(text.head[0][1])}. Give a "
        ".kin0, .kin, .genome or .mtx, a square matrix under a header of IDs, or the three columns ID1 ID2 VALUE. "
        f"A file with its IDs beside it must keep its ending: {', '.join(_BY_ENDING)}."
    )


def _matrix_meant(path: Path) -> Path:
    stem = next((str(path).removesuffix(ending) for ending in _COMPANIONS if path.name.endswith(ending)), None)
    if stem is None and os.path.lexists(path) and not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir can raise)
        return path
    endings = [ending + zipped for ending in ("", ".bin", ".sp", *_BY_ENDING) for zipped in ("", ".gz")]
    found = list(filter(os.path.isfile, (f"{stem or path}{ending}" for ending in endings)))
    if len(found) > 1:
        raise InputError(f"{path}: this could mean {' or '.join(found)}. Give the one to use.")
    if not found and stem is not None:
        raise InputError(f"{path}: this goes with a matrix, and none is beside it. Give the matrix itself.")
    return Path(found[0]) if found else path
