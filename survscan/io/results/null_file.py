"""Saving and loading a fitted null model, with the IDs of its people.

The file is a numpy .npz that holds no pickle, so loading one runs no code. docs/null-file.md lists its arrays.
"""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from survscan import __version__
from survscan.arrays import Bytes
from survscan.errors import InputError, quoted
from survscan.io.results.output_files import OutputFile, writing
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import report_read_errors
from survscan.models.interfaces import NullModel
from survscan.models.registry import MODELS

# Format 2 adds kinship, weights and more, which a reader of format 1 would pass over.
FORMAT_VERSION = 2
# The first bytes of any zip archive, which an .npz is.
_ZIP_SIGNATURE = b"PK"


class SavedNullModel(NamedTuple):
    people: People  # in the order of the model's data
    model: NullModel


def write_null_model(output: OutputFile, people: People, model: NullModel) -> None:
    """Save the model. `people` are in the order of its data."""
    if output.stream is None:
        return
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "survscan_version": __version__,
        "model": model.name,
        "fid": _pack_ids(people.fids or []),
        "iid": _pack_ids(people.iids),
        **model.to_arrays(),
    }
    # Through a buffer of our own: an unbuffered file may take only part of a write.
    with writing(output.name), open(output.stream.fileno(), "wb", closefd=False) as file:
        np.savez(file, **arrays)


def read_null_model(path: Path) -> SavedNullModel:
    """Load a model that `write_null_model` saved, in this format or an earlier one."""
    with _open_arrays(path) as arrays:
        version = int(arrays["format_version"])
        model_name = str(arrays["model"])
        if not 1 <= version <= FORMAT_VERSION or model_name not in MODELS:
            raise InputError(
                f"{path}: survscan {arrays['survscan_version']} wrote this {quoted(model_name)} model in format "
                f"{version}, which survscan {__version__} cannot read. Upgrade survscan."
            )
        fids = _unpack_ids(arrays["fid"])
        iids = _unpack_ids(arrays["iid"])
        model = MODELS[model_name].from_arrays(arrays)
        if not len(fids) == len(iids) == len(model.data.time):
            raise ValueError("its IDs do not fit its data")
        return SavedNullModel(People(path, fids, iids), model)


def read_endpoint_name(path: Path) -> str:
    """The name of a saved model's event column, without loading the model. It is empty in format 1."""
    with _open_arrays(path) as arrays:
        return str(arrays.get("endpoint", ""))


@contextmanager
def _open_arrays(path: Path) -> Iterator[Any]:
    """The file's arrays by name. An error that a damaged file causes within the context becomes a message."""
    with report_read_errors(path), path.open("rb") as file:
        if file.read(len(_ZIP_SIGNATURE)) != _ZIP_SIGNATURE:
            raise InputError(f"{path}: this is not a null model. Give the .null.npz file that survscan null wrote.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                yield arrays
        except (KeyError, ValueError, TypeError, NotImplementedError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: this is not a whole survscan null model: {error}") from None


def _pack_ids(ids: list[str]) -> Bytes:
    return np.frombuffer("\n".join(ids).encode(), np.uint8)


def _unpack_ids(packed: Bytes) -> list[str]:
    return packed.tobytes().decode().split("\n")
