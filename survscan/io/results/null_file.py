"""The saved null model: a numpy .npz with no pickle. docs/null-file.md lists its arrays."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from survscan import __version__
from survscan.errors import InputError, quoted
from survscan.io.results.output_files import OutputFile, writing
from survscan.io.tables.people_ids import People
from survscan.io.text.lines import report_read_errors
from survscan.models.interfaces import NullModel
from survscan.models.registry import MODELS

FORMAT_VERSION = 2  # it adds kinship, weights and more, which a reader of format 1 would pass over


def write_null_model(sink: OutputFile, people: People, model: NullModel) -> None:
    if sink.stream is None:
        return
    header = {"format_version": FORMAT_VERSION, "survscan_version": __version__, "model": model.name}
    arrays: dict[str, Any] = {**header, "fid": _pack(people.fids or []), "iid": _pack(people.iids), **model.to_arrays()}
    # Through a buffer of our own: an unbuffered file may take only part of a write.
    with writing(sink.name), open(sink.stream.fileno(), "wb", closefd=False) as file:
        np.savez(file, **arrays)


def read_null_model(path: Path) -> tuple[People, NullModel]:
    with _opened(path) as arrays:
        return _unpack(path, arrays)


def read_endpoint_name(path: Path) -> str:
    """The name of its event, which format 1 lacks."""
    with _opened(path) as arrays:
        return str(arrays.get("endpoint", ""))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with report_read_errors(path), path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path}: this is not a null model. Give the .null.npz file that survscan null wrote.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                yield arrays
        except (KeyError, ValueError, TypeError, NotImplementedError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: this is not a whole survscan null model: {error}") from None


def _unpack(path: Path, arrays: Any) -> tuple[People, NullModel]:
    version, name = int(arrays["format_version"]), str(arrays["model"])
    if not 1 <= version <= FORMAT_VERSION or name not in MODELS:
        raise InputError(
            f"{path}: survscan {arrays['survscan_version']} wrote this {quoted(name)} model in format {version}, "
            f"which survscan {__version__} cannot read. Upgrade survscan."
        )
    fids, iids = (arrays[key].tobytes().decode().split("\n") for key in ("fid", "iid"))
    model = MODELS[name].from_arrays(arrays)
    if not len(fids) == len(iids) == len(model.data.time):
        raise ValueError("its IDs do not fit its data")
    return People(path, fids, iids), model


def _pack(ids: list[str]) -> Any:
    return np.frombuffer("\n".join(ids).encode(), np.uint8)
