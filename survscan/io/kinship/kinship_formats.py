"""Opening a kinship file in any format, which is told from its name or else from its first lines."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from survscan.errors import InputError, quoted
from survscan.io.kinship.kinship_file import KINSHIP, RELATEDNESS, KinshipFile, KinshipText, uncompressed_name
from survscan.io.kinship.kinship_matrices import (
    SAIGE_IDS_ENDING,
    open_binary_matrix,
    open_grm,
    open_matrix_market,
    open_named_matrix,
    open_sparse_grm,
    open_text_matrix,
)
from survscan.io.kinship.pair_lists import open_headed_pairs, open_plain_pairs
from survscan.io.text.lines import report_read_errors


class _MatrixFormat(NamedTuple):
    reader: Callable[[Path, str, str], KinshipFile]  # takes the path, the format's name and the scale
    program: str  # that writes it
    scale: str


# These formats hold only numbers, so the ending of the file's name must tell them apart.
_FORMATS_BY_ENDING = {
    ".grm.bin": _MatrixFormat(open_binary_matrix, "GCTA", RELATEDNESS),
    ".grm.sp": _MatrixFormat(open_sparse_grm, "GCTA", RELATEDNESS),
    ".grm": _MatrixFormat(open_grm, "GCTA", RELATEDNESS),
    ".rel.bin": _MatrixFormat(open_binary_matrix, "plink", RELATEDNESS),
    ".rel": _MatrixFormat(open_text_matrix, "plink", RELATEDNESS),
    ".king.bin": _MatrixFormat(open_binary_matrix, "plink2", KINSHIP),
    ".king": _MatrixFormat(open_text_matrix, "plink2", KINSHIP),
}
# These are tried in order. Each returns None for a text that is not in its format.
_READERS_BY_CONTENT = (open_matrix_market, open_headed_pairs, open_named_matrix, open_plain_pairs)
# The endings of the files that come beside a matrix.
_COMPANION_ENDINGS = (".id", ".N.bin", SAIGE_IDS_ENDING)


def open_kinship(path: Path) -> KinshipFile:
    """Tell a kinship file's format, and open it. `path` may also be a matrix's prefix, or its list of IDs."""
    path = _resolve_matrix_path(path)
    for ending, matrix_format in _FORMATS_BY_ENDING.items():
        is_text = matrix_format.reader is not open_binary_matrix
        if path.name.endswith(ending) or (is_text and uncompressed_name(path).endswith(ending)):
            with report_read_errors(path):
                path.stat()  # so that a missing matrix is reported before its missing list of IDs
            return matrix_format.reader(path, f"{matrix_format.program} {ending}", matrix_format.scale)

    text = KinshipText(path)
    for reader in _READERS_BY_CONTENT:
        file = reader(text)
        if file is not None:
            return file
    _, first_line = text.head[0]
    raise InputError(
        f"{path}: this is no kinship format that survscan knows. It starts with {quoted(first_line)}. Give a "
        ".kin0, .kin, .seg, .genome or .mtx, a square matrix under a header of IDs, or three columns ID1 ID2 VALUE. "
        f"A file with its IDs beside it must keep its ending: {', '.join(_FORMATS_BY_ENDING)}."
    )


def _resolve_matrix_path(path: Path) -> Path:
    """The matrix that a prefix or a companion file stands for. Any other path is returned as it is."""
    companion_ending = next((ending for ending in _COMPANION_ENDINGS if path.name.endswith(ending)), "")
    if not companion_ending and os.path.lexists(path) and not os.path.isdir(path):  # noqa: PTH112 (is_dir can raise)
        return path

    prefix = str(path).removesuffix(companion_ending) or str(path)
    endings = ("", ".bin", ".sp", *_FORMATS_BY_ENDING)
    candidates = [f"{prefix}{ending}{compression}" for ending in endings for compression in ("", ".gz")]
    # A .zst counts only if it is alone, as it is often kept beside the copy that plink2 --zst-decompress made.
    zstd_candidates = [f"{prefix}{ending}.zst" for ending in endings]
    matrices = list(filter(os.path.isfile, candidates)) or list(filter(os.path.isfile, zstd_candidates))
    if len(matrices) > 1:
        raise InputError(f"{path}: this could mean {' or '.join(matrices)}. Give the one to use.")
    if matrices:
        return Path(matrices[0])
    if companion_ending:
        raise InputError(f"{path}: this goes with a matrix, and none is beside it. Give the matrix itself.")
    return path
