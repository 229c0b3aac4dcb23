"""The .json beside each table of a scan, by which `merge` and `--resume` know it. docs/sidecar.md lists its fields.

What decides a scan's rows, in a form that can be stored and compared.
"""

import hashlib
import json
import zlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from survscan import __version__
from survscan.errors import InputError
from survscan.io.text.lines import report_read_errors

SET_NAMES_KEY = "the sets' names"
FIT_KEY = "the kinship's fit or the imputations"


@dataclass(frozen=True)
class Fingerprint:
    """Keys are fit for a message. An option's starts with --, and has its value; the others have digests."""

    analysis: dict[str, str]  # the version, the model and the options, which all chromosomes share
    data: dict[str, str]  # the genotypes, and what was chosen from them

    @property
    def key(self) -> str:
        """One digest of all that is known before the model is fitted."""
        return digest(sorted(f"{name} {x}" for name, x in (self.analysis | self.data).items() if name != FIT_KEY))


def describe_differences(these: dict[str, str], those: dict[str, str]) -> str:
    """For a message; empty if there are none."""
    found = []
    for key in these | those:
        this, that = these.get(key, "not given"), those.get(key, "not given")
        if this != that:
            found.append(f"{key} ({this} against {that})" if key.startswith("--") else key)
    return ", ".join(found)


def digest(*contents: NDArray[Any] | Sequence[str]) -> str:
    """64 bits, against accidents. Each content's length counts, so that no two run together."""
    summed = hashlib.sha256()
    for content in contents:
        if isinstance(content, np.ndarray):
            data = np.ascontiguousarray(content).ravel().data
        else:
            data = memoryview("\n".join(content).encode(errors="surrogateescape"))
        summed.update(data.nbytes.to_bytes(8))
        summed.update(data)
    return summed.hexdigest()[:16]


FORMAT_VERSION = 2
# The ends of a scan's file names
TABLE_SUFFIX, SKIPPED_SUFFIX, EXTREMES_SUFFIX, SIDECAR_SUFFIX = "tsv", "skipped.tsv", "extremes.tsv", "json"
MEMBERS_SUFFIX = "variants.tsv"  # of each set or region

_LARGEST = 1 << 26


@dataclass(frozen=True)
class Checksum:
    """Of a file's text, so it outlives gzip and gunzip."""

    rows: int = -1  # without the header
    size: int = 0
    crc32: int = 0

    def extended_by(self, text: bytes) -> Self:
        lines = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
        return type(self)(self.rows + lines, self.size + len(text), zlib.crc32(text, self.crc32))


@dataclass(frozen=True)
class ScanPart:
    """Part `number` of `count`, from 1. A whole scan is the only part of one."""

    number: int = 1
    count: int = 1
    first_task: int | None = None  # in a job array, the task that runs part 1
    task_step: int = 1


def part_name(command: str, part: ScanPart) -> str:
    return f"{command}.{part.number}-of-{part.count}"


@dataclass(frozen=True)
class Sidecar:
    command: str
    unit: str  # what has a row: variants or sets
    part: ScanPart
    fingerprint: Fingerprint
    modified: str  # as the genotype file gives it
    chromosomes: list[str]  # of the whole scan
    files: dict[str, Checksum]  # by the end of their names
    counts: dict[str, int]
    endpoint: str  # the event's name; empty in format 1

    def to_json(self) -> bytes:
        fields = {"format_version": FORMAT_VERSION, "survscan_version": __version__, **asdict(self)}
        return json.dumps(fields, indent=1).encode() + b"\n"


def read_sidecar(path: Path) -> Sidecar:
    with report_read_errors(path), path.open("rb") as file:
        text = file.read(_LARGEST)
    try:
        fields = json.loads(text)
        version, writer = fields["format_version"], fields["survscan_version"]
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path}: survscan {writer} wrote this in format {version}, which survscan {__version__} cannot read. "
                "Upgrade survscan."
            )
        return _unpack(fields)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: this is not a whole sidecar of survscan: {error!r}") from None


def _unpack(fields: dict[str, Any]) -> Sidecar:
    command, part, ends = fields["command"], ScanPart(**fields["part"]), fields["files"].keys()
    words = [command, *(word for end in ends for word in end.split("."))]  # they become file names
    if (
        not all(word.isalpha() for word in words)
        or TABLE_SUFFIX not in ends
        or part.number not in range(1, part.count + 1)
    ):
        raise ValueError("its command, files or part are not valid")
    analysis, data = ({key: str(x) for key, x in fields["fingerprint"][name].items()} for name in ("analysis", "data"))
    if EXTREMES_SUFFIX in ends and not (int(analysis["--resamples"]) > 0 and 0 < float(analysis["--alpha"]) < 1):
        raise ValueError("its options are not valid")
    return Sidecar(
        command=command,
        unit=str(fields["unit"]),
        part=part,
        fingerprint=Fingerprint(analysis, data),
        modified=str(fields["modified"]),
        chromosomes=list(map(str, fields["chromosomes"])),
        files={end: Checksum(*map(int, (x["rows"], x["size"], x["crc32"]))) for end, x in fields["files"].items()},
        counts={key: int(count) for key, count in fields["counts"].items()},
        endpoint=str(fields.get("endpoint", "")),
    )
