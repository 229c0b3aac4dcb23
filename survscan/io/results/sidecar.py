"""The sidecar: the .json file beside each table of a scan, by which `merge` and `--resume` recognise the table.

It has a fingerprint of all that decides the scan's rows, the table's place among the scan's parts, and a checksum of
each file. docs/sidecar.md lists the fields. The field names of the dataclasses here are the keys of the JSON, so
renaming one changes the stored format.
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

FORMAT_VERSION = 2

# The suffixes of a scan's files, as in OUT.COMMAND.SUFFIX.
TABLE_SUFFIX = "tsv"  # the main table
SKIPPED_SUFFIX = "skipped.tsv"  # the variants that the filters removed
EXTREMES_SUFFIX = "extremes.tsv"  # what `permute` keeps of its resamples
MEMBERS_SUFFIX = "variants.tsv"  # the variants of each set or region
SIDECAR_SUFFIX = "json"

# The keys of a fingerprint that are treated apart from the others.
SET_NAMES_KEY = "the sets' names"  # marks a scan of listed sets, which `merge` joins set by set
FIT_KEY = "the kinship's fit or the imputations"  # known only once the null model is fitted

_MAX_SIDECAR_BYTES = 1 << 26  # no more is read, so that a wrong file cannot fill the memory


@dataclass(frozen=True)
class Fingerprint:
    """All that decides a scan's rows, in a form that can be stored and compared.

    The keys are worded to appear in a message. A key that starts with -- is an option, and has the option's value. The
    other keys have digests.
    """

    analysis: dict[str, str]  # the version, the model and the options, which all chromosomes share
    data: dict[str, str]  # the genotypes, and what was chosen from them

    @property
    def entries(self) -> dict[str, str]:
        """`analysis` and `data` together."""
        return self.analysis | self.data

    @property
    def key(self) -> str:
        """One digest of all that is known before the model is fitted. `merge --expect` takes it."""
        return digest(sorted(f"{name} {value}" for name, value in self.entries.items() if name != FIT_KEY))


def describe_differences(these: dict[str, str], those: dict[str, str]) -> str:
    """List, for a message, the keys in which two fingerprints' entries differ. The text is empty if they are equal."""
    differences = []
    for key in these | those:
        this = these.get(key, "not given")
        that = those.get(key, "not given")
        if this != that:
            differences.append(f"{key} ({this} against {that})" if key.startswith("--") else key)
    return ", ".join(differences)


def digest(*contents: NDArray[Any] | Sequence[str]) -> str:
    """The first 64 bits of the SHA-256 of some arrays and lists of strings, in hexadecimal.

    That is enough to guard against accidents. Each content's length is hashed too, so that no two run together.
    """
    hasher = hashlib.sha256()
    for content in contents:
        if isinstance(content, np.ndarray):
            data = np.ascontiguousarray(content).ravel().data
        else:
            data = memoryview("\n".join(content).encode(errors="surrogateescape"))
        hasher.update(data.nbytes.to_bytes(8))
        hasher.update(data)
    return hasher.hexdigest()[:16]


@dataclass(frozen=True)
class Checksum:
    """The checksum of a file's uncompressed text, which gzip and gunzip leave valid. The default is that of no text."""

    rows: int = -1  # the number of lines, less one for the header
    size: int = 0  # in bytes
    crc32: int = 0

    def extended_by(self, text: bytes) -> Self:
        """The checksum once `text` has been appended."""
        line_count = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
        return type(self)(rows=self.rows + line_count, size=self.size + len(text), crc32=zlib.crc32(text, self.crc32))


@dataclass(frozen=True)
class ScanPart:
    """Part `number` of `count`, counted from 1. A scan that is not split is part 1 of 1."""

    number: int = 1
    count: int = 1
    first_task: int | None = None  # in a job array, the task that runs part 1
    task_step: int = 1  # in a job array, the difference between the tasks of successive parts


def part_name(command: str, part: ScanPart) -> str:
    """What stands for the command in the names of a part's files, such as assoc.3-of-50."""
    return f"{command}.{part.number}-of-{part.count}"


@dataclass(frozen=True)
class Sidecar:
    """The description of one finished table, which may be a part of a scan."""

    command: str  # such as assoc
    unit: str  # what has a row, such as variants or sets
    part: ScanPart
    fingerprint: Fingerprint
    modified: str  # when the genotypes were written, as their reader gives it; may be empty
    chromosomes: list[str]  # those of the whole scan, and not only of this part
    files: dict[str, Checksum]  # by suffix
    counts: dict[str, int]  # those that the log reports, such as rows by status
    endpoint: str  # the event's name; empty in format 1

    def to_json(self) -> bytes:
        """The content of the sidecar's file."""
        fields = {"format_version": FORMAT_VERSION, "survscan_version": __version__, **asdict(self)}
        return json.dumps(fields, indent=1).encode() + b"\n"


def read_sidecar(path: Path) -> Sidecar:
    """Read a sidecar of this or an earlier format. Raises InputError if it is damaged, or of a later format."""
    with report_read_errors(path), path.open("rb") as file:
        text = file.read(_MAX_SIDECAR_BYTES)
    try:
        fields = json.loads(text)
        format_version = fields["format_version"]
        survscan_version = fields["survscan_version"]
        if format_version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"{path}: survscan {survscan_version} wrote this in format {format_version}, "
                f"which survscan {__version__} cannot read. Upgrade survscan."
            )
        return _sidecar_from_json(fields)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: this is not a whole sidecar of survscan: {error!r}") from None


def _sidecar_from_json(fields: dict[str, Any]) -> Sidecar:
    """Check and convert the fields. A missing or malformed one raises an error that `read_sidecar` catches."""
    command = fields["command"]
    part = ScanPart(**fields["part"])
    suffixes = fields["files"].keys()
    # `merge` builds file names from these words, so they may hold nothing but letters.
    name_words = [command, *(word for suffix in suffixes for word in suffix.split("."))]
    if (
        not all(word.isalpha() for word in name_words)
        or TABLE_SUFFIX not in suffixes
        or part.number not in range(1, part.count + 1)
    ):
        raise ValueError("its command, files or part are not valid")
    analysis = {key: str(value) for key, value in fields["fingerprint"]["analysis"].items()}
    data = {key: str(value) for key, value in fields["fingerprint"]["data"].items()}
    if EXTREMES_SUFFIX in suffixes and not (int(analysis["--resamples"]) > 0 and 0 < float(analysis["--alpha"]) < 1):
        raise ValueError("its options are not valid")
    return Sidecar(
        command=command,
        unit=str(fields["unit"]),
        part=part,
        fingerprint=Fingerprint(analysis, data),
        modified=str(fields["modified"]),
        chromosomes=list(map(str, fields["chromosomes"])),
        files={suffix: _checksum_from_json(checksum) for suffix, checksum in fields["files"].items()},
        counts={key: int(count) for key, count in fields["counts"].items()},
        endpoint=str(fields.get("endpoint", "")),
    )


def _checksum_from_json(fields: dict[str, Any]) -> Checksum:
    rows = fields["rows"]
    size = fields["size"]
    crc32 = fields["crc32"]
    return Checksum(int(rows), int(size), int(crc32))
